"""Rows that are not data: units under the header, and totals."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data.tables.labels import Labels
from pbkn.data.tables.naming import KEYS
from pbkn.data.tables.numbers import MISSING
from pbkn.data.tables.sheet import Column, Sheet

_SECONDS_PER = {
    1e-9: "ns|nsec|nanoseconds?",
    1e-6: "[uµμ]s|[uµμ]sec|microseconds?",
    1e-3: "ms|msec|milliseconds?",
    1.0: "s|secs?|seconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hrs?|hours?",
}
_SYMBOL = (
    r"[kcdmuµμn]?(?:m|g|s|v|a|t|n|w|pa|hz|rad|ah|wh|nm|bar)|(?:kilo|centi|milli)?met(?:er|re)s?|"
    r"deg(?:rees?)?|degc|radians?|°[cf]?|%|k|hpa|px|pixels?|ft|feet|in|kn|kts?|knots?|mph|kph|mps|"
    r"dps|rpm|dbm?|gauss|volts?|amps?|utc|" + "|".join(_SECONDS_PER.values())
)
_POWER = rf"(?:{_SYMBOL})(?:(?:\^|\*\*)?-?[1-3]|⁻?[¹²³])?"
_UNIT = re.compile(rf"[\[(](?![\d.,\s+-]+[\])]).*[\])]|(?:1/)?{_POWER}(?: ?[/*·. ] ?{_POWER})*")
_SUMMARY = re.compile(
    r"(?:.+ )?(?:(?:sub)?totals?|sum|average|avg|mean|summe|gesamt\w*|somme|totale|totaal|suma"
    r"|итого|合计|合計)\W*",
    re.IGNORECASE,
)


def seconds_per(unit: str) -> float | None:
    """The length of a unit of time such as ``ms`` or ``[min]``."""
    bare = unit.strip("[]() ").lower()
    return next((size for size, names in _SECONDS_PER.items() if re.fullmatch(names, bare)), None)


def seconds_in(name: str) -> float | None:
    """The unit of time that a header states, as ``t (ms)`` and ``stamp_ns`` do."""
    stated = re.search(r"[\[(]([^\[(]*)[\])]$|[_ /]([^_ /]+)$", name.strip())
    return seconds_per(stated[1] or stated[2] or "") if stated else None


def clock_unit(sheet: Sheet, place: int, units: Mapping[str, str]) -> float | None:
    """The seconds in the unit of a time column, if the table states it anywhere."""
    if place in sheet.in_seconds:
        return 1.0
    return seconds_per(units.get("time", "")) or seconds_in(sheet.header[place])


def data_rows(sheet: Sheet, places: Mapping[str, int]) -> tuple[NDArray[np.bool_], dict[str, str]]:
    """Which rows hold data, and the units that a row under the header gives the columns."""
    # With neither a time nor a track, an empty row is a step at which nothing was observed.
    rows = ~sheet.blank if places.keys() & KEYS else np.ones_like(sheet.blank)
    units = _units(sheet, places, int(rows.argmax())) if rows.any() else None
    if units is not None:
        rows[rows.argmax()] = False
    rows = _without_totals(sheet, places, rows)
    if not rows.any():
        raise PbknError(f"{sheet.source} has a header but no rows. Give a row for each time step.")
    return rows, units or {}


def _units(sheet: Sheet, places: Mapping[str, int], row: int) -> dict[str, str] | None:
    """Each column's unit, if `row` holds nothing else."""
    cells = {
        name: str(sheet.cells[place][row]).lower()
        for name, place in places.items()
        if name not in ("track", "sequence")
    }
    stated = {name: cell for name, cell in cells.items() if cell not in MISSING}
    keys = [str(sheet.cells[places[name]][row]) for name in KEYS if name in places]
    if not stated:  # dashes, for columns that have no unit
        return {} if keys and not any(key.strip("-") for key in keys) else None
    # Beside a known unit, any text without a digit is one too: "count", "hh:mm:ss".
    known = [bool(_UNIT.fullmatch(cell)) for cell in stated.values()]
    wordy = [not re.search(r"\d|^[+-]?inf|^true|^false", cell) for cell in stated.values()]
    return stated if any(known) and all(np.logical_or(known, wordy)) else None


def _without_totals(
    sheet: Sheet, places: Mapping[str, int], rows: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """`rows` less those whose track or time is a word such as Total, on that row alone."""
    for name in KEYS:
        if name not in places or not (column := sheet.column(places[name], rows)).is_text:
            continue
        counts = Counter(column.cells.tolist())
        lone = (text for text, count in counts.items() if count == 1 and not text[-1:].isdigit())
        words = [text for text in lone if _SUMMARY.fullmatch(text)]
        if words and len(words) < len(counts):
            total = np.array([text in words for text in column.cells.tolist()])
            column.warn(
                int(total.argmax()),
                f"is taken for a summary of other rows, and left out ({len(words):,} in all). "
                "If it is data, rename it.",
            )
            rows = rows.copy()
            rows[np.flatnonzero(rows)[total]] = False
    return rows


def check_last_is_no_sum(measured: list[tuple[Column, Floats]], labels: Labels) -> None:
    """A total under any other name shows in its numbers."""
    filled = [(column, values) for column, values in measured if np.isfinite(values[-1])]
    for _, values in filled:
        above = values[:-1][np.isfinite(values[:-1])]
        if np.count_nonzero(above) < 3 or not np.isclose(above.sum(), values[-1], 1e-9, 0):
            return
    if not any(values[-1] for _, values in filled):
        return
    column, track = filled[0][0], labels.track_of_row
    last = len(track) - 1
    complaint = "is the sum of the rows above it. If this row is a total, delete it."
    if np.count_nonzero(track == track[last]) == 1:
        raise column.error(last, complaint)
    column.warn(last, complaint)
