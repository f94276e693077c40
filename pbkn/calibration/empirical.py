"""A radius from the distances of left-out errors, which need not be Gaussian."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pbkn.calibration.radius import gaussian_radius

# The shares at which the distribution is kept: every 1%, and closer towards the far tail.
SHARES = np.union1d(np.linspace(0, 0.9, 91), 1 - np.geomspace(1e-4, 0.1, 61))
FEWEST_INDEPENDENT = 10  # distances; fewer say nothing that the Gaussian does not
# Before any data: how much the logarithm of the errors' scale differs between recordings, and how
# many recordings that guess is worth.
BETWEEN_RECORDINGS, GUESS_WORTH = 0.15, 2.0


@dataclass(frozen=True, eq=False)
class Quantiles:
    radii: np.ndarray  # at `SHARES`
    independent: float  # distances that they rest on

    @classmethod
    def of(
        cls, distances: np.ndarray, fold: np.ndarray, independent: float, recordings: int
    ) -> "Quantiles":
        """For a new recording. With few in training, the scale of its errors is itself uncertain.

        Their mean scale is off by τ/√k, and k of them show a spread that is too small by as much.
        """
        if not len(distances):
            return cls(0 * SHARES, 0.0)
        by_fold = [np.quantile(distances[fold == own], 0.8) for own in np.unique(fold)]
        scales = np.log(np.add(by_fold, 1e-9))
        freedom = min(len(scales), recordings) - 1
        seen = np.var(scales, ddof=1) * max(recordings / len(scales), 1) if freedom else 0.0
        between = (GUESS_WORTH * BETWEEN_RECORDINGS**2 + freedom * seen) / (GUESS_WORTH + freedom)
        factors = np.exp(math.sqrt(2 * between / recordings) * ndtri((np.arange(41) + 0.5) / 41))
        some = np.quantile(distances, (np.arange(10_000) + 0.5) / 10_000)
        return cls(np.quantile(np.outer(some, factors), SHARES), independent)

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
