"""A plain table as one sensor's stream."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pbkn.common.errors import PbknError
from pbkn.common.files import PathLike
from pbkn.data.geodetic import Origin, origin_attrs
from pbkn.data.logs import fields, trajectories
from pbkn.data.logs.log import Log
from pbkn.data.tables import geographic, margins, times
from pbkn.data.tables.naming import Naming, fold, how_to_map, listing
from pbkn.data.tables.numbers import read_numbers
from pbkn.data.tables.sheet import Sheet
from pbkn.data.tables.sources import open_source

_TIME = re.compile(
    r"[#%_]*(?:t|ts|(?:date|unix|utc|gps)?_?time(?:_?stamp)?|stamp|seconds)"
    r"(?:_?[\[(_]\w+[\])]?)?"
)


class _AllColumns(Naming):
    """The header is the line that names the time."""

    def __init__(self, clock: str | None) -> None:
        super().__init__((), {} if clock is None else {"time": clock})

    def is_observation(self, header: str) -> bool:
        return fold(header) in self._named or bool(_TIME.fullmatch(fold(header)))

    def kept(self, header: Sequence[str]) -> list[int]:
        return [place for place, name in enumerate(header) if name]


def read_sensor(name: str, table: PathLike | pd.DataFrame, clock: str | None) -> Log:
    """`clock` is the name of the time column, if the table has such a column."""
    sheet = open_source(table, _AllColumns(clock), f"The DataFrame {name!r}")
    if isinstance(sheet, xr.Dataset):
        raise PbknError(f"{table} holds a Dataset, not a sensor's table. Read it by itself.")
    place = _time_column(sheet, clock)
    others = {sheet.header[index]: index for index in sheet.cells if index != place}
    rows, units = margins.data_rows(sheet, others | {"time": place})
    log = Log(sheet.source, "table")
    columns = {key: sheet.column(index, rows) for key, index in others.items()}
    for key, column in columns.items():
        if fold(key) in ("track", "sequence") and len(np.unique(column.cells)) > 1:
            raise PbknError(
                f"{sheet.source} has several names in its column {key!r}, but a sensor's table is "
                "of one recording. Save each recording in a file of its own."
            )
    column = sheet.column(place, rows)
    with_time = columns | {"": column}
    numeric = {key: held for key, held in with_time.items() if times.is_numeric(held)}
    try:
        own = read_numbers(numeric, sheet.delimiter)
    except PbknError:  # which matters only if that column is asked for
        own = {}
    for key in (key for key in columns if key not in own):
        try:
            own |= read_numbers({key: columns[key]}, sheet.delimiter)
        except PbknError as error:
            log.faults[key] = error
            if key in numeric:
                log.losses.append(str(error))
    if "" in numeric:
        values = own.pop("") if "" in own else read_numbers({"": column}, sheet.delimiter)[""]
        time = times.from_numbers(column, values, margins.clock_unit(sheet, place, units))
    else:
        time = times.from_text(column)
    known = trajectories.standard_fields(own)
    if "pressure" in own and "height" not in own:
        known |= fields.barometer(own["pressure"])
    if east := geographic.derived_columns(sheet.header).get("east"):
        try:
            known |= fields.fix(geographic.read_fixes(sheet, east.places, rows))
        except PbknError as error:
            log.faults |= dict.fromkeys(("east", "north", "up"), error)
            log.losses.append(str(error))
    log.streams[name] = frame = fields.stream(time, known, own)
    if isinstance(table, pd.DataFrame) and Origin.in_attrs(table.attrs):  # from `read_log`
        frame.attrs = origin_attrs(table)
    return log


def _time_column(sheet: Sheet, clock: str | None) -> int:
    names = [fold(name) for name in sheet.header]
    for name in (fold(clock or "time"), "time"):
        if name in names:
            return names.index(name)
    alike = [place for place, name in enumerate(names) if _TIME.fullmatch(name)]
    if len(alike) != 1:
        raise PbknError(
            f"{sheet.source} is no log that pbkn knows (a ROS bag, ULog, GPX, NMEA, TUM or EuRoC), "
            f"nor a table with one column of times. Its columns are: {listing(sheet.header)}. "
            f"Call one 'time', or pass {how_to_map('time', 'NAME')}."
        )
    return alike[0]
