"""Dates as Unix time."""

import re
import warnings

import numpy as np
import pandas as pd

from pbkn.common.packing import Floats
from pbkn.data.tables.sheet import Column

_YEAR_LAST = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4})\b,?(.*)")
_YEAR_FIRST = re.compile(r"\d{4}([./-])\d{1,2}\1\d{1,2}(?!\d)|\d{8}T")
_MONTH_NAME = re.compile(
    r"(\d{1,2}[ .-]*[a-z]{3,9}|[a-z]{3,9}\.? +\d{1,2}\b).*\b\d{4}\b", flags=re.IGNORECASE
)
_ZONE = re.compile(r"[T:]\d+(\.\d+)? ?([AP]M)? ?(Z|UTC|GMT|[+-]\d\d?(:?\d\d)?)$", re.IGNORECASE)
# Clocks are written 12-00-01 where a colon is not allowed. Parsers take the dashes for a zone.
_FILE_NAME_CLOCK = re.compile(
    r"(?:(?<=\d{4})|(?<=[./-]\d\d)|(?<=[./-]\d))(?:[T_-]|,? +)(\d\d?)([._-])(\d\d)\2(\d\d)"
    r"(?=$|[.,]\d|Z|\+| |-\d\d:\d\d$)"
)
_DASHED_CLOCK = re.compile(r"\d(?:T|_|,? +)\d\d?(?:-\d|[._]\d\d(?!\d))|:\d\d-\d{3}$")
_WAY_OUT = "Write seconds, or dates as 2024-01-31 12:00:00, with or without a zone such as +01:00."


def from_dates(column: Column) -> Floats:
    """Dates without a zone are taken as UTC."""
    # dateutil reads UTC+2 with the opposite sign, and knows no decimal comma.
    cells = [re.sub(r"(?:UTC|GMT)(?=[+-])", "", text) for text in column.cells.tolist()]
    cells = [re.sub(r"(?<=:\d\d),(?=\d)", ".", text) for text in cells]
    cells = [_FILE_NAME_CLOCK.sub(r" \1:\3:\4", text) for text in _with_year_first(column, cells)]
    for row, text in enumerate(cells):
        if _DASHED_CLOCK.search(text):
            raise column.error(row, f"has a time of day that can be read in two ways. {_WAY_OUT}")
        if not (_YEAR_FIRST.match(text) or _MONTH_NAME.search(text)):
            raise column.error(row, f"is not a date with a year of four digits. {_WAY_OUT}")
    zoned = np.array([bool(_ZONE.search(text)) for text in cells])
    if zoned.any() and not zoned.all():
        row = int((zoned != zoned[0]).argmax())
        raise column.error(
            row,
            f"has {'a' if zoned[row] else 'no'} time zone, unlike {column.quote(0)} on "
            f"{column.line(0)}. Give every row an offset such as +01:00, or none.",
        )
    seconds = _parsed(cells, "ISO8601")
    if len(others := np.flatnonzero(np.isnan(seconds))):
        seconds[others] = _parsed([cells[row] for row in others], "mixed")
    column.refuse(np.isnan(seconds), f"is not a valid date. {_WAY_OUT}")
    return seconds


def _parsed(cells: list[str], style: str) -> Floats:
    """NaN for what is not a date, and for a zone such as CST, which has several meanings."""
    named_zone = re.compile(r":\d\d\S* ?(?:[AP]M )?(?!UTC|GMT)[A-Z]{3,5}\b")
    known = [None if style == "mixed" and named_zone.search(text) else text for text in cells]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(known, format=style, utc=True, errors="coerce")
    spans = dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")
    whole, part = np.divmod(np.where(dates.isna(), 0, spans), np.timedelta64(1, "s"))
    return np.where(dates.isna(), np.nan, whole + part / np.timedelta64(1, "s"))


def _with_year_first(column: Column, cells: list[str]) -> list[str]:
    """Rewrite dates such as 31/01/2024, once the column has shown which part is the day."""
    found = {row: match for row, text in enumerate(cells) if (match := _YEAR_LAST.fullmatch(text))}
    if not found:
        return cells
    pairs = {(int(match[1]), int(match[3])) for match in found.values()}
    day_first = any(a > 12 for a, _ in pairs) or all(match[2] == "." for match in found.values())
    if not day_first and all(b <= 12 for _, b in pairs):
        row = next((row for row, match in found.items() if int(match[1]) != int(match[3])), None)
        if row is not None and (len(pairs) > 1 or len(found) < len(cells)):
            raise column.error(row, f"may have the day or the month first. {_WAY_OUT}")
        if row is not None:
            column.warn(
                row,
                "is read with the month first. All rows share this date, so the steps between "
                "them are right either way.",
            )
    for row, match in found.items():
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        if int(month) > 12:
            raise column.error(row, f"has no month {month}: the order varies. {_WAY_OUT}")
        cells[row] = f"{match[4]}-{month:0>2}-{day:0>2}{match[5]}"
    return cells
