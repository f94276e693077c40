"""From an opened source and a model to a `Table`."""

import numpy as np
import pandas as pd
import xarray as xr

from pbkn.common.errors import PbknError, warn
from pbkn.common.packing import Floats
from pbkn.data import layout
from pbkn.data.geodetic import origin_attrs
from pbkn.data.tables import geographic, margins, plausibility, times
from pbkn.data.tables.headers import locate
from pbkn.data.tables.labels import as_typed, read_labels
from pbkn.data.tables.merging import Steps
from pbkn.data.tables.naming import Naming, fold
from pbkn.data.tables.numbers import read_numbers
from pbkn.data.tables.request import Request
from pbkn.data.tables.sheet import TEXT, Column, Sheet
from pbkn.data.tables.table import Table
from pbkn.data.values import Indices, check_radians, usable_variance
from pbkn.statespace.model import StateSpace


def build(source: Sheet | xr.Dataset, request: Request) -> Table:
    ss, naming = request.ss, request.naming
    wanted = {what: names for what, names in request.names.items() if what != "variance"}
    if isinstance(source, xr.Dataset):
        return _from_dataset(source, ss, naming, request.truth)
    source, derived = geographic.with_derived(source)
    places = locate(source, request)
    if not request.has_start(places, source.source):
        unused = set(wanted["initial_state"]) - set(naming.context)
        places = {name: place for name, place in places.items() if name not in unused}
        wanted = wanted | {"initial_state": []}
    reported = {name: places.pop(name) for name in request.variances if name in places}
    rows, units = margins.data_rows(source, places)
    columns = {name: source.column(place, rows) for name, place in places.items()}
    track, sequence, clock = (columns.get(name) for name in ("track", "sequence", "time"))
    numeric = [name for names in wanted.values() for name in names if name in columns]
    if clock and times.is_numeric(clock):
        numeric.append("time")
    values = read_numbers({name: columns[name] for name in numeric}, source.delimiter)
    local = {name: derived[place] for name, place in places.items() if place in derived}
    metres, attrs, levels = geographic.in_metres(source, local, rows, request)
    values |= metres
    labels = read_labels(track, sequence, int(rows.sum()), source.guessed_encoding)
    measured = [(columns[name], values[name]) for name in numeric if name != "time"]
    margins.check_last_is_no_sum(measured, labels)
    if clock is None:
        earlier = pd.Series(labels.track_of_row).groupby(labels.track_of_row).cumcount()
        time = ss.dt * (earlier.to_numpy() + 1.0)
    elif times.is_numeric(clock):
        unit = margins.clock_unit(source, places["time"], units)
        time = times.from_numbers(clock, values["time"], unit)
    else:
        time = times.from_text(clock)
    if clock:
        seen = np.column_stack([values[name] for name in wanted["observed"]])
        plausibility.check_one_clock(clock, time, labels.track_of_row, seen)

    steps = Steps.sort(labels.track_of_row, time)
    by_step = _merged(request.angles, wanted, columns, values, steps)
    by_step["time"] = time[steps.first_rows]
    if reported:
        held = {name: source.column(place, rows) for name, place in reported.items()}
        by_step |= _variance(request, held, values, steps, source.delimiter)
    lengths = np.bincount(labels.track_of_row[steps.first_rows])
    by_track = {"names": labels.names} | ({} if labels.groups is None else {"group": labels.groups})
    if (start := by_step.pop("initial_state", None)) is not None:
        names = wanted["initial_state"]
        by_track["initial_state"] = _first_values(names, columns, start, steps, lengths)
    return Table(
        ss,
        naming.context,
        by_step,
        by_track,
        lengths,
        step_of_row=steps.of_row,
        typed_track=as_typed(track) if track else labels.names.astype(TEXT)[labels.track_of_row],
        typed_time=as_typed(clock) if clock else time,
        attrs=attrs,
        heights=None if levels is None else _heights(levels, steps, labels.track_of_row),
    )


def _heights(levels: Floats, steps: Steps, track: Indices) -> Floats:
    """For `Table.heights`. A row without a fix has the altitude of its track's nearest before."""
    level = pd.Series(steps.largest(levels)).groupby(track[steps.first_rows]).ffill().bfill()
    return np.column_stack([level, np.zeros(len(level))])


def _variance(
    request: Request,
    columns: dict[str, Column],
    values: dict[str, Floats],
    steps: Steps,
    delimiter: str | None,
) -> dict[str, Floats]:
    """A column that the user did not map may be there for another purpose, so it is no error."""
    variance = np.full((len(steps.starts), len(request.ss.observations)), np.nan)
    is_read = False
    for place, name in enumerate(request.names["variance"]):
        if name not in columns:
            continue
        try:
            stated = usable_variance(read_numbers({name: columns[name]}, delimiter)[name])
        except PbknError as error:
            if fold(name) in map(fold, request.naming.given):
                raise
            warn(f"{name} is not read as a reported variance. {error}")
            continue
        # Of the rows that make one step, that with the reading counts.
        own = np.where(np.isnan(values[request.names["observed"][place]]), np.nan, stated)
        own, other = steps.largest(own), steps.largest(stated)
        variance[:, place] = np.where(np.isnan(own), other, own)
        is_read = True
    return {"variance": variance} if is_read else {}


def _first_values(
    names: list[str], columns: dict[str, Column], start: Floats, steps: Steps, lengths: Indices
) -> Floats:
    """(track, state), from the ``start_`` columns by step."""
    first = start[np.cumsum(lengths) - lengths]
    stray = np.isnan(np.repeat(first, lengths, axis=0)) & ~np.isnan(start)
    if stray.any():
        step, state = np.argwhere(stray)[0]
        raise columns[names[state]].error(
            steps.first_rows[step], "is not on its track's first row, by time. Move it there."
        )
    return first


def _merged(
    angles: set[str],
    wanted: dict[str, list[str]],
    columns: dict[str, Column],
    values: dict[str, Floats],
    steps: Steps,
) -> dict[str, Floats]:
    """The Dataset's variables by step, each column checked on the way."""
    merged = {}
    for name in dict.fromkeys(name for names in wanted.values() for name in names):
        if name not in values:
            continue
        column, finite = columns[name], values[name]
        if name not in wanted["controls"]:
            finite = plausibility.without_infinities(column, finite)
        plausibility.check_stand_ins(column, finite)
        if name in angles:
            plausibility.check_radians(column, finite)
        merged[name] = steps.merged(column, finite)
        if name in wanted["controls"]:
            column.refuse(
                ~np.isfinite(merged[name])[steps.of_row],
                "leaves an input unknown. The model needs its controls at every time: fill the "
                "gaps, for instance with the last value.",
            )
    positions = [name for name in wanted["observed"] if name not in angles]
    plausibility.check_not_geographic([(columns[name], merged[name]) for name in positions])
    unlabelled = np.full(len(steps.starts), np.nan)
    return {
        what: np.column_stack([merged.get(name, unlabelled) for name in names])
        for what, names in wanted.items()
        if merged.keys() & names
    }


def _from_dataset(source: xr.Dataset, ss: StateSpace, naming: Naming, truth: bool) -> Table:
    if naming.given:
        raise PbknError(
            "This netCDF file holds a Dataset, which has no columns to map. Leave the mapping "
            "out, and rename the Dataset's coordinates instead."
        )
    data = layout.checked(ss, source, context=naming.context or None, truth=truth)
    check_radians(data, ss.angles)
    real, lengths = data["time"].notnull().to_numpy(), layout.lengths(data)
    by_step = {str(k): array.to_numpy()[real] for k, array in data.items() if "step" in array.dims}
    by_track = {str(k): array.to_numpy() for k, array in data.items() if "step" not in array.dims}
    names = data["trajectory"].to_numpy()
    return Table(
        ss,
        tuple(data["feature"].to_numpy().tolist()) if "context" in data else (),
        by_step,
        by_track | {"names": names},
        lengths,
        step_of_row=np.arange(lengths.sum()),
        typed_track=np.repeat(names.astype(str).astype(TEXT), lengths),
        typed_time=by_step["time"],
        attrs=origin_attrs(data),
    )
