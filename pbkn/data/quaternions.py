"""The rotations in a Dataset: which states they are, and what their numbers must satisfy."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pbkn.common.errors import PbknError, warn
from pbkn.data.values import Floats, place
from pbkn.statespace.geometry import Geometry
from pbkn.statespace.model import StateSpace

LENGTH_TOLERANCE = 0.1  # rounding to two digits, or a mean of neighbours, stays far within this
_LEVEL, _TIPPED = np.radians(40), np.radians(15)  # tilts


def quaternion_parts(ss: StateSpace) -> list[int]:
    """For each state: 4k + j for part j (w, x, y, z) of the k-th rotation among them, or −1."""
    parts = [name for names in ss.rotations if names[0] in ss.states for name in names]
    return [parts.index(name) if name in parts else -1 for name in ss.states]


def with_unit_quaternions(data: xr.Dataset, rotations: Sequence[Sequence[str]]) -> xr.Dataset:
    """A quaternion that lacks a part is missing as a whole."""
    for variable in ("observed", "truth", "initial_state"):
        labels = data[data[variable].dims[-1]].to_numpy().tolist() if variable in data else []
        for names in (names for names in rotations if names[0] in labels):
            array, columns = data[variable].to_numpy().copy(), [labels.index(n) for n in names]
            length = np.linalg.norm(array[..., columns], axis=-1, keepdims=True)
            bad = np.zeros(array.shape, bool)
            bad[..., columns[:1]] = np.abs(length - 1) > LENGTH_TOLERANCE
            if bad.any():
                where = f"{variable} at {place(data, variable, bad)}"
                raise _not_unit(where, names, length[bad.any(-1)][0])
            # What is a unit already keeps every bit, however often it is checked.
            array[..., columns] /= np.where(np.abs(length - 1) < 1e-14, 1, length)
            data[variable] = (data[variable].dims, array)
            if variable != "initial_state" and _seems_scalar_last(array[..., columns]):
                warn(
                    f"{variable} seems to hold {', '.join(names)} in the order x, y, z, w: read "
                    "that way the body stays level, and as it stands it tips over. pbkn takes the "
                    "scalar first. If the body does tip over, all is well."
                )
    return data


def unit_quaternions(what: str, values: Floats, geometry: Geometry) -> Floats:
    """`with_unit_quaternions` for a tracker's arrays, whose last axis has the geometry's names."""
    values = values.copy()
    for parts in geometry.rotations:
        length = np.linalg.norm(values[..., parts], axis=-1, keepdims=True)
        if (bad := np.abs(length - 1) > LENGTH_TOLERANCE).any():
            raise _not_unit(what, [geometry.names[i] for i in parts], length[bad][0])
        values[..., parts] /= length
    return values


def _not_unit(where: str, names: Sequence[str], length: Floats) -> PbknError:
    way_out = (
        "Check that these four are a quaternion's parts, and not angles or scaled numbers."
        if length.item()
        else "Where the rotation is unknown, leave it empty (NaN) instead of zero."
    )
    return PbknError(
        f"{where}: the quaternion {', '.join(names)} has length "
        f"{length.item():.3g}, but a rotation has length 1. {way_out}"
    )


def _seems_scalar_last(quaternions: Floats) -> bool:
    """A level body is (w, 0, 0, z). Stored as (0, 0, z, w), its heading reads as a tilt.

    One that never turns reads as level and turned round, which may well be meant.
    """
    q = quaternions.reshape(-1, 4)
    a, b, c, _ = q[~np.isnan(q).any(axis=1)].T
    if not len(a):
        return False
    # The tilt that nine rows in ten stay within, with the scalar first and with it last.
    sines = np.quantile([np.hypot(b, c), np.hypot(a, b)], 0.9, axis=1)
    as_read, other = 2 * np.arcsin(np.minimum(sines, 1))
    return bool(other < _LEVEL and as_read > max(2 * other, _TIPPED))
