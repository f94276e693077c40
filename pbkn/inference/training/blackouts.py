"""Stretches in which a filter is not shown where it is, so that it learns to forecast."""

import math

import numpy as np
from numpy.typing import NDArray

from pbkn.data.tracks import Integers
from pbkn.filters.base import Method
from pbkn.filters.bkn.sensors import Sensors

LONGEST = 50  # readings; their lengths are log-uniform
_MEAN = (LONGEST - 1) / math.log(LONGEST)


class Blackouts:
    """They take a `share` of the readings. Wheels and the like go on, as in a real outage."""

    def __init__(self, method: Method, share: float) -> None:
        sensors, structure = Sensors(method.ss, method.scales), method.scales.structure
        (self.columns,) = sensors.locates[structure.owner[: method.n]].numpy().nonzero()
        spacing = method.system.channels.spread_out(structure.spacing)
        self.share, self.spacing = share, float(spacing[self.columns].max())

    def drawn(
        self, left: Integers, steps: int, rng: np.random.Generator
    ) -> tuple[NDArray[np.bool_], Integers]:
        """Which rows (stretch, step) are hidden, and for how many more rows each stretch stays so.

        `left` is the latter from the stretches before.
        """
        step, shape = np.arange(steps), (len(left), steps)
        begins = rng.random(shape) < self.share / (_MEAN * self.spacing)
        ends = np.where(begins, step + np.rint(self.spacing * LONGEST ** rng.random(shape)), 0)
        ends = np.maximum(np.maximum.accumulate(ends, axis=1), left[:, None]).astype(np.int64)
        return step < ends, (ends[:, -1] - steps).clip(min=0)

    def hide(self, rows: NDArray[np.float64], hidden: NDArray[np.bool_]) -> None:
        rows[..., self.columns] = np.where(hidden[..., None], np.nan, rows[..., self.columns])
