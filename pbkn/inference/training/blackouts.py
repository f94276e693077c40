"""Stretches in which a filter is shown no observation, so that it learns to forecast."""

import math

import numpy as np
from numpy.typing import NDArray

from pbkn.data.tracks import Integers

LONGEST = 50  # readings; their lengths are log-uniform
_MEAN = (LONGEST - 1) / math.log(LONGEST)


def blackouts(
    left: Integers, steps: int, share: float, spacing: float, rng: np.random.Generator
) -> tuple[NDArray[np.bool_], Integers]:
    """Which rows (stretch, step) are hidden, and for how many more rows each stretch stays so.

    `left` is the latter from the stretches before. A reading comes every `spacing` rows.
    """
    step, shape = np.arange(steps), (len(left), steps)
    begins = rng.random(shape) < share / (_MEAN * spacing)
    ends = np.where(begins, step + np.rint(spacing * LONGEST ** rng.random(shape)), 0)
    ends = np.maximum(np.maximum.accumulate(ends, axis=1), left[:, None]).astype(np.int64)
    return step < ends, (ends[:, -1] - steps).clip(min=0)
