"""Where a trajectory starts when nobody says: at the state that explains its first row."""

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales


def is_described(ss: StateSpace) -> Tensor:
    """The states whose `deviations` the model gives."""
    return torch.tensor([name in ss.deviations for name in system_of(ss).space.tangent_names])


def has_own_errors(ss: StateSpace, scales: Scales) -> Tensor:
    """The channels that read such states, which are the model's own account of their errors."""
    is_error = is_described(ss) & ~system_of(ss).space.is_circular
    return (scales.structure.shows & is_error).any(1)


def vague(ss: StateSpace, scales: Scales) -> Tensor:
    """Standard deviations before the first row: so wide, for what h reads, as to say nothing."""
    space, is_free = system_of(ss).space, ~is_described(ss)
    wide = torch.maximum(3 * scales.spread, 100 * scales.resolution)
    found = torch.where((scales.resolution > 0) & is_free, wide, scales.spread)
    return torch.where(space.is_circular & is_free, UNKNOWN_ANGLE, found)


@torch.no_grad()
def completed(ss: StateSpace, scales: Scales, initial_state: Tensor, row: Row) -> Tensor:
    """`initial_state`, with what is unknown of it read off the first row."""
    given = torch.where(row.starts_here == 1, torch.nan, initial_state)
    found = solve(ss, scales, row) if ss.start is None else ss.start(given, row.y, row.u)
    found = torch.where(found.isnan(), scales.centre, found)
    return torch.where(given.isnan(), found, given)


def solve(ss: StateSpace, scales: Scales, row: Row) -> Tensor:
    """Solve h(x) = y by Gauss-Newton steps from the centre of the training data.

    What the row leaves open stays at the centre. The number of steps is fixed, so that the result
    does not depend on the rest of the batch, and so that it can be exported.
    """
    unit = vague(ss, scales) if scales.linear else scales.spread
    x = scales.centre.expand(*row.y.shape[:-1], -1)
    if not scales.linear:  # h may be singular at the very centre, as a range from there is
        x = system_of(ss).space.add(x, 0.01 * scales.spread * (scales.resolution > 0))

    def misfit(x: Tensor, noise: Tensor) -> Tensor:
        error, _ = system_of(ss).channels.residual(row.y, system_of(ss).observe(x, row.u, row.dt))
        return (error / noise).square().sum(-1, keepdim=True)

    # In units of the noise, a precise channel would leave only a narrow, curved way for the rest.
    rough = [scales.channel_spread.maximum(scales.noise)] * 10
    for noise in [scales.noise] * 3 if scales.linear else [*rough, *[scales.noise] * 4]:
        view = kalman.observe(ss, x, row)
        J = view.H * unit / noise[:, None]
        normal = J.mT @ J
        # With less, rounding would decide what a row leaves open.
        damping = 1e-7 * kalman.diagonal(normal) + 1e-6
        root = kalman.cholesky(normal + torch.diag_embed(damping))
        step = unit * kalman.solve(root, J.mT @ (view.innovation / noise)[..., None])[..., 0]
        origin = x
        for length in (1.0,) if scales.linear else (1.0, 0.3, 0.1, 0.03):
            # The whole step wins a tie, so that rounding does not decide where the search ends.
            margin = 1e-9 if length == 1 else -1e-9
            trial = system_of(ss).space.add(origin, length * step)
            is_better = misfit(trial, noise) < (1 + margin) * misfit(x, noise) + margin
            x = torch.where(is_better, trial, x)
    return system_of(ss).space.normalised(x)
