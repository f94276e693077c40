"""The fields that known messages get, whichever format they came in."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pbkn.data.geodetic import GEODETIC, is_fix
from pbkn.data.values import Floats

Fields = dict[str, Floats]
POSITION, VELOCITY = ("x", "y", "z"), ("vx", "vy", "vz")
ACCELERATION, TURN_RATE, MAGNETIC = ("ax", "ay", "az"), ("gx", "gy", "gz"), ("mx", "my", "mz")
QUATERNION = ("qw", "qx", "qy", "qz")


def stacked(own: Mapping[str, Any], template: str, parts: Iterable[Any]) -> Floats | None:
    """(row, part): the fields that `template` names, if all of them are there."""
    names = [template.format(part) for part in parts]
    return np.column_stack([own[n] for n in names]) if all(n in own for n in names) else None


def named(names: Iterable[str], values: Floats) -> Fields:
    return dict(zip(names, values.T, strict=True))


def orientation(q: Floats) -> Fields:
    """From (row, 4), scalar first. Zeros, which stand for "unknown", become NaN."""
    q = np.where(np.abs(q).sum(axis=1, keepdims=True) > 0, q, np.nan)
    w, x, y, z = q.T
    heading = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return named(QUATERNION, q) | {"heading": heading}


def fix(geodetic: Floats, valid: Any = True) -> Fields:
    """From (row, GEODETIC)."""
    return named(GEODETIC, np.where((is_fix(geodetic) & valid)[:, None], geodetic, np.nan))


def stream(time: Floats, known: Fields, own: Mapping[str, Any]) -> pd.DataFrame:
    """An own field whose name is needed for another meaning is kept as ``raw.<name>``."""
    columns = {"time": time} | known
    for name, values in own.items():
        if name not in columns:
            columns[name] = values
        elif name not in GEODETIC and not np.array_equal(values, columns[name], equal_nan=True):
            columns[f"raw.{name}"] = values
    return pd.DataFrame(columns)
