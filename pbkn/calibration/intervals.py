"""95% intervals for means over rows, from a bootstrap of independent blocks."""

import numpy as np
from scipy.special import ndtri, stdtrit

from pbkn.calibration.averages import Totals, totals_by
from pbkn.calibration.dependence import Blocks

_RESAMPLES = 1000
_MOST_POOLS = 500
_TAIL = 0.025


class Bootstrap:
    """The same resamples of the blocks, for any mean over rows."""

    def __init__(self, blocks: Blocks, scored: np.ndarray) -> None:
        # Many blocks go, whole, into fewer pools: the variance is the same and the cost flat.
        occupied = np.bincount(blocks.of_row, scored) > 0
        self.pools = min(blocks.number, _MOST_POOLS)
        self.pool_of_row = np.cumsum(occupied)[blocks.of_row] % self.pools
        chances = np.full(self.pools, 1 / self.pools)
        draws = np.random.default_rng(0).multinomial(self.pools, chances, _RESAMPLES)
        self._weights = draws.astype(float)
        # A bootstrap of k blocks is too narrow by Student's t and by the bias of their variance.
        k = round(blocks.effective_number)
        ratio = stdtrit(k - 1, _TAIL) / ndtri(_TAIL)
        self._widening = ratio * np.sqrt(k / (k - 1)) if k > 1 else np.nan

    def totals(self, values: np.ndarray) -> Totals:
        """Of the values (rows, ...) in each pool."""
        return totals_by(self.pool_of_row, values, self.pools)

    @np.errstate(all="ignore")
    def interval(self, totals: Totals, *, positive: bool) -> np.ndarray:
        """The bounds (2, ...) on a mean, from its totals by pool; NaN if one pool has all.

        The interval of a `positive` mean is widened as a ratio, so that it stays positive.
        """
        sums, counts = totals
        centre = sums.sum(0) / counts.sum(0)
        means = (self._weights @ sums) / (self._weights @ counts)
        means = np.where(np.isnan(means), centre, means)
        bounds = np.quantile(means, [_TAIL, 1 - _TAIL], axis=0)
        if positive:
            bounds = centre * np.where(centre > 0, bounds / centre, 1.0) ** self._widening
        else:
            bounds = centre + (bounds - centre) * self._widening
        return np.where(((counts > 0).sum(0) > 1) & np.isfinite(self._widening), bounds, np.nan)
