"""Which track and which recording each row belongs to."""

import unicodedata
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pbkn.common.errors import warn
from pbkn.data.tables.sheet import TEXT, Column
from pbkn.data.values import Indices

# Marks without width, and the hyphens that look like the plain one.
_INVISIBLE = str.maketrans("\u2010\u2011", "--", "\xad\u200b\u200e\u200f\u2060\ufeff")


class Labels(NamedTuple):
    """Tracks are numbered in the order in which they first appear."""

    track_of_row: Indices
    names: NDArray[Any]  # (track,)
    groups: NDArray[Any] | None  # (track,)


def as_typed(column: Column) -> NDArray[Any]:
    """A column as text. Whole numbers lose the '.0' that a DataFrame gave them."""
    if column.is_text or column.cells.dtype.kind != "f":
        return column.cells.astype(TEXT, copy=False)
    text = (str(value).removesuffix(".0") for value in column.cells.tolist())
    return np.array(["" if cell == "nan" else cell for cell in text], TEXT)


def read_labels(
    track: Column | None, sequence: Column | None, rows: int, guessed_encoding: str | None
) -> Labels:
    """A track's name counts within its recording, as where each video numbers its tracks anew."""
    column = track or sequence
    if column is None:
        return Labels(np.zeros(rows, np.intp), np.array(["0"]), None)
    codes, names = _factorized(column, guessed_encoding)
    if track is None or sequence is None:
        return Labels(codes, names, None if sequence is None else names)
    group_codes, groups = _factorized(sequence, guessed_encoding)
    codes, pairs = pd.factorize(group_codes * len(names) + codes)
    shared = len(pairs) > len(names)
    names, groups = names[pairs % len(names)], groups[pairs // len(names)]
    return Labels(codes, groups + "/" + names if shared else names, groups)


def _factorized(column: Column, guessed_encoding: str | None) -> tuple[Indices, NDArray[np.str_]]:
    if column.cells.dtype.kind == "f":
        column.refuse(
            np.abs(column.cells) >= 2**53,
            "is too long for a float, so different names may have become one. Read this column "
            "as text or as whole numbers (dtype 'Int64').",
        )
    codes, found = pd.factorize(as_typed(column).astype(object))
    # An accent is one character or two, depending on the system that saved it.
    composed = [unicodedata.normalize("NFC", name) for name in found]
    plain = [" ".join(name.translate(_INVISIBLE).split()) for name in composed]
    spellings = Counter(plain)
    merged = [p if spellings[p] > 1 or not p else c for p, c in zip(plain, composed, strict=True)]
    same, found = pd.factorize(np.array(merged, object))
    codes = same[codes]
    number = {name: code for code, name in enumerate(found.tolist())}

    def row_of(name: str) -> int:
        return int((codes == number[name]).argmax())

    if "" in number:
        raise column.error(row_of(""), "is no name. Fill in this column on every row.")
    for name in number:
        if name.startswith("#") and name[1:] in number:
            raise column.error(
                row_of(name),
                f"may be a name, or a row of {name[1:]!r} made into a comment. Delete the line, "
                "or put a space after the #, or choose another name.",
            )
    foreign = next((name for name in number if not name.isascii()), None)
    if guessed_encoding and foreign:
        warn(
            f"{column.place(row_of(foreign))}: the file is not UTF-8, and read as "
            f"{guessed_encoding} this name is {foreign!r}. If that is wrong, save it as UTF-8."
        )
    return codes, np.array(list(number))
