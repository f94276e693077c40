"""Rows sorted into steps: those of one track at one time become one step."""

from typing import NamedTuple

import numpy as np

from pbkn.common.packing import Floats
from pbkn.data.tables.sheet import Column
from pbkn.data.values import Indices


class Steps(NamedTuple):
    order: Indices  # the rows, by track and then by time
    starts: Indices  # (step,): where in `order` each step begins
    of_row: Indices

    @classmethod
    def sort(cls, track: Indices, time: Floats) -> "Steps":
        order = np.lexsort((time, track))
        new = np.r_[True, (np.diff(track[order]) != 0) | (np.diff(time[order]) != 0)]
        of_row = np.empty_like(order)
        of_row[order] = np.cumsum(new) - 1
        return cls(order, np.flatnonzero(new), of_row)

    @property
    def first_rows(self) -> Indices:
        return self.order[self.starts]

    def largest(self, values: Floats) -> Floats:
        """Of each step's rows; NaN only if all are."""
        return np.fmax.reduceat(values[self.order], self.starts)

    def merged(self, column: Column, values: Floats) -> Floats:
        """Each step's one value. Its rows may repeat that value or leave it out."""
        low = np.fmin.reduceat(values[self.order], self.starts)
        clashing = np.flatnonzero((low < self.largest(values))[self.of_row] & ~np.isnan(values))
        if len(clashing):
            first = clashing[0]
            same_step = self.of_row[clashing] == self.of_row[first]
            second = clashing[same_step & (values[clashing] != values[first])][0]
            raise column.error(
                second,
                f"contradicts {column.quote(first)} on {column.line(first)}, which has the same "
                "track and time. Delete one row; or, if both are right, tell them apart by a "
                "'track' column, by finer times, or by a column for each sensor.",
            )
        return low
