"""Text cells as numbers: missing values, decimal marks and thousands separators."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pbkn.common.packing import Floats
from pbkn.data.tables.sheet import Column

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan"}
    | {"+nan", "-nan", "nan(ind)", "-nan(ind)", "-1.#ind", "1.#qnan", "nat", "null", "\\n"}
    | {"none", "nil", "missing"}
)
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(MISSING, math.nan)
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|inf|infinity)")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<gap>[., '’\xa0\u2009\u202f])\d{3}(?:(?P=gap)\d{3})*"
    r"(?:(?!(?P=gap))(?P<mark>[.,])\d*)?"
)
_EITHER_WAY = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


class _Parsed(NamedTuple):
    """A column's values; and for each decimal mark, the first row that has it."""

    values: Floats
    proven: dict[str, int]
    doubtful: dict[str, int]  # as in 1,234, where the mark may separate thousands instead


def parse(text: str) -> tuple[float, str] | None:
    """A cell's value and the decimal mark that it implies, or None if it is not a number."""
    text = text.lower().replace("−", "-")
    if text in _WORDS:
        return _WORDS[text], ""
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", ".")), "," if "," in text else "." if "." in text else ""
    if match := _GROUPED.fullmatch(text):
        mark = match["mark"] or _OTHER.get(match["gap"], "")
        return float(text.replace(match["gap"], "").replace(",", ".")), mark
    return None


def read_numbers(columns: dict[str, Column], delimiter: str | None) -> dict[str, Floats]:
    """All of a table's numeric columns at once, since one may settle another's decimal mark."""
    commas = any(_holds(column, ",") for column in columns.values())
    by_column = {key: _read(column, commas) for key, column in columns.items()}
    proven = {mark for parsed in by_column.values() for mark in parsed.proven}
    usual = proven or {"," if commas and delimiter == ";" else "."}
    for key, parsed in by_column.items():
        column = columns[key]
        if len(parsed.proven) > 1:
            first, second = sorted(parsed.proven.values())
            raise column.error(
                second,
                f"has another decimal mark than {column.quote(first)} on {column.line(first)}. "
                "Use either points or commas throughout.",
            )
        for mark, row in parsed.doubtful.items():
            if commas and {mark} != (set(parsed.proven) or usual):
                whole = column.cells[row].replace(mark, "")
                raise column.error(
                    row,
                    f"may mean {parsed.values[row]:g} or {whole}. Save the numbers with decimal "
                    "points and without thousands separators.",
                )
    return {key: parsed.values for key, parsed in by_column.items()}


def _holds(column: Column, character: str) -> bool:
    return column.is_text and bool((np.strings.find(column.cells, character) >= 0).any())


def _read(column: Column, commas: bool) -> _Parsed:
    if not column.is_text:
        return _Parsed(column.cells.astype(np.float64), {}, {})
    if not commas and not _holds(column, "_"):  # Python would read 1_2 as twelve
        with suppress(ValueError):
            return _Parsed(np.where(column.cells == "", "nan", column.cells).astype(float), {}, {})
    parsed = _Parsed(np.empty(len(column.cells)), {}, {})
    cells = column.cells.tolist()
    if commas and (gap := _thousands_separator(cells)):
        cells = [text.replace(gap, "") if _EITHER_WAY.fullmatch(text) else text for text in cells]
    for row, text in enumerate(cells):
        if (cell := parse(text)) is None:
            raise column.error(
                row,
                "is not a number. Write the number alone, without a unit, or leave the cell "
                "empty if it is missing.",
            )
        parsed.values[row], mark = cell
        if mark and mark not in parsed.proven:
            marks = parsed.doubtful if _EITHER_WAY.fullmatch(text) else parsed.proven
            marks.setdefault(mark, row)
    return parsed


def _thousands_separator(cells: list[str]) -> str | None:
    """The one that a cell such as 1,234.5 shows the column to have."""
    both = (_GROUPED.fullmatch(text) for text in cells if "," in text and "." in text)
    return next((match["gap"] for match in both if match), None)
