"""Checks of what a tracker is given. Every step runs them, so the usual case is quick."""

import math
from datetime import timedelta
from typing import Any

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.data.values import Floats

_DURATIONS = (np.timedelta64, timedelta)


def _unmasked(value: Any) -> Any:
    is_masked = isinstance(value, np.ma.MaskedArray)
    return np.ma.filled(value.astype(np.float64), np.nan) if is_masked else value


def vector(what: str, value: Any, names: tuple[str, ...], may_be_nan: bool) -> Floats:
    try:
        array = np.asarray(_unmasked(value), dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise PbknError(f"{what} must be numbers, one each for {', '.join(names)}.") from None
    if array.shape != (len(names),):
        if value is None or array.shape != () or len(names) != 1:
            given = "is missing" if value is None else f"has shape {array.shape}"
            wanted = f"one value each for {', '.join(names)}" if names else "none"
            unknown = " Give NaN for what is unknown." if may_be_nan and names else ""
            raise PbknError(f"{what} {given}, but the filter takes {wanted}.{unknown}")
        array = array[None]
    if not math.isfinite(sum(array.tolist())):
        bad = np.isinf(array) if may_be_nan else ~np.isfinite(array)
        if bad.any():
            way_out = "Give NaN for what is unknown" if may_be_nan else "Give a finite value"
            raise PbknError(f"{what} is {array[bad][0]} for {names[bad.argmax()]!r}. {way_out}.")
    return array


def seconds(what: str, value: Any, meaning: str = "the seconds since the last row") -> float:
    try:
        if isinstance(value, _DURATIONS):
            value = np.timedelta64(value) / np.timedelta64(1, "s")
        if 0 <= (found := float(value)) < math.inf:
            return found
    except (TypeError, ValueError):
        pass
    raise PbknError(f"{what} is {value!r}. Give {meaning}: finite, and not negative.")


def table(what: str, value: Any, names: tuple[str, ...]) -> Floats:
    """Rows of one value for each name."""
    try:
        array = np.ascontiguousarray(_unmasked(value), dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise PbknError(
            f"{what} must be numbers, with a column each for {', '.join(names)}."
        ) from None
    if array.ndim != 2 or array.shape[1] != len(names):
        if array.shape != (0,):
            raise PbknError(
                f"{what} has shape {array.shape}, but must be (k, {len(names)}): a row for each, "
                f"with a column each for {', '.join(names)}."
            )
        array = array.reshape(0, len(names))
    return array if array.flags.writeable else array.copy()
