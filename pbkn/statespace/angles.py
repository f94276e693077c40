"""Arithmetic on vectors of which some entries wrap at ±π."""

import math

import torch
from torch import Tensor


def wrap(value: Tensor, is_angle: Tensor) -> Tensor:
    """Bring the angles on the last axis into [−π, π). Other entries keep every bit."""
    if not is_angle.any():
        return value
    turns = torch.floor(value.detach() / math.tau + 0.5)
    return torch.where(is_angle, value - math.tau * turns, value)


def mean_and_deviations(values: Tensor, is_angle: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The mean along `dim` (kept, with size 1), and each value's wrapped distance from it.

    Values are measured from the first, so neither ±π nor a far origin disturbs the mean.
    """
    first = values.narrow(dim, 0, 1)
    offsets = wrap(values - first, is_angle)
    shift = offsets.mean(dim, keepdim=True)
    return wrap(first + shift, is_angle), offsets - shift
