"""Warnings about numbers that are valid, but hardly what the model expects."""

import re
from itertools import permutations

import numpy as np

from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.data.tables.naming import fold
from pbkn.data.tables.sheet import Column
from pbkn.data.values import LIKE_DEGREES, MOST_RADIANS, Indices

_STAND_INS = (-999.0, -9999.0, -99999.0, -999.9, -9999.9, 9999.0, 99999.0)
_LATE_ROWS = 20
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
            column.warn(
                row,
                "is read as a number, but lies far from all others. If it stands for a missing "
                "value, leave those cells empty.",
            )


def check_radians(column: Column, values: Floats) -> None:
    if (beyond := np.abs(values) > MOST_RADIANS).any():
        column.warn(int(beyond.argmax()), LIKE_DEGREES)


def check_one_clock(clock: Column, time: Floats, track: Indices, seen: Floats) -> None:
    if rows := restart(time, track, seen):
        above, row = rows
        warn(
            f"{clock.place(row)}: the time goes back from {clock.quote(above)} to "
            f"{clock.quote(row)} and runs on from there, as if the clock restarted. Sorting "
            "interleaves the two runs: if they are two recordings, give each its own track."
        )


def restart(time: Floats, track: Indices, seen: Floats) -> tuple[int, int] | None:
    """The rows between two runs of a track that are each in order, and that sorting interleaves.

    `seen` is (row, observation). Blocks of rows from different sensors belong together.
    """
    order = np.argsort(track, kind="stable")
    time = time[order]
    same = np.diff(track[order]) == 0
    back = same & (np.diff(time) < 0)
    if not back.any() or back.sum() > same.sum() / 4:  # of shuffled rows, half step back
        return None
    edges = np.r_[0, np.flatnonzero(back | ~same) + 1, len(time)]
    for start, turn, end in zip(edges, edges[1:], edges[2:], strict=False):
        before, after = time[start:turn], time[turn:end]
        passed = len(before) - np.searchsorted(before, after[0])
        # A row or two that came late go back only a little way.
        if not back[turn - 1] or min(len(before), len(after)) < 3:
            continue
        if passed < min(len(before) / 2, _LATE_ROWS):
            continue
        among = after[(after > before[0]) & (after < before[-1])]
        seen_before = ~np.isnan(seen[order[start:turn]]).all(0)
        seen_after = ~np.isnan(seen[order[turn:end]]).all(0)
        if len(np.setdiff1d(among, before)) > 1 and (seen_before & seen_after).any():
            return int(order[turn - 1]), int(order[turn])
    return None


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
            "like latitude and longitude, whose degrees differ in length. Unless your model works "
            "in degrees, read 'east' and 'north' instead, which pbkn derives from columns named "
            "latitude and longitude."
        )
