"""A radius from the distances of left-out errors, which need not be Gaussian."""

import math
from dataclasses import dataclass

import numpy as np

from pbkn.calibration.conformal import gaussian_radius

# The shares at which the distribution is kept: every 1%, and closer towards the far tail.
SHARES = np.union1d(np.linspace(0, 0.9, 91), 1 - np.geomspace(1e-4, 0.1, 61))
FEWEST_INDEPENDENT = 20  # distances; fewer say nothing that the Gaussian does not


@dataclass(frozen=True, eq=False)
class Quantiles:
    radii: np.ndarray  # at `SHARES`
    independent: float  # distances that they rest on

    @classmethod
    def of(cls, distances: np.ndarray, independent: float) -> "Quantiles":
        return cls(np.quantile(distances, SHARES) if len(distances) else 0 * SHARES, independent)

    def radius(self, level: float, dimensions: int) -> float:
        """The Gaussian radius, moved only as far as the distances insist: to half a standard error.

        Past the levels that they can show, it grows as the Gaussian's does.
        """
        gaussian = gaussian_radius(level, dimensions)
        if self.independent < FEWEST_INDEPENDENT:
            return gaussian
        shown = min(level, 1 - 1 / self.independent, SHARES[-1])
        error = math.sqrt(shown * (1 - shown) / self.independent) / 2
        low, high = np.interp([shown - error, shown + error], SHARES, self.radii)
        usual = gaussian_radius(shown, dimensions)
        return gaussian * float(np.clip(usual, low, high)) / usual

    def packed(self) -> np.ndarray:
        return np.append(self.radii, self.independent)

    @classmethod
    def unpacked(cls, values: np.ndarray) -> "Quantiles":
        return cls(values[:-1].reshape(SHARES.shape), float(values[-1]))
