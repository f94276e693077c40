"""A whole trajectory at a glance: where it went, and how each sensor fared over time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from pbkn.calibration.faults import FAULTY, Episode, clock_zero, probabilities, runs
from pbkn.calibration.matching import Batches, match_batches, names, optional
from pbkn.calibration.unknown import known_only
from pbkn.reporting import canvas
from pbkn.reporting.canvas import BLUE, GREEN, GREY, INK, LITERAL, ORANGE, PINK, RED, Panel, plain

# These bound the size of the file, whatever the size of the data.
_POINTS, _FIXES, _COLUMNS, _LANES = 3000, 600, 400, 12
_SILENT = 5  # usual steps without a reading
_STATES = {"sound": GREEN, "doubted": ORANGE, "faulty": RED, "silent": GREY}
_FAULT_COLOURS = (RED, PINK, ORANGE)


def panels(
    estimates: Batches, data: Batches, episodes: Sequence[Episode], trajectory: object
) -> list[Panel]:
    """Of the named trajectory; or else of that with the longest fault, or with the most rows."""
    pairs = match_batches(estimates, data)
    if trajectory is None and episodes:
        trajectory = max(episodes, key=lambda each: each.end - each.start).trajectory
    merits = {}
    for number, (own, _) in enumerate(pairs):
        counts = own["estimate"].notnull().any("state").sum("step").values
        for index, name in enumerate(names(own, "trajectory")):
            merits[number, index] = str(trajectory) == name, int(counts[index])
    number, index = max(merits, key=merits.__getitem__)
    own, log = (each.isel(trajectory=[index]) for each in pairs[number])
    name = names(own, "trajectory")[0]
    faults = [each for each in episodes if str(each.trajectory) == name]
    time = optional(log, "time", ("trajectory", "step"))[0]
    time = time[~np.isnan(time)] if np.isfinite(time).any() else np.arange(len(time), dtype=float)
    time = time - clock_zero(time)
    path = partial(_path, estimates=own, data=log, time=time, episodes=faults)
    lanes = partial(_timeline, lanes=_lanes(own, log, time, faults), time=time)
    return [Panel(f"path of {name}", path, (4.6, 3.8)), Panel("sensors", lanes, (6.4, 3.8))]


def _plane(estimates: xr.Dataset) -> list[str]:
    states = names(estimates, "state")
    mapped = [estimates.attrs.get(f"{axis}_state") for axis in ("east", "north")]
    options = (mapped, ["x", "y"], ["east", "north"], ["px", "py"], ["p_x", "p_y"])
    return next((list(map(str, pair)) for pair in options if set(pair) <= set(states)), states[:1])


def _series(dataset: xr.Dataset, variable: str, dim: str) -> dict[str, np.ndarray]:
    if variable not in dataset:
        return {}
    values = dataset[variable].isel(trajectory=0).transpose(dim, "step").values
    return dict(zip(names(dataset, dim), values, strict=True))


def _path(
    axes: Axes, estimates: xr.Dataset, data: xr.Dataset, time: np.ndarray, episodes: list[Episode]
) -> None:
    """In the plane; for a model that has none, the first state against time."""
    states = _plane(estimates)
    flat = len(states) == 2
    x = _series(known_only(estimates), "estimate", "state")
    y = _series(data, "observed", "observation")

    def points(values: list[np.ndarray]) -> np.ndarray:
        columns = values if flat else [time, *values]
        return np.column_stack([each[: len(time)] for each in columns])

    def thinned(line: np.ndarray, most: int) -> np.ndarray:
        return line[np.unique(np.linspace(0, len(line) - 1, most).astype(int))].T

    path = points([x[state] for state in states])
    entries: canvas.Entries = []
    prefixes = [n.removesuffix(states[0]) for n in y if f"_{n}".endswith(f"_{states[0]}")]
    if prefixes and all(prefixes[0] + state in y for state in states):
        fixes = points([y[prefixes[0] + state] for state in states])
        if len(fixes := fixes[np.isfinite(fixes).all(axis=1)]):
            (dots,) = axes.plot(*thinned(fixes, _FIXES), ".", color="#999999", markersize=3)
            entries.append((dots, "observed"))
    entries.append((axes.plot(*thinned(path, _POINTS), color=BLUE, linewidth=1.2)[0], "estimate"))
    if len(known := path[np.isfinite(path).all(axis=1)]):
        entries.append((axes.plot(*known[0], "o", color=INK, markersize=4)[0], "start"))
    sensors = dict.fromkeys(episode.sensor for episode in episodes)
    for number, sensor in enumerate(sensors):
        marked = np.full_like(path, np.nan)
        for each in (episode for episode in episodes if episode.sensor == sensor):
            span = slice(each.first_step, each.last_step + 1)
            marked[span] = path[span]
        colour = _FAULT_COLOURS[number % len(_FAULT_COLOURS)]
        (line,) = axes.plot(*thinned(marked, _POINTS), color=colour, linewidth=3, alpha=0.8)
        entries.append((line, f"{plain(sensor)} faulty"))
    if flat:
        axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False)
    canvas.label(axes, *([] if flat else ["seconds"]), *map(plain, states))
    canvas.legend(axes, entries)


def _lanes(
    estimates: xr.Dataset, data: xr.Dataset, time: np.ndarray, episodes: list[Episode]
) -> dict[str, np.ndarray]:
    """Each sensor's place in `_STATES`, by row."""
    faults = {name: each[0, : len(time)] for name, each in probabilities(estimates).items()}
    lanes = {name: (fault > FAULTY).astype(int) for name, fault in faults.items()}
    for each in episodes:
        lanes[each.sensor][each.first_step : each.last_step + 1] = 2
    owners = {}
    if "observation_sensor" in estimates.coords:
        sensors = estimates["observation_sensor"].values
        pairs = zip(names(estimates, "observation"), sensors, strict=True)
        owners = {channel: str(sensor) for channel, sensor in pairs if sensor}
    seen: dict[str, np.ndarray] = {}
    for channel, values in _series(data, "observed", "observation").items():
        sensor = owners.get(channel, channel)
        seen[sensor] = seen.get(sensor, False) | np.isfinite(values[: len(time)])
    for sensor, has_reading in seen.items():
        if has_reading.any():
            edges = np.r_[time[0], time[has_reading], time[-1]]
            steps = np.diff(edges)
            silent = (steps > _SILENT * np.median(steps))[np.cumsum(has_reading)] & ~has_reading
            lanes[sensor] = np.where(silent, 3, lanes.get(sensor, 0))
    return dict(list(lanes.items())[:_LANES])


def _timeline(axes: Axes, lanes: dict[str, np.ndarray], time: np.ndarray) -> None:
    """A column shows the last of `_STATES` that any of its rows has, so that none is lost."""
    starts = np.unique(np.searchsorted(time, np.linspace(time[0], time[-1], _COLUMNS)))
    edges = np.r_[time[starts], time[-1]]
    for place, states in enumerate(lanes.values()):
        columns = np.maximum.reduceat(states, starts)
        for state, colour in enumerate(_STATES.values()):
            spans = [(a, b - a) for a, b in edges[runs(columns == state)]]
            axes.broken_barh(spans, (place - 0.3, 0.6), facecolor=colour, linewidth=0)
    axes.set_yticks(range(len(lanes)), list(map(plain, lanes)), fontsize=9, **LITERAL)
    axes.set_ylim(max(len(lanes), 3) - 0.5, -0.5)
    axes.margins(x=0)
    canvas.label(axes, "seconds", "")
    canvas.legend(axes, [(Patch(color=colour), name) for name, colour in _STATES.items()])
