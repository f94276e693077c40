"""Where a trajectory starts when nobody says: at the state that explains its first row."""

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.scales import Scales
from pbkn.statespace.angles import wrap
from pbkn.statespace.model import StateSpace


def vague(scales: Scales) -> Tensor:
    """Standard deviations before the first row: so wide, for what h reads, as to say nothing."""
    wide = torch.maximum(3 * scales.spread, 100 * scales.resolution)
    return torch.where(scales.resolution > 0, wide, scales.spread)


@torch.no_grad()
def place(ss: StateSpace, scales: Scales, row: Row) -> Tensor:
    """Solve h(x) = y by Gauss-Newton steps from the centre of the training data.

    What the row leaves open stays at the centre. The number of steps is fixed, so that the result
    does not depend on the rest of the batch, and so that it can be exported.
    """
    unit = vague(scales) if scales.linear else scales.spread
    x = scales.centre.expand(*row.y.shape[:-1], -1)
    if not scales.linear:  # h may be singular at the very centre, as a range from there is
        x = x + 0.01 * scales.spread * (scales.resolution > 0)

    def misfit(x: Tensor) -> Tensor:
        error = wrap(row.y - ss._h(x, row.u, row.dt), ss._channel_is_angle) / scales.noise
        return torch.where(row.y.isnan(), 0.0, error).square().sum(-1, keepdim=True)

    for _ in range(3 if scales.linear else 12):
        view = kalman.observe(ss, x, row)
        J = view.H * unit / scales.noise[:, None]
        normal = J.mT @ J
        damping = 1e-10 * kalman.diagonal(normal) + 1e-6
        root = kalman.cholesky(normal + torch.diag_embed(damping))
        step = unit * kalman.solve(root, J.mT @ (view.innovation / scales.noise)[..., None])[..., 0]
        origin = x
        for length in (1.0,) if scales.linear else (1.0, 0.3, 0.03):
            trial = origin + length * step
            x = torch.where(misfit(trial) < misfit(x), trial, x)
    return wrap(x, ss._state_is_angle)
