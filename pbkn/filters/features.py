"""Squashing functions, and the features that all networks share."""

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.stepping.scales import Scales


def squash(x: Tensor) -> Tensor:
    """Odd, with slope 1 at 0, and bounded by ±1."""
    return x * (1 + x * x).rsqrt()


def bounded_exp(x: Tensor, bound: float = 6.0) -> Tensor:
    return (bound * squash(x / bound)).exp()


def log_ratio(ratio: Tensor) -> Tensor:
    """A logarithm of order one, flat below 0.001 and above 10."""
    return 0.3 * ((ratio + 1e-3) / (0.1 * ratio + 1)).log()


def circumstance_count(channels: int, features: int) -> int:
    return channels + 3 + 2 * features


def gap_after(gap: Tensor, row: Row, scales: Scales) -> Tensor:
    """The time without any observation, in usual steps."""
    return torch.where(row.y.isnan().all(-1, keepdim=True), gap + row.dt / scales.dt, 0.0)


def circumstances(row: Row, gap: Tensor, scales: Scales) -> Tensor:
    """Missing channels, the gap that went before, dt, `starts_here`, and the context.

    All are zero on an ordinary row. With weights that start at zero, a network is then blind to
    whatever its training data never showed.
    """
    steps = torch.where(row.starts_here > 0, 1.0, row.dt / scales.dt)
    inputs = row.u.shape[-1]
    unknown = row.context.isnan()
    context = (row.context - scales.side_centre[inputs:]) / scales.side_spread[inputs:]
    # Timestamps carry rounding errors, which Adam would take for a signal.
    unusual = torch.where((steps - 1).abs() < 0.01, 0.0, 2 * (steps - 1) / (steps + 1))
    parts = [row.y.isnan(), 0.5 * gap.log1p(), unusual, row.starts_here, unknown]
    context = torch.where(unknown, 0.0, context).asinh()
    return torch.cat([*(part.double() for part in parts), context], dim=-1)
