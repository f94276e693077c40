"""The fields that known messages get, whichever format they came in."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pbkn.common.packing import Floats
from pbkn.data.geodetic import GEODETIC, LOCAL, SEPARATION, is_fix

Fields = dict[str, Floats]
POSITION, VELOCITY = ("x", "y", "z"), ("vx", "vy", "vz")
ACCELERATION, TURN_RATE, MAGNETIC = ("ax", "ay", "az"), ("gx", "gy", "gz"), ("mx", "my", "mz")
QUATERNION = ("qw", "qx", "qy", "qz")
WORLD_VELOCITY = ("world_vx", "world_vy", "world_vz")  # of a stream whose own is the body's
TRACK = "track_number"  # tells the trajectories of one stream apart
MOST_FRAMES = 16  # of one topic; more are labels, such as the numbers of tags
MEAN_OVER = "mean_over"  # the seconds before its stamp, of which a sample is the mean
# A receiver's error in metres at a dilution of 1, by NMEA's kinds of fix: differential,
# RTK fixed, RTK float. These are typical of data sheets, and a filter learns the factor.
_USUAL_ERROR, _ERRORS = 2.5, {2: 1.0, 4: 0.02, 5: 0.3}
_VERTICAL_DILUTION = 1.7  # times the horizontal one, where it is not given
_MOST_SEPARATION = 120.0  # metres: the geoid is nowhere farther from the ellipsoid


def stacked(own: Mapping[str, Any], template: str, parts: Iterable[Any]) -> Floats | None:
    """(row, part): the fields that `template` names, if all of them are there."""
    names = _filled_in(template, tuple(parts))
    if names[0] not in own or not all(name in own for name in names):
        return None
    return np.array([own[name] for name in names]).T


@cache
def _filled_in(template: str, parts: tuple[Any, ...]) -> list[str]:
    """A live message asks for some thirty vectors, hundreds of times a second."""
    return [template.format(part) for part in parts]


def named(names: Iterable[str], values: Floats) -> Fields:
    return dict(zip(names, values.T, strict=True))


def orientation(q: Floats) -> Fields:
    """From (row, 4), scalar first. Zeros, which stand for "unknown", become NaN."""
    q = np.where(np.abs(q).sum(axis=1, keepdims=True) > 0, q, np.nan)
    w, x, y, z = q.T
    heading = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return named(QUATERNION, q) | {"heading": heading}


def fix(geodetic: Floats, valid: Any = True, separation: Floats | None = None) -> Fields:
    """From (row, GEODETIC). With a `separation`, the altitude is above sea level."""
    found = named(GEODETIC, np.where((is_fix(geodetic) & valid)[:, None], geodetic, np.nan))
    if separation is not None:
        usable = (np.abs(separation) < _MOST_SEPARATION) & np.isfinite(found["latitude"])
        found[SEPARATION] = np.where(usable, separation, np.nan)
    return found


def variances(names: Iterable[str], values: Floats) -> Fields:
    """From (row, name). What is not positive is unknown, and an empty name is left out."""
    known = np.where(values > 0, values, np.nan)
    return {f"var_{name}": each for name, each in zip(names, known.T, strict=True) if name}


def from_deviations(names: Iterable[str], *deviations: Floats) -> Fields:
    each = np.column_stack(deviations)
    return variances(names, each * np.abs(each))


def from_dilution(hdop: Floats, vdop: Floats | None, quality: Floats) -> Fields:
    error = np.select([quality == kind for kind in _ERRORS], list(_ERRORS.values()), _USUAL_ERROR)
    vdop = np.full_like(hdop, np.nan) if vdop is None else vdop
    vdop = np.where(vdop > 0, vdop, _VERTICAL_DILUTION * hdop)
    return from_deviations(LOCAL, error * hdop, error * hdop, error * vdop)


def with_rotation_variance(found: Fields) -> Fields:
    """Each part of a quaternion gets the mean of the angles' variances, in radians squared."""
    if (angles := stacked(found, "var_{}", ("roll", "pitch", "heading"))) is None:
        return found
    return found | {f"var_{part}": angles.mean(axis=1) for part in QUATERNION}


def barometer(reading: Floats, variance: Floats | None = None) -> Fields:
    """The height in the International Standard Atmosphere, from pascals or hectopascals."""
    pressure = np.where(reading > 0, reading, np.nan)
    scale = 44_330.77 * (pressure / np.where(pressure < 1200, 1013.25, 101_325)) ** 0.190263
    found = {"height": 44_330.77 - scale}
    if variance is not None:
        found |= variances(["height"], (variance * (0.190263 * scale / pressure) ** 2)[:, None])
    return found


def stream(time: Floats, known: Fields, own: Mapping[str, Any]) -> pd.DataFrame:
    """An own field whose name is needed for another meaning is kept as ``raw.<name>``."""
    columns = {"time": time} | known
    for name, values in own.items():
        if name not in columns:
            columns[name] = values
        elif name not in GEODETIC and not np.array_equal(values, columns[name], equal_nan=True):
            columns[f"raw.{name}"] = values
    return pd.DataFrame(columns)
