"""Means that skip what is missing."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array


class Totals(NamedTuple):
    sums: np.ndarray
    counts: np.ndarray


def totals_by(group: np.ndarray, values: np.ndarray, groups: int) -> Totals:
    """The sum and the number of the values (rows, ...) that are not NaN, in each group of rows."""
    rows, shape = len(group), (groups, *values.shape[1:])
    member = csc_array((np.ones(rows), group, np.arange(rows + 1)), shape=(groups, rows))
    columns = values.reshape(rows, -1)
    present = ~np.isnan(columns)
    sums = member @ np.where(present, columns, 0.0)
    return Totals(sums.reshape(shape), (member @ present).reshape(shape))


@np.errstate(all="ignore")
def mean_by(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """The mean of the values (rows, ...) in each group of rows; NaN where there are none."""
    sums, counts = totals_by(group, values, groups)
    return sums / counts


@np.errstate(all="ignore")
def mean(values: np.ndarray, axis: int | None = 0) -> np.ndarray:
    """`numpy.nanmean`, without its warning where there are no values."""
    return np.nansum(values, axis) / (~np.isnan(values)).sum(axis)
