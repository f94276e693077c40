"""A time column as seconds: from numbers, clock readings or dates."""

import re

import numpy as np
import pandas as pd

from pbkn.common.packing import Floats
from pbkn.data.tables import numbers
from pbkn.data.tables.dates import from_dates
from pbkn.data.tables.sheet import Column

_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
UNIX_SECONDS = (6e8, 4e9)  # the years 1989 to 2096, in seconds
_LONGEST = 1e11  # three thousand years
_CLOCK = re.compile(r"(?:(\d+):)?(\d{1,2}):([0-5]\d(?:[.,]\d+)?) ?([ap]m)?", re.IGNORECASE)
_NO_TIME = "is no time. Every row needs one: fill it in, or delete the row."


def is_numeric(column: Column) -> bool:
    """Judged by most of the first cells, so that a message blames the odd one."""
    if not column.is_text:
        return True
    known = [text for text in column.cells[:20].tolist() if text.lower() not in numbers.MISSING]
    return 2 * sum(numbers.parse(text) is not None for text in known) >= len(known)


def from_numbers(column: Column, values: Floats, stated: float | None) -> Floats:
    """`stated` is the unit in seconds. Without one, Unix time in a finer unit shows by its size."""
    column.refuse(~np.isfinite(values), _NO_TIME)
    if stated and np.abs(values).max() * stated < _LONGEST:
        return in_seconds(values, stated)
    if _may_be_digits_of_dates(values) or _may_be_spreadsheet_days(values):
        raise column.error(
            0,
            "may be seconds, or a date stored as a number. Write dates as 2024-01-31 12:00:00, "
            "or count the seconds from 0.",
        )
    low, high = values.min(), values.max()
    if max(-low, high) < _LONGEST:
        return values
    for unit, per_second in () if stated else _UNITS.items():
        if UNIX_SECONDS[0] < low / per_second and high / per_second < UNIX_SECONDS[1]:
            first = pd.Timestamp(values[0] / per_second, unit="s")
            column.warn(
                0,
                f"is read as Unix time in {unit}, {first:%Y-%m-%d %H:%M} UTC. If it is not, "
                "convert the column to seconds.",
            )
            return values / per_second
    raise column.error(
        int(np.abs(values).argmax()),
        "is too large for seconds, and the column is not Unix time in one unit. Convert it to "
        "seconds, or write dates as 2024-01-31 12:00:00.",
    )


def in_seconds(values: Floats, unit: float) -> Floats:
    """1e-9 is not exact as a float, so a fraction of a second is divided out."""
    return values * unit if unit >= 1 else values / round(1 / unit)


def _may_be_digits_of_dates(values: Floats) -> bool:
    if values.min() < 1970_00_00 or values.max() > 2100_00_00 or (values % 1).any():
        return False
    days = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    return bool(days.notna().all())


def _may_be_spreadsheet_days(values: Floats) -> bool:
    """Days since 1900, for the years 2000 to 2050: as seconds, their steps would be tiny."""
    if values.min() < 36_526 or values.max() > 55_000:
        return False
    tiny_steps = (np.diff(np.unique(values)) < 9e-4).any()
    whole_seconds = np.allclose(values * 86_400, np.round(values * 86_400), rtol=0, atol=0.01)
    return bool(tiny_steps and (np.ptp(values) < 1 or whole_seconds))


def from_text(column: Column) -> Floats:
    cells = column.cells.tolist()
    column.refuse(np.array([text.lower() in numbers.MISSING for text in cells]), _NO_TIME)
    return _from_clock(column) if _CLOCK.fullmatch(cells[0]) else from_dates(column)


def _from_clock(column: Column) -> Floats:
    seconds = np.empty(len(column.cells))
    period = 86_400
    for row, text in enumerate(column.cells.tolist()):
        match = _CLOCK.fullmatch(text)
        if not match:
            raise column.error(row, f"is not a clock time, as {column.quote(0)} above it is.")
        hours, minutes, rest, half = match.groups()
        if hours is None:
            if rest.isdigit() or half:
                raise column.error(
                    row, "may be hours and minutes, or minutes and seconds. Write all three."
                )
            period = 3600
        hour = int(hours or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hours or 0)
        seconds[row] = 3600 * hour + 60 * int(minutes) + float(rest.replace(",", "."))
    # Sorting would put the rows from after midnight first, with most of a day before the rest.
    ordered = np.sort(seconds)
    back = np.diff(seconds, prepend=seconds[0]) < -period / 2
    if ordered[-1] < period and np.diff(ordered).max(initial=0) > period / 2:
        column.refuse(
            back, "may lie before the row above it, or after the clock went round. Add the date."
        )
    return seconds
