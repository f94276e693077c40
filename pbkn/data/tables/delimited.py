"""CSV and its relatives: the delimiter, the header, and rows of the header's width."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from pbkn.common.errors import PbknError
from pbkn.data.tables.decoding import decoded
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.sheet import Sheet, collect

PREAMBLE = 1000  # the most lines above a header
_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r" *(#+|%+|//) *")
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,eE+-]*")


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def read_delimited(source: str, content: bytes, naming: Naming) -> Sheet:
    whole, code_page = decoded(source, content)
    text = io.StringIO(whole, newline=None)
    header = _find_header(source, list(islice(text, PREAMBLE)), naming)
    text.seek(0)
    kept = naming.kept(header.names)
    # Without observations this may not be a table at all: the message then lists its columns.
    readable = naming.has_observation(header.names)
    rows = _rows(source, islice(text, header.line, None), header) if readable else ()
    sheet = collect(source, header.names, kept, rows)
    return replace(sheet, unit="line", delimiter=header.delimiter, guessed_encoding=code_page)


def names_observations(lines: list[str], naming: Naming) -> bool:
    """Whether one of a file's first lines is a header with an observation's column."""
    bare = (line[found.end() :] if (found := _COMMENT.match(line)) else line for line in lines)
    cells = (cell for line in bare for mark in _DELIMITERS for cell in _cells(line, mark))
    return naming.has_observation(cells)


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:  # padding after a closing quote is harmless, but a strict reader refuses it
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _cells(line: str, delimiter: str) -> list[str]:
    """One line's cells, without the empty ones at its end."""
    try:
        cells = [cell.strip() for cell in next(_split([line], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(source: str, lines: list[str], naming: Naming) -> _Header:
    """The line above the data that, at some delimiter, names the most known columns."""
    best, most = None, (0, False, False)
    fallback = _Header(0, ",", [])
    for number, line in enumerate(lines, start=1):
        comment = _COMMENT.match(line)  # NumPy's savetxt writes its header as a comment
        bare = line[comment.end() :] if comment else line
        splits = [_Header(number, mark, _cells(bare, mark)) for mark in _DELIMITERS]
        if best and not comment and _is_data(line, best):
            break
        for split in splits:
            if naming.has_observation(split.names):
                known = [split.names[index] for index in naming.kept(split.names)]
                # A name with a delimiter inside is several names, split at the wrong one.
                whole = sum(not re.search(r"[,;\t|]", name) for name in known)
                merit = (whole, not comment, len(split.names) > 1)
                if not best or merit > most or (merit == most and number > best.line):
                    best, most = split, merit
        widest = max(splits[:-1], key=lambda split: len(split.names))
        if widest.names == [line.strip()] and not fallback.names:
            widest = splits[-1]
        if not comment and (not fallback.names or _is_better_guess(widest, fallback)):
            fallback = widest
    if not (best or fallback.names):
        raise PbknError(f"{source} is empty. Give a header, and a row for each time step.")
    return best or fallback


def _is_data(line: str, header: _Header) -> bool:
    cells = _cells(line, header.delimiter)
    width = len(cells) if header.delimiter == " " else line.count(header.delimiter) + 1
    fits = len(cells) <= len(header.names) <= width
    return fits and any(map(_NUMBER.fullmatch, cells))


def _is_better_guess(split: _Header, guess: _Header) -> bool:
    wider = len(split.names) > (1 if guess.delimiter == " " else len(guess.names))
    return wider and not any(map(_NUMBER.fullmatch, split.names))


def _rows(source: str, lines: Iterable[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts. Comments and empty lines are left out."""
    reader = _split((line.strip("\ufeff\x1a") for line in lines), header.delimiter)
    width, line = len(header.names), header.line + 1
    gap, started = 0, False  # the first empty line among the rows, and whether any row has come
    try:
        for row in reader:
            if header.line + reader.line_num > line and _swallows_rows(row, header):
                raise csv.Error("one cell would hold the rows below it")
            fits = len(row) == width or (len(row) > width and not "".join(row[width:]).strip())
            if fits and not (row[0].startswith("# ") or row[0] == "#"):
                if gap and width == 1:
                    raise PbknError(
                        f"{source}, line {gap}, column {header.names[0]!r}: an empty line may be "
                        "a missing value or nothing at all. Write NaN there, or delete the line."
                    )
                started = True
                yield line, row
            elif not "".join(row).strip():
                gap = gap or line * started
            elif not _COMMENT.match(row[0]):
                raise _misfit(source, line, row, header)
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise PbknError(
            f"{source}, line {line}: the quotation marks do not pair up ({error}). Close the "
            "quoted cell, and double any quotation mark inside it."
        ) from error


def _swallows_rows(row: list[str], header: _Header) -> bool:
    """Two stray quotation marks make valid CSV, in which all between them is one cell."""
    return any(_is_data(line, header) for cell in row for line in cell.split("\n")[1:])


def _misfit(source: str, line: int, row: list[str], header: _Header) -> PbknError:
    names = header.names
    if len(row) < len(names):
        cause = (
            f"nothing is left for the column {names[len(row)]!r}. Complete the line, with NaN "
            "for what is missing, or delete it if it is cut short or not data."
        )
    else:
        cause = (
            f"some lie beyond the last column, {names[-1]!r}. Name every column, and put quotes "
            f"around a cell that holds {header.delimiter!r}, such as a date or a decimal number."
        )
    return PbknError(
        f"{source}, line {line}: the header on line {header.line} has {len(names)} cells and "
        f"this line {len(row)}, so {cause}"
    )
