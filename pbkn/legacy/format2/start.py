"""Where a trajectory starts in formats 1 and 2: at the state that explains its first row."""

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.base import Method
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales


def is_described(ss: StateSpace) -> Tensor:
    """The states whose `deviations` the model gives."""
    return torch.tensor([name in ss.deviations for name in system_of(ss).space.tangent_names])


def has_own_errors(ss: StateSpace, scales: Scales) -> Tensor:
    """Whether h reads such states: the model then has its own account of the sensors' errors."""
    return (is_described(ss) & (scales.resolution > 0) & ~system_of(ss).space.is_circular).any()


def vague(ss: StateSpace, scales: Scales) -> Tensor:
    """Standard deviations before the first row: so wide, for what h reads, as to say nothing."""
    wide = torch.maximum(3 * scales.spread, 100 * scales.resolution)
    return torch.where((scales.resolution > 0) & ~is_described(ss), wide, scales.spread)


class Starting(Method):
    starts_in_torch = True  # compiled, the search may end at another of the last digits

    def origin(self, initial_state: Tensor, first_row: Tensor) -> Tensor:
        ss, row = self.ss, Row.unpack(self.ss, first_row)
        given = torch.where(row.starts_here > 0, torch.nan, initial_state)
        with torch.no_grad():
            found = (
                solve(ss, self.scales, row) if ss.start is None else ss.start(given, row.y, row.u)
            )
        found = torch.where(found.isnan(), self.scales.centre, found)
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

    def misfit(x: Tensor) -> Tensor:
        error, _ = system_of(ss).channels.residual(row.y, system_of(ss).observe(x, row.u, row.dt))
        return (error / scales.noise).square().sum(-1, keepdim=True)

    for _ in range(3 if scales.linear else 12):
        view = kalman.observe(ss, x, row)
        J = view.H * unit / scales.noise[:, None]
        normal = J.mT @ J
        damping = 1e-10 * kalman.diagonal(normal) + 1e-6
        root = kalman.cholesky(normal + torch.diag_embed(damping))
        step = unit * kalman.solve(root, J.mT @ (view.innovation / scales.noise)[..., None])[..., 0]
        origin = x
        for length in (1.0,) if scales.linear else (1.0, 0.3, 0.03):
            trial = system_of(ss).space.add(origin, length * step)
            x = torch.where(misfit(trial) < misfit(x), trial, x)
    return system_of(ss).space.normalised(x)
