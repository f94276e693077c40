"""Rules for readings that hold alike in a Dataset and in a stream, which imports no xarray."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats

LENGTH_TOLERANCE = 0.1  # of a quaternion; rounding to two digits stays far within this
MOST_VARIANCE = 1e30  # stands for an infinite one, and can be squared in double precision


def substeps(dt: Any, longest: float) -> Any:
    """Into how many equal parts a step is divided, so that none is much longer than `longest`."""
    return np.clip(np.floor(dt / longest + 0.5), 1, limits.SUBSTEPS)


def known_variance(reported: Floats) -> Floats:
    """Finite and positive, or else NaN: sensors write 0 or −1 for a variance they do not know."""
    return np.where(reported > 0, np.minimum(reported, MOST_VARIANCE), np.nan)


def not_unit(where: str, names: Sequence[str], length: Floats) -> PbknError:
    way_out = (
        "Check that these four are a quaternion's parts, and not angles or scaled numbers."
        if length.item()
        else "Where the rotation is unknown, leave it empty (NaN) instead of zero."
    )
    return PbknError(
        f"{where}: the quaternion {', '.join(names)} has length "
        f"{length.item():.3g}, but a rotation has length 1. {way_out}"
    )
