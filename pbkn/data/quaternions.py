"""The rotations in a Dataset: which states they are, and what their numbers must satisfy."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.common.readings import LENGTH_TOLERANCE, not_unit
from pbkn.data.values import place
from pbkn.statespace.model import StateSpace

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
                raise not_unit(where, names, length[bad.any(-1)][0])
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
