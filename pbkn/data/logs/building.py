"""From a recording's streams and a model to a `Table`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pbkn.common.errors import PbknError, warn
from pbkn.common.packing import Floats
from pbkn.data.geodetic import Origin, heights_at, map_attrs, on_ellipsoid
from pbkn.data.logs import fields, rows
from pbkn.data.logs.recording import Recording
from pbkn.data.logs.rows import Series
from pbkn.data.logs.truth import HOW_TO_ALIGN, truth_at
from pbkn.data.tables import plausibility
from pbkn.data.tables.headers import mapping
from pbkn.data.tables.request import Request
from pbkn.data.tables.sheet import TEXT, Column
from pbkn.data.tables.table import Table
from pbkn.statespace.model import system_of

Places = dict[str, tuple[str, str]]  # the stream and the field of each of the model's names
# An input may be silent for this many seconds, or for this many of its steps, unremarked.
_LATE_START, _SILENCE = (1.0, 2), (5.0, 50)
_VELOCITY = re.compile(r"(?:true|obs|start)_(?:v|vel|velocity)_?([xyen]|east|north)")


def build_from_streams(recording: Recording, request: Request) -> Table:
    found = _located(recording, request)
    _check_frames(recording, found)
    recording.align_clocks({found[name][0]: None for name in request.required})
    local = [stream for stream, field in found.values() if recording.is_local(stream, field)]
    first_fixes = filter(None, map(recording.first_fix, local))
    request = replace(request, origin=request.origin or next(first_fixes, None))
    stream, *others = {found[name][0] for name in request.names["observed"]}
    fields_read = [found[name][1] for name in request.names["observed"]]
    tracks = {
        name: part
        for name, part in ({} if others else recording.tracks(stream)).items()
        if any(part.has_value(stream, field) for field in fields_read)
    }
    if not tracks:
        return _track(recording, request, found)
    table = Table.joined([_track(part, request, found) for part in tracks.values()], list(tracks))
    return replace(table, by_track={k: v for k, v in table.by_track.items() if k != "group"})


def _track(recording: Recording, request: Request, found: Places) -> Table:
    ss, wanted, origin = request.ss, request.names, request.origin
    local = {name: place[1] for name, place in found.items() if recording.is_local(*place)}
    series = {name: recording.series(*place, origin) for name, place in found.items()}
    series = _checked(request, series, found)
    channels = [series[name] for name in wanted["observed"]]
    _check_overlap(request, series)
    inputs = [_as_input(recording, series[name]) for name in wanted["controls"]]
    reported = _reported(recording, request, found)
    variances = [reported.get(name) for name in wanted["variance"]]
    context = [series[name] for name in wanted["context"]]
    by_step = rows.in_rows(channels, variances, inputs, context, request.step or ss.dt, ss.dt)
    time, observed = by_step["time"], by_step["observed"]
    _check_inputs(inputs, time)
    states = zip(ss.states, wanted["truth"], strict=True)
    if labels := {state: series[name] for state, name in states if name in series}:
        by_step["truth"] = truth_at(ss, labels, time, observed, request.align_truth)
    by_track = {"names": np.array([recording.name])}
    if request.has_start(series, recording.name):
        names = wanted["initial_state"]
        start = [_first(series[name], time) if name in series else np.nan for name in names]
        by_track["initial_state"] = np.array([start])
    return Table(
        ss,
        request.naming.context,
        by_step,
        by_track,
        lengths=np.array([len(time)]),
        step_of_row=np.arange(len(time)),
        typed_track=np.full(len(time), recording.name, TEXT),
        typed_time=time,
        attrs=map_attrs(origin, ss.states, local) if origin and local else {},
        heights=_heights(recording, found[next(iter(local))][0], time, origin) if local else None,
    )


def _as_input(recording: Recording, series: Series) -> Series:
    if fields.MEAN_OVER not in recording.frame(series.stream):
        return series
    return rows.from_period_start(series, recording.series(series.stream, fields.MEAN_OVER, None))


def _heights(recording: Recording, stream: str, time: Floats, origin: Origin | None) -> Any:
    if origin is None:
        return None
    frame, stamps = recording.frame(stream), recording.stamps(stream)
    fixes = on_ellipsoid(frame)
    level = heights_at(time, fixes, stamps, origin)
    fixes[:, 2] -= frame["altitude"].to_numpy()
    return np.column_stack([level, heights_at(time, fixes, stamps, origin._replace(altitude=0.0))])


def _check_frames(recording: Recording, found: Places) -> None:
    """An odometry's velocity is along the body's axes, and its position along the world's."""
    for name, (stream, field) in found.items():
        axis = re.fullmatch(r"(?:v|twist\.twist\.linear\.)([xy])", field)
        if axis and _VELOCITY.fullmatch(name) and "world_vx" in recording.frame(stream):
            position = re.sub(r"_(?:velocity|vel|v)_?", "_", name).partition("_")[2]
            if any(other.partition("_")[2] == position for other in found):
                warn(
                    f"{stream}:{field} is along the body's axes, but {name} stands beside a "
                    f"position along the world's. Read {stream}:world_v{axis[1]} instead."
                )
                return


def _located(recording: Recording, request: Request) -> Places:
    """The stream and the field of each name that has one."""
    names = [*request.required, *request.optional]
    given, remembered = mapping(request.naming, ["time", *request.mappable])
    found = {}
    for name in dict.fromkeys(names):
        column = given.get(name) or remembered.get(name, name)
        place = recording.find(column) or (None if name in given else recording.find(name))
        if place:
            found[name] = place
        elif name in given or name in request.required:
            raise recording.missing(name, column)
    return found


def _reported(recording: Recording, request: Request, found: Places) -> dict[str, Series]:
    """The variances that are mapped, a rig's, and those beside their observation in a table."""
    given, remembered = mapping(request.naming, ["time", *request.mappable])
    reported = {}
    for name in request.variances:
        stream, field = found[channel := f"obs_{name.removeprefix('var_')}"]
        is_of_rig = channel in system_of(request.ss).columns
        column = given.get(name) or remembered.get(name)
        if column is None and recording.has_column(stream, name):
            column = f"{stream}:{name}"
        if place := column and recording.find(column):
            reported[name] = recording.series(*place, None)
        elif name in given:
            raise recording.missing(name, given[name])
        elif is_of_rig and recording.has_value(stream, f"var_{field}"):
            reported[name] = recording.series(stream, f"var_{field}", None)
    return reported


def _checked(request: Request, series: dict[str, Series], found: Places) -> dict[str, Series]:
    """With the checks that a table's columns get."""
    checked, positions = {}, []
    for name, (stream, time, values) in series.items():
        source = f"The stream {stream!r}"
        column = Column(found[name][1], values, source, np.arange(len(time)), "row")
        values = plausibility.without_infinities(column, values)
        plausibility.check_stand_ins(column, values)
        if name in request.angles:
            plausibility.check_radians(column, values)
        elif name in request.names["observed"]:
            positions.append((column, values))
        checked[name] = Series(stream, time, values)
    plausibility.check_not_geographic(positions)
    inputs = [[name] for name in request.names["controls"]]
    for names in (request.names["observed"], *inputs):
        if not any(np.isfinite(checked[name].values).any() for name in names):
            raise PbknError(
                f"{':'.join(found[names[0]])} has no value for {names[0]}: it is empty or NaN "
                "throughout, as a receiver's fields are without a fix. Choose another stream."
            )
    return checked


def _check_overlap(request: Request, series: dict[str, Series]) -> None:
    observed = [series[name] for name in request.names["observed"]]
    main = max(observed, key=lambda each: each.time[-1] - each.time[0])
    for name, other in series.items():
        is_truth = name in request.names["truth"]
        if name in request.names["initial_state"] or (is_truth and request.align_truth):
            continue
        peers = [main] if name in request.names["observed"] else observed
        if all(other.time[0] > peer.time[-1] or other.time[-1] < peer.time[0] for peer in peers):
            ranges = (
                f"{s.stream!r} from {s.time[0]:.3f} to {s.time[-1]:.3f} s" for s in (main, other)
            )
            way_out = (
                f"If the truth has a clock of its own, {HOW_TO_ALIGN}."
                if is_truth
                else "Give them one clock and one unit; in a ROS bag, map time to receive_time."
            )
            raise PbknError(f"The streams' times do not overlap: {' and '.join(ranges)}. {way_out}")


def _check_inputs(inputs: list[Series], time: Floats) -> None:
    """Warn where a sample stands for much more than its own step."""
    complaints: dict[tuple[str, str], str] = {}  # one of each kind for a stream
    for each in map(Series.known, inputs):
        if (late := each.time[0] - time[0]) > max(_LATE_START[0], _LATE_START[1] * each.period):
            complaints[each.stream, "late"] = (
                f"The input {each.stream!r} begins {late:,.1f} s after the observations. Its first "
                "value stands for that time too; if that is wrong, leave those rows out."
            )
        silences = np.diff(np.clip(each.time, time[0], time[-1]), append=time[-1])
        if silences.max() > max(_SILENCE[0], _SILENCE[1] * each.period) and len(each.time) > 1:
            complaints[each.stream, "silent"] = (
                f"The input {each.stream!r} is silent for {silences.max():,.1f} s from "
                f"{each.time[silences.argmax()]:.3f} s on. Its last value was held."
            )
    for complaint in complaints.values():
        warn(complaint)


def _first(series: Series, time: Floats) -> float:
    """The value at the first row, or else the first that there is."""
    known = np.r_[rows.latest(series, time[:1]), series.values]
    return float(known[np.isfinite(known).argmax()])
