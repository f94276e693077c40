"""Excel workbooks: the one worksheet that holds the table."""

import io
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pbkn.common.errors import PbknError, import_extra
from pbkn.data.tables.delimited import PREAMBLE
from pbkn.data.tables.frames import as_text
from pbkn.data.tables.naming import Naming, listing
from pbkn.data.tables.sheet import Sheet, collect


def read_excel(source: str, content: bytes, naming: Naming) -> Sheet:
    openpyxl = import_extra("openpyxl", "excel", f"Reading the Excel file {source}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        results, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        for page in (*results.worksheets, *formulas.worksheets):
            page.reset_dimensions()  # some programs state too few rows
        headers = {page.title: _header(page, naming) for page in results.worksheets}
        tables = [title for title, (_, names) in headers.items() if naming.has_observation(names)]
        if len(tables) > 1:
            raise PbknError(
                f"{source} has a table on each of the sheets {listing(tables)}. Keep one, or "
                "join them on one sheet with a 'track' column."
            )
        title = tables[0] if tables else next(iter(headers))
        line, names = headers[title]
        kept = naming.kept(names)
        rows = _rows(source, results[title], formulas[title], line, names, kept)
        return collect(source, names, kept, rows)


def _header(page: Any, naming: Naming) -> tuple[int, list[str]]:
    """The first row that names the most known columns; failing that, the most columns."""

    def merit(entry: tuple[int, list[str]]) -> tuple[int, int]:
        names = entry[1]
        known = len(naming.kept(names)) if naming.has_observation(names) else 0
        return known, sum(map(bool, names))

    rows = ([as_text(value) for value in row] for row in islice(page.values, PREAMBLE))
    return max(enumerate(rows, start=1), key=merit, default=(0, []))


def _rows(
    source: str, results: Any, formulas: Any, header: int, names: list[str], kept: list[int]
) -> Iterator[tuple[int, list[str]]]:
    rows = enumerate(zip(results.rows, formulas.values, strict=True), start=1)
    held = []  # empty rows wait, since formatting alone makes them below a table
    for line, (cells, typed) in islice(rows, header, None):
        for index in kept:
            unset = index < len(cells) and cells[index].value is None
            if unset and cells[index].data_type == "n" and typed[index] is not None:
                raise PbknError(
                    f"{source}, row {line}, column {names[index]!r}: the formula has no stored "
                    "result. Open the workbook in a spreadsheet program and save it again."
                )
        row = [as_text(cell.value) for cell in cells] + [""] * (len(names) - len(cells))
        held.append((line, row))
        if any(row):
            yield from held
            held.clear()
