"""A tracker's last rows, kept so that a late observation can be put among them."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.common.outline import Outline
from pbkn.common.packing import Floats

SAME_TIME = 1e-6  # of the model's step


class Past(NamedTuple):
    row: Floats
    before: Floats | None  # the tracker's state; None before the start


class Memory:
    """Enough packed rows to cover `seconds`."""

    def __init__(self, seconds: float, outline: Outline) -> None:
        self.seconds, self._slack = seconds, SAME_TIME * outline.dt
        self._y, self._variance = (outline.row.slices[name] for name in ("y", "variance"))
        self._dt = outline.row.slices["dt"].start
        self.past: deque[Past] = deque()
        self._span = 0.0  # the seconds that those rows cover

    def __copy__(self) -> "Memory":
        other = object.__new__(Memory)
        other.__dict__.update(self.__dict__, past=self.past.copy())
        return other

    def keep(self, taken: Sequence[Past], replacing: int) -> None:
        """Add rows, in place of the last few."""
        if not self.seconds:
            return
        dropped = sum(self.past.pop().row[self._dt] for _ in range(replacing))
        self._span += sum(each.row[self._dt] for each in taken) - dropped
        self.past.extend(taken)
        while self._span - self.past[0].row[self._dt] > self.seconds + 2 * self._slack:
            self._span -= self.past.popleft().row[self._dt]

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
        rows: list[Floats] = []
        for past in reversed(self.past):
            rows.insert(0, past.row.copy())
            if age <= slack or age < past.row[dt] - slack:
                break
            age -= past.row[dt]
        else:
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
