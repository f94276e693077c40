"""A filter's radii as a table, which no later change to their formula can alter."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pbkn.calibration.radius import gaussian_radius
from pbkn.common.packing import Floats
from pbkn.storage.container import Arrays, require

# Every 1%, and closer towards both ends.
_TAIL = np.outer(10.0 ** np.arange(-7, -1), [1, 1.5, 2, 2.5, 3, 4, 5, 7]).ravel()
LEVELS = np.unique(np.round([*np.arange(1, 100) / 100, *_TAIL, *(1 - _TAIL)], 9))


class Radii(Protocol):
    def filtered(self, level: float, rows: float) -> float:
        """Of a result that looks so many usual steps ahead."""

    def smoothed(self, level: float) -> float: ...


class RadiusTable(NamedTuple):
    """Factors on the Gaussian's radius, at each of the `levels`."""

    dimensions: int
    levels: Floats = np.array([0.5])
    horizons: Floats = np.zeros(1)  # rows ahead
    factors: Floats = np.ones((2, 1))  # for each horizon, and then for the smoother

    @classmethod
    def of(
        cls, dimensions: int, horizons: Sequence[int], radii: Callable[[float], list[float]]
    ) -> "RadiusTable":
        """`radii` gives those of a level."""
        found = [np.divide(radii(p), gaussian_radius(p, dimensions)) for p in LEVELS.tolist()]
        return cls(dimensions, LEVELS, np.array(horizons, float), np.array(found).T)

    def mixed(self, other: "RadiusTable", share: float) -> "RadiusTable":
        """With this share of another table's radii."""

        def radii(level: float) -> list[float]:
            own, others = (
                [*(t.filtered(level, rows) for rows in self.horizons), t.smoothed(level)]
                for t in (self, other)
            )
            return [(1 - share) * a + share * b for a, b in zip(own, others, strict=True)]

        return self.of(self.dimensions, self.horizons.tolist(), radii)

    def filtered(self, level: float, rows: float) -> float:
        radius = gaussian_radius(level, self.dimensions)
        factors = [np.interp(level, self.levels, own) for own in self.factors[:-1]]
        return radius * float(np.interp(np.log1p(rows), np.log1p(self.horizons), factors))

    def smoothed(self, level: float) -> float:
        radius = gaussian_radius(level, self.dimensions)
        return radius * float(np.interp(level, self.levels, self.factors[-1]))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "RadiusTable":
        own = cls(int(arrays["dimensions"]), *(arrays[name] for name in cls._fields[1:]))
        fits = own.factors.shape == (*np.add(own.horizons.shape, 1), *own.levels.shape)
        is_sound = own.horizons.size * own.levels.size > 0 and (own.horizons >= 0).all()
        is_sound = is_sound and own.dimensions > 0 and (own.factors >= 0).all()
        require(fits and is_sound and own.factors.ndim == 2, "its radii do not fit")
        return own
