"""A tracker's last rows, kept so that a late observation can be put among them."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.common.outline import Outline
from pbkn.common.packing import Floats
from pbkn.common.timeline import Timeline

SAME_TIME = 1e-6  # of the model's step


class KeptRow(NamedTuple):
    row: Floats
    before: Floats | None  # the tracker's state; None before the start


class RewindBuffer:
    """Enough packed rows to cover `seconds`, each at the time of its end."""

    def __init__(self, seconds: float, outline: Outline) -> None:
        self.seconds, self._slack = seconds, SAME_TIME * outline.dt
        self._y, self._variance = (outline.row.slices[name] for name in ("y", "variance"))
        self._dt = outline.row.slices["dt"].start
        self.past = Timeline[KeptRow]()

    def __copy__(self) -> "RewindBuffer":
        other = object.__new__(RewindBuffer)
        other.__dict__.update(self.__dict__, past=copy.copy(self.past))
        return other

    def keep(self, taken: Sequence[KeptRow], replacing: int) -> None:
        """Add rows, in place of the last few."""
        if not self.seconds:
            return
        self.past.drop(len(self.past.items) - replacing)
        for each in taken:
            self.past.add((self.past.times or [0.0])[-1] + each.row[self._dt], each)
        self.past.drop(0, self.past.before(self.past.times[-1] - self.seconds - 2 * self._slack))

    def with_late(
        self, late: Floats, variance: Floats | float, age: float
    ) -> tuple[list[Floats], int]:
        """The rows to run again, with the observation among them; and how many they replace."""
        y, dt, slack = self._y, self._dt, self._slack
        if age > self.seconds + slack or not self.seconds:
            raise PbknError(
                f"The observation is {age:g} s old, but the tracker keeps {self.seconds:g} s. "
                "Give stream a longer memory, or leave the observation out."
            )
        times = self.past.times
        first = self.past.until(times[-1] - age + slack) - 1 if times else 0
        if times and (first < 0 or times[first] < times[-1] - age - slack):
            first += 1  # it lies within that row's step
        rows = [each.row.copy() for each in self.past.items[first:]]
        if rows:
            age -= times[-1] - times[first]  # from the end of the first of them
        if not rows or age >= max(rows[0][dt] - slack, 2 * slack):
            raise PbknError("The observation is older than the tracker's first step. Leave it out.")
        count, own, extra = len(rows), rows[0], rows[0].copy()
        extra[y], extra[self._variance] = late, variance
        if age > slack:  # within the step, which it divides
            extra[dt], own[dt] = own[dt] - age, age
            rows.insert(0, extra)
        elif np.isnan(own[y] + late).all():  # it fills channels that the row lacks
            for part in (y, self._variance) if own[self._variance].size else (y,):
                own[part] = np.where(np.isnan(late), own[part], extra[part])
        else:  # a second reading of a channel at one time
            extra[dt] = 0.0
            rows.insert(1, extra)
        return rows, count
