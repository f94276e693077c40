"""The radii of format 2, from the distances of a filter's left-out errors."""

import math
from typing import NamedTuple

import numpy as np

from pbkn.calibration.radius import gaussian_radius
from pbkn.data.values import Floats

SHARES = np.union1d(np.linspace(0, 0.9, 91), 1 - np.geomspace(1e-4, 0.1, 61))
FEWEST_INDEPENDENT = 20  # distances; fewer say nothing that the Gaussian does not
HORIZONS = (0, 1, 10, 30)  # rows ahead


class LeftOutRadii(NamedTuple):
    """Each row holds the distances at `SHARES`, and how many independent ones they rest on."""

    ahead: Floats  # at `HORIZONS`
    smoothing: Floats
    dimensions: int

    @classmethod
    def of(cls, quantiles: Floats, name: str, dimensions: int) -> "LeftOutRadii":
        quantiles = quantiles.reshape(len(HORIZONS) + 1, len(SHARES) + 1)
        # Other methods than bkn have the Gaussian's radius, except when they smooth.
        return cls(np.delete(quantiles, 1, axis=0) * (name == "bkn"), quantiles[1], dimensions)

    def filtered(self, level: float, rows: float) -> float:
        radii = [self._radius(each, level) for each in self.ahead]
        return float(np.interp(np.log1p(rows), np.log1p(HORIZONS), radii))

    def smoothed(self, level: float) -> float:
        return self._radius(self.smoothing, level)

    def _radius(self, quantiles: Floats, level: float) -> float:
        """The Gaussian's, moved only as far as the distances insist: to half a standard error."""
        gaussian, independent = gaussian_radius(level, self.dimensions), float(quantiles[-1])
        if independent < FEWEST_INDEPENDENT:
            return gaussian
        shown = min(level, 1 - 1 / independent, SHARES[-1])
        error = math.sqrt(shown * (1 - shown) / independent) / 2
        low, high = np.interp([shown - error, shown + error], SHARES, quantiles[:-1])
        usual = gaussian_radius(shown, self.dimensions)
        return gaussian * float(np.clip(usual, low, high)) / usual
