"""Checks of what a tracker is given. Every step runs them, so the usual case is quick."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.common.outline import Names, Outline
from pbkn.common.packing import Floats, Integers
from pbkn.common.readings import LENGTH_TOLERANCE, known_variance, not_unit

_FLOAT = np.dtype(np.float64)
_DURATIONS = (np.timedelta64, timedelta)


def _unmasked(value: Any) -> Any:
    is_masked = isinstance(value, np.ma.MaskedArray)
    return np.ma.filled(value.astype(np.float64), np.nan) if is_masked else value


def vector(what: str, value: Any, names: Names, may_be_nan: bool) -> Floats:
    is_plain = type(value) is np.ndarray and value.shape == (len(names),) and value.dtype is _FLOAT
    array = value if is_plain else _any_vector(what, value, names, may_be_nan)
    values = array.tolist()
    if not math.isfinite(sum(values)) and (
        not may_be_nan or math.inf in values or -math.inf in values
    ):
        bad = np.isinf(array) if may_be_nan else ~np.isfinite(array)
        if bad.any():
            way_out = "Give NaN for what is unknown" if may_be_nan else "Give a finite value"
            raise PbknError(f"{what} is {array[bad][0]} for {names[bad.argmax()]!r}. {way_out}.")
    return array


def _any_vector(what: str, value: Any, names: Names, may_be_nan: bool) -> Floats:
    try:
        array = np.asarray(_unmasked(value), dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise PbknError(f"{what} must be numbers, one each for {', '.join(names)}.") from None
    if array.shape == (len(names), 1):  # a column, as filterpy has them
        array = array[:, 0]
    if array.shape != (len(names),):
        if value is None or array.shape != () or len(names) != 1:
            given = "is missing" if value is None else f"has shape {array.shape}"
            wanted = f"one value each for {', '.join(names)}" if names else "none"
            unknown = " Give NaN for what is unknown." if may_be_nan and names else ""
            raise PbknError(f"{what} {given}, but the filter takes {wanted}.{unknown}")
        array = array[None]
    return array


def seconds(what: str, value: Any, meaning: str = "the seconds since the last row") -> float:
    if isinstance(value, float) and 0 <= value < math.inf:
        return value
    try:
        if isinstance(value, _DURATIONS):
            value = np.timedelta64(value) / np.timedelta64(1, "s")
        if 0 <= (found := float(value)) < math.inf:
            return found
    except (TypeError, ValueError, OverflowError):
        pass
    raise PbknError(f"{what} is {value!r}. Give {meaning}: finite, and not negative.")


@dataclass(frozen=True)
class RowTable:
    """Checks rows of one value for each name, as `vector` checks one."""

    ids: Integers | None = None  # of the tracks that they belong to
    count: int | None = None
    may_share: bool = False  # one row may stand for all
    may_be_infinite: bool = False

    def __call__(self, what: str, value: Any, names: Names, may_be_nan: bool) -> Floats:
        count = self.count if self.ids is None else len(self.ids)
        try:
            array = np.array(_unmasked(value), dtype=np.float64, order="C")
        except (TypeError, ValueError, RuntimeError):
            raise PbknError(
                f"{what} must be numbers, with a column each for {', '.join(names)}."
            ) from None
        shape, is_shared = array.shape, self.may_share and array.size == len(names)
        if value is not None and array.ndim < 2 and (is_shared or len(names) == 1 or shape == (0,)):
            array = array.reshape(1 if is_shared else array.size, len(names))
        if array.shape[1:] != (len(names),) or not (is_shared or count in (None, len(array))):
            raise PbknError(
                f"{what} {'is missing' if value is None else f'has shape {shape}'}, but must be "
                f"({'k' if count is None else count}, {len(names)}): a row for each"
                f"{'' if self.ids is None else ' track'}, with a column each for "
                f"{', '.join(names)}."
            )
        bad = np.isinf(array) if may_be_nan else ~np.isfinite(array)
        if bad.any() and not self.may_be_infinite:
            row = int(bad.any(axis=1).argmax())
            vector(what if is_shared else self.naming(what, row), array[row], names, may_be_nan)
        return array

    def naming(self, what: str, row: int) -> str:
        return f"Row {row} of {what}" if self.ids is None else f"{what} of track {self.ids[row]}"


Check = Callable[[str, Any, Names, bool], Floats]


def unit_quaternions(
    outline: Outline, what: str, values: Floats, names: Names, table: RowTable | None = None
) -> Floats:
    for parts in outline.rotations_among(names):
        values, length = values.copy(), np.linalg.norm(values[..., parts], axis=-1, keepdims=True)
        if (bad := np.abs(length - 1) > LENGTH_TOLERANCE).any():
            where = what if table is None else table.naming(what, int(bad.argmax()))
            raise not_unit(where, [names[i] for i in parts], length[bad][0])
        values[..., parts] /= length
    return values


def _by_channel(outline: Outline, what: str, value: Any, check: Check) -> Floats:
    """A value for each observation. Those that no data has may be left out."""
    names = outline.observations
    if not outline.virtual:
        return check(what, value, names, True)
    with suppress(ValueError):  # `check` refuses a ragged one
        names = names if np.shape(value)[-1:] == (len(names),) else names[: -outline.virtual]
    given = check(what, value, names, True)
    whole = np.full((*given.shape[:-1], len(outline.observations)), math.nan)
    whole[..., : len(names)] = given
    return whole


def observations(outline: Outline, what: str, value: Any, check: Check) -> Floats:
    table = check if isinstance(check, RowTable) else None
    found = _by_channel(outline, what, value, check)
    return unit_quaternions(outline, what, found, outline.observations, table)


def variances(outline: Outline, value: Any, table: RowTable | None = None) -> Floats | float:
    """NaN where they are unknown. A filter that was fitted without any ignores them."""
    if value is None or not outline.reads_variance:
        return math.nan
    check = _any_vector if table is None else replace(table, may_be_infinite=True)
    return known_variance(_by_channel(outline, "variance", value, check))


def candidates(outline: Outline, value: Any, context: Any, variance: Any) -> tuple[Floats, Floats]:
    """Them; and their context beside their variances, in one row if all have the same."""
    found = observations(outline, "candidates", value, RowTable(may_be_infinite=True))
    table, size = RowTable(count=len(found), may_share=True), len(outline.context)
    tails = np.full((len(found), outline.row.size - outline.row.slices["context"].start), math.nan)
    if size and context is not None:
        tails[:, :size] = table("context", context, outline.context, True)
    tails[:, size:] = variances(outline, variance, table)
    return found, tails[:1] if tails[1:].tobytes() == tails[:-1].tobytes() else tails
