"""A table's latitude and longitude, offered as the columns east, north and up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbkn.common.packing import Floats
from pbkn.data.geodetic import LOCAL, Origin, is_fix, map_attrs
from pbkn.data.tables.naming import fold, geodetic_part
from pbkn.data.tables.numbers import read_numbers
from pbkn.data.tables.request import Request
from pbkn.data.tables.sheet import Sheet


class Derived(NamedTuple):
    axis: int  # in LOCAL
    places: tuple[int, ...]  # of latitude, longitude and perhaps altitude


def derived_columns(header: Sequence[str]) -> dict[str, Derived]:
    """``gps_lat`` and ``gps_lon`` give ``gps_east``; the only such pair gives ``east`` too."""
    found: dict[str, dict[int, int]] = {}
    for place, name in enumerate(header):
        if part := geodetic_part(name):
            found.setdefault(part[0], {}).setdefault(part[1], place)
    pairs = {prefix: parts for prefix, parts in found.items() if parts.keys() >= {0, 1}}
    if len(pairs) == 1:
        ((prefix, parts),) = pairs.items()
        pairs = dict.fromkeys([prefix, ""], found.get("", {}) | parts)
    taken = set(map(fold, header))
    return {
        prefix + LOCAL[axis]: Derived(axis, tuple(parts[k] for k in sorted(parts)))
        for prefix, parts in pairs.items()
        for axis in parts
        if prefix + LOCAL[axis] not in taken
    }


def with_derived(sheet: Sheet) -> tuple[Sheet, dict[int, Derived]]:
    """The sheet with those columns in its header, each showing the cells that it comes from."""
    derived = derived_columns(sheet.header)
    placed = dict(enumerate(derived.values(), start=len(sheet.header)))
    shown = {
        place: sheet.cells[column.places[(1, 0, 2)[column.axis]]]
        for place, column in placed.items()
    }
    return replace(sheet, header=[*sheet.header, *derived], cells=sheet.cells | shown), placed


def in_metres(
    sheet: Sheet, local: dict[str, Derived], rows: NDArray[np.bool_], request: Request
) -> tuple[dict[str, Floats], dict[str, Any], Floats | None]:
    """The derived columns that are read, the Dataset's attributes, and each fix's altitude."""
    fixes = {column.places: read_fixes(sheet, column.places, rows) for column in local.values()}
    origin = request.origin or next(filter(None, map(Origin.first_of, fixes.values())), None)
    if origin is None or not local:
        return {name: np.full(rows.sum(), np.nan) for name in local}, {}, None
    metres = {places: origin.to_local(held) for places, held in fixes.items()}
    values = {name: metres[column.places][:, column.axis] for name, column in local.items()}
    axis_of = {name: LOCAL[column.axis] for name, column in local.items()}
    first = next(iter(fixes.values()))
    levels = np.where(is_fix(first), np.nan_to_num(first[:, 2], nan=origin.altitude), np.nan)
    return values, map_attrs(origin, request.ss.states, axis_of), levels


def read_fixes(sheet: Sheet, places: tuple[int, ...], rows: NDArray[np.bool_]) -> Floats:
    """(row, 3): latitude, longitude and altitude."""
    columns = {str(place): sheet.column(place, rows) for place in places}
    values = list(read_numbers(columns, sheet.delimiter).values())
    for column, degrees, most in zip(columns.values(), values, (90, 360), strict=False):
        column.refuse(
            np.abs(degrees) > most,
            f"is beyond {most} degrees. Write decimal degrees, with the latitude and the "
            "longitude each in its own column.",
        )
    return np.column_stack([*values, np.full(rows.sum(), np.nan)][:3])
