"""Warnings about numbers that are valid, but hardly what the model expects."""

import math
import re
from itertools import permutations

import numpy as np

from pbkn.common.errors import warn
from pbkn.data.tables.naming import fold
from pbkn.data.tables.sheet import Column
from pbkn.data.values import Floats

_STAND_INS = (-999.0, -9999.0, -99999.0, -999.9, -9999.9, 9999.0, 99999.0)
_GEOGRAPHIC = re.compile(r"(^|_)(lat|latitude|lon|lng|longitude)($|[^a-z])")


def without_infinities(column: Column, values: Floats) -> Floats:
    infinite = np.isinf(values)
    if infinite.any():
        warn(
            f"{column.place(int(infinite.argmax()))}: infinite values are treated as missing "
            f"({infinite.sum():,} in this column)."
        )
    return np.where(infinite, np.nan, values)


def check_stand_ins(column: Column, values: Floats) -> None:
    suspect = np.isin(values, _STAND_INS)
    others = values[~suspect & ~np.isnan(values)]
    if suspect.any() and len(others):
        row = int(suspect.argmax())
        if np.abs(others - values[row]).min() > max(np.ptp(others), abs(values[row]) / 2):
            warn(
                f"{column.place(row)}: {column.quote(row)} is read as a number, but lies far from "
                "all others. If it stands for a missing value, leave those cells empty."
            )


def check_radians(column: Column, values: Floats) -> None:
    beyond = np.abs(values) > 1.25 * math.tau  # room for noise on a heading from 0 to 2π
    if beyond.any():
        row = int(beyond.argmax())
        warn(
            f"{column.place(row)}: {column.quote(row)} looks like degrees, but angles are read "
            "as radians. Multiply degrees by π/180; radians beyond a full turn are fine."
        )


def check_not_geographic(observed: list[tuple[Column, Floats]]) -> None:
    """Judge by the columns' names, or by a pair that creeps along far from zero.

    The values are in the order of the steps.
    """
    named, creeping = [], []
    for column, values in observed:
        known = values[~np.isnan(values)]
        if not len(known) or np.abs(known).max() > 360:
            continue
        if _GEOGRAPHIC.search(fold(column.name)):
            named.append(column)
        moves = np.abs(np.diff(known))
        # A thousandth of a degree is a hundred metres, and a thousandth of a metre is below noise.
        if moves.any() and np.median(moves[moves > 0]) < 1e-3 and np.ptp(known) < 5:
            creeping.append((column, abs(float(np.median(known)))))
    pairs = ([a, b] for (a, y), (b, x) in permutations(creeping, 2) if y <= 90 and x + y > 10)
    if suspects := named if len(named) > 1 else next(pairs, None):
        warn(
            f"{suspects[0].source}: the columns {suspects[0].name!r} and {suspects[1].name!r} look "
            "like latitude and longitude, whose degrees differ in length. Project them to metres "
            "(UTM, or east and north of a fixed point), unless your model works in degrees."
        )
