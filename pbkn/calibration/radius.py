"""The radius of a Gaussian's region. A stream needs it, so this file imports little."""

import math
from numbers import Real

from scipy.special import chdtri

from pbkn.common.errors import PbknError


def checked_level(level: float) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise PbknError(f"level must lie between 0 and 1, such as 0.95 for 95%, not {level!r}.")
    return float(level)


def gaussian_radius(level: float, dimensions: int) -> float:
    """The Mahalanobis radius that holds a Gaussian of these dimensions with probability `level`."""
    return math.sqrt(chdtri(dimensions, 1 - checked_level(level)))
