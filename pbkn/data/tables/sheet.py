"""A table's cells before any is interpreted, and where each came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbkn.common.errors import PbknError, warn

TEXT = np.dtypes.StringDType()
_ROWS_AT_ONCE = 500  # more rows of Python strings cost memory, and time in the garbage collector


@dataclass(frozen=True)
class Column:
    name: str
    cells: NDArray[Any]  # trimmed text, or numbers if the source has types
    source: str
    lines: NDArray[np.int64]
    unit: str  # what `lines` counts: "line" or "row"

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "T"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line(row)}, column {self.name!r}"

    def line(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def quote(self, row: int) -> str:
        text = str(self.cells[row])
        return repr(text if len(text) <= 40 else text[:40] + "...")

    def error(self, row: int, complaint: str) -> PbknError:
        return PbknError(f"{self.place(row)}: {self.quote(row)} {complaint}")

    def refuse(self, bad: NDArray[np.bool_], complaint: str) -> None:
        """Raise at the first bad row, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), complaint)

    def warn(self, row: int, complaint: str) -> None:
        warn(f"{self.place(row)}: {self.quote(row)} {complaint}")


@dataclass(frozen=True)
class Sheet:
    source: str
    header: Sequence[str]
    cells: dict[int, NDArray[Any]]  # by place in the header; only columns that may be needed
    lines: NDArray[np.int64]
    blank: NDArray[np.bool_]  # rows with nothing in any column
    unit: str = "row"
    delimiter: str | None = None
    guessed_encoding: str | None = None
    in_seconds: frozenset[int] = frozenset()  # the places of durations, whatever their headers say

    def column(self, index: int, rows: NDArray[np.bool_]) -> Column:
        cells = self.cells[index][rows]
        return Column(self.header[index], cells, self.source, self.lines[rows], self.unit)


def collect(
    source: str, header: list[str], kept: list[int], rows: Iterable[tuple[int, list[str]]]
) -> Sheet:
    """The columns `kept` of numbered rows. The header of a second, appended file is skipped."""
    trimmed = ((line, [cell.strip() for cell in row]) for line, row in rows)
    body = (entry for entry in trimmed if entry[1][: len(header)] != header)
    parts: dict[int, list[NDArray[Any]]] = {index: [np.array([], TEXT)] for index in kept}
    lines: list[int] = []
    blank: list[bool] = []
    while chunk := list(islice(body, _ROWS_AT_ONCE)):
        lines += [line for line, _ in chunk]
        blank += [not any(row) for _, row in chunk]
        for index, part in parts.items():
            part.append(np.array([row[index] for _, row in chunk], TEXT))
    cells = {index: np.concatenate(parts.pop(index)) for index in kept}
    return Sheet(source, header, cells, np.array(lines, np.int64), np.array(blank, bool))
