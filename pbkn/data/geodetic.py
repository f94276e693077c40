"""Latitude and longitude as metres east and north of an origin, on WGS 84."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pbkn.common.errors import PbknError, import_extra
from pbkn.common.packing import Floats

GEODETIC = ("latitude", "longitude", "altitude")
LOCAL = ("east", "north", "up")
SEPARATION = "geoid_separation"  # of sea level above the ellipsoid, where altitude is above that
_ORIGIN_KEYS = [f"origin_{name}" for name in GEODETIC]
_PURPOSE = "Converting latitude and longitude"


class Origin(NamedTuple):
    latitude: float  # degrees
    longitude: float
    altitude: float  # metres

    @classmethod
    def given(cls, value: Any) -> "Origin | None":
        if value is None:
            return None
        try:
            numbers = np.asarray(value, float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        fits = numbers.shape in ((2,), (3,)) and np.isfinite(numbers).all()
        if not fits or abs(numbers[0]) > 90 or abs(numbers[1]) > 360:
            raise PbknError(
                "origin must be (latitude, longitude, altitude) in degrees and metres, as in "
                f"(47.37, 8.54, 410.0), not {value!r}."
            )
        return cls(*[*numbers.tolist(), 0.0][:3])

    @classmethod
    def first_of(cls, fixes: Floats) -> "Origin | None":
        """The first of `fixes` (row, GEODETIC), at the first altitude that any of them has."""
        fixes = fixes[is_fix(fixes)]
        if not len(fixes):
            return None
        heights = fixes[np.isfinite(fixes[:, 2]), 2]
        return cls(float(fixes[0, 0]), float(fixes[0, 1]), float(heights[0]) if len(heights) else 0)

    @classmethod
    def in_attrs(cls, attrs: Any) -> "Origin | None":
        has_origin = all(key in attrs for key in _ORIGIN_KEYS)
        return cls.given([attrs[key] for key in _ORIGIN_KEYS]) if has_origin else None

    def as_attrs(self) -> dict[str, Any]:
        return dict(zip(_ORIGIN_KEYS, map(float, self), strict=True))

    def to_local(self, fixes: Floats) -> Floats:
        """(row, LOCAL) from (row, GEODETIC). Without an altitude, only `up` is NaN."""
        pymap3d = import_extra("pymap3d", "logs", _PURPOSE)
        latitude, longitude, altitude = np.where(is_fix(fixes)[:, None], fixes, np.nan).T
        level = np.where(np.isfinite(altitude), altitude, self.altitude)
        east, north, up = pymap3d.geodetic2enu(latitude, longitude, level, *self)
        return np.column_stack([east, north, np.where(np.isfinite(altitude), up, np.nan)])

    def to_geodetic(self, east: Floats, north: Floats, up: Floats | None, level: Any) -> Floats:
        """(row, GEODETIC). Without `up`, the points lie at the altitude `level`."""
        pymap3d = import_extra("pymap3d", "logs", _PURPOSE)
        height = np.zeros_like(east) if up is None else up
        known = np.isfinite(east + north + height)
        east, north, height = east[known], north[known], height[known]
        level = np.broadcast_to(level, known.shape)[known]
        fixes = np.full((len(known), 3), np.nan)
        # The ground falls away below the tangent plane, by 200 m at a distance of 50 km.
        for _ in range((3 if up is None else 1) * int(known.any())):
            latitude, longitude, altitude = pymap3d.enu2geodetic(east, north, height, *self)
            height = height - (altitude - level)
            fixes[known] = np.column_stack([latitude, longitude, altitude])
        return fixes


def on_ellipsoid(frame: pd.DataFrame) -> Floats:
    """A stream's fixes (row, GEODETIC), with the altitude above the ellipsoid where it can be."""
    fixes = np.array(frame[list(GEODETIC)], float)
    if SEPARATION in frame:
        fixes[:, 2] += frame[SEPARATION].ffill().bfill().fillna(0.0).to_numpy()
    return fixes


def heights_at(time: Floats, fixes: Floats, fix_time: Floats, origin: Origin) -> Floats:
    """The altitude at which `to_local` placed the fixes, interpolated."""
    order = np.flatnonzero(is_fix(fixes))
    order = order[np.argsort(fix_time[order], kind="stable")]
    levels = np.nan_to_num(fixes[order, 2], nan=origin.altitude)
    return np.interp(time, fix_time[order], levels) if len(order) else np.full(len(time), np.nan)


def is_fix(fixes: Floats) -> Any:
    """Receivers without a fix write 0, 0."""
    latitude, longitude = np.abs(fixes[:, :2]).T
    return (latitude <= 90) & (longitude <= 360) & (latitude + longitude > 0)


def origin_attrs(data: xr.Dataset) -> dict[str, Any]:
    """The attributes that tie a Dataset's positions to the Earth, for its results to carry.

    They are ``origin_latitude``, ``origin_longitude`` and ``origin_altitude``; and
    ``east_state``, ``north_state`` and ``up_state``, which name the states along those axes.
    """
    keys = _ORIGIN_KEYS + [f"{axis}_state" for axis in LOCAL]
    return {key: data.attrs[key] for key in keys if key in data.attrs}


def map_attrs(origin: Origin, states: tuple[str, ...], axis_of: dict[str, str]) -> dict[str, Any]:
    """`origin_attrs`, given which of LOCAL each column such as ``obs_x`` was read from."""
    attrs = origin.as_attrs()
    for axis, usual in zip(LOCAL, "xyz", strict=True):
        read = [name.partition("_")[2] for name, along in axis_of.items() if along == axis]
        if state := next((name for name in (*read, axis, usual) if read and name in states), None):
            attrs[f"{axis}_state"] = state
    return attrs
