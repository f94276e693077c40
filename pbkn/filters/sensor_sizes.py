"""What the training data shows of the sensors: which there are, and their usual noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.statespace.grouping import places
from pbkn.statespace.model import StateSpace, system_of

MEDIAN_SECOND_DIFFERENCE = 1.65  # of white noise with a deviation of 1
LEAST_INPUT_NOISE = 3e-3  # of the input's size, for a first guess


def owners(ss: StateSpace, y: Tensor) -> Tensor:
    """The sensor of each observation and input. Those that are missing together share one."""
    declared = {i: name for name, own in places(ss, ss.sensors).items() for i in own}
    missing = system_of(ss).channels.spread_out(system_of(ss).channels.missing(y))
    keys = [each.numpy().tobytes() for each in missing.T] + list(range(len(ss.inputs)))
    numbers: dict[object, int] = {name: number for number, name in enumerate(ss.sensors)}
    return torch.tensor(
        [numbers.setdefault(declared.get(i, key), len(numbers)) for i, key in enumerate(keys)]
    )


def reported_variance(ss: StateSpace, rows: Row) -> Tensor:
    """Each channel's median, or NaN."""
    reported = rows.variance if rows.variance.shape[-1] else torch.nan * rows.y
    reported = reported.where((reported > 0) & rows.y.isfinite(), torch.nan)
    return system_of(ss).channels.tangent(reported.nanmedian(0).values)


def usual_errors(ss: StateSpace, names: Sequence[str]) -> Tensor:
    """As a rig's sensors state them, or NaN."""
    stated = system_of(ss).accuracy
    return torch.tensor([stated.get(name, torch.nan) for name in names], dtype=torch.float64)


def input_sizes(ss: StateSpace, u: Tensor, track: Tensor, by_input: Tensor) -> dict[str, Tensor]:
    """`by_input` holds ∂f/∂u at some rows."""
    size = u.square().mean(0).sqrt()
    least = LEAST_INPUT_NOISE * size.where(size > 0, 1.0)

    def median(order: int) -> Tensor:
        """Of the differences that are not zero: a slow sensor's value is held between readings."""
        if len(u) <= order:
            return least
        changes = u.diff(order, dim=0).abs()
        counts = (changes > 0) & (track[order:] == track[:-order])[:, None]
        return changes.where(counts, torch.nan).nanmedian(0).values.fmax(least)

    stated = usual_errors(ss, ss.inputs)
    return {
        "input_noise": stated.where(stated > 0, median(2) / MEDIAN_SECOND_DIFFERENCE),
        "input_change": median(1),
        "moves": (by_input != 0).any(0).T,
    }
