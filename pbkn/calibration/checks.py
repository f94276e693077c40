"""Tests of the errors' whole distribution, with ArviZ's ECDF and simultaneous bands."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pbkn.calibration.dependence import thinned
from pbkn.calibration.rows import Rows

_BAND_LEVEL = 0.95
_SIMULATIONS = 1000
_FEWEST_ROWS = 8
_MOST_ROWS = 400  # the cost of a band grows with them, and these resolve 7 points of coverage


class Ecdf(NamedTuple):
    """The ECDF of values that should be uniform, and the band that it should then stay in."""

    levels: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def outcome(self) -> str:
        if not len(self.levels):
            return "too few rows"
        inside = (self.lower <= self.values) & (self.values <= self.upper)
        return "inside" if inside.all() else "outside"


class Checks(NamedTuple):
    coverage: Ecdf  # of the level that each row's region needs to hold the truth
    pit: dict[int, Ecdf]  # by labelled state
    rows: int  # left after thinning


@lru_cache(maxsize=64)
def _band(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A band depends on the size of the sample alone, and is slow to simulate."""
    from arviz_stats.ecdf_utils import ecdf_pit  # slow to import, and a plain `score` needs none

    levels, _, lower, upper = ecdf_pit(np.linspace(0, 1, size), _BAND_LEVEL, _SIMULATIONS)
    inner = (levels > 0) & (levels < 1)  # ArviZ 1.x adds the two ends, and 0.x does not
    return levels[inner], lower[inner], upper[inner]


def _ecdf(sample: np.ndarray) -> Ecdf:
    from arviz_stats.ecdf_utils import compute_ecdf

    sample = sample[~np.isnan(sample)]
    if len(sample) < _FEWEST_ROWS:
        return Ecdf(*np.empty((4, 0)))
    levels, lower, upper = _band(len(sample))
    curves = levels, compute_ecdf(sample, levels), lower, upper
    return Ecdf(*(np.pad(curve, 1, constant_values=(0, 1)) for curve in curves))


def check(rows: Rows) -> Checks:
    """The bands hold for independent values only, so the rows are thinned first."""
    kept = thinned(rows, _MOST_ROWS)
    pit = {int(state): _ecdf(ndtr(rows.standardised[kept, state])) for state in rows.labelled}
    return Checks(_ecdf(rows.level_needed[kept]), pit, len(kept))
