"""`try_faults`: the usual faults, laid over the user's own log, and what a filter makes of them.

They share no code with those that the monitor is trained on, and work on a saved filter too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from pbkn.api.results import unknown_variance
from pbkn.calibration.faults import FAULTY
from pbkn.calibration.gaussian import distances
from pbkn.calibration.radius import gaussian_radius
from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data import layout
from pbkn.data.poses import PoseStates
from pbkn.data.tracks import Tracks
from pbkn.filters.moments import tangent_covariance
from pbkn.statespace import grouping
from pbkn.stepping.runs import Ensemble, filtered
from pbkn.storage.fitted import Fitted, Standalone

FAULTS = ("outage", "freeze", "zero", "scale", "jump", "creep", "spikes", "noise")
WHOLE = ("outage", "freeze")  # these have no size, so they also apply to a rotation
MOST_ROWS, FEWEST_ROWS = 20_000, 20
SECONDS, READINGS, STARTS = 60.0, 20, (0.3, 0.7)  # how long a fault lasts; where in a track
SIZE = 10.0  # in usual errors
# A fault is survived if the error stays within so many times the sound run's. Error bars hold, and
# a sensor is named, on such shares of the rows.
SURVIVED, HELD, NAMED = 3.0, 0.8, 0.5


class Figures(NamedTuple):
    """Of one run, over some of its rows."""

    error: float  # RMS
    claimed: float  # the median error that the covariance claims; gaps would swamp a mean
    inside: float  # the share within the radius
    named: float  # the share on which the sensor is called faulty


class Trials:
    """The sound run, and runs with some columns changed."""

    def __init__(
        self, fitted: Fitted | Standalone, ensemble: Ensemble, data: Any, radius: float
    ) -> None:
        self.ensemble = ensemble
        self.method = method = fitted.method
        ss, space = method.ss, method.system.space
        self.tracks = _longest_tracks(fitted, data)
        self.sound = self._run(self.tracks.rows)
        self.position = PoseStates.of(ss, {}).position
        self.scored = is_labelled = method.scales.labelled.numpy()
        if self.position:
            self.scored = np.isin(space.tangent_names, [ss.states[i] for i in self.position])
        missing = space.missing(torch.from_numpy(self.tracks.truth)).numpy()
        self.has_truth = bool((~missing[:, self.scored]).any())
        self.reference = self.tracks.truth if self.has_truth else self.sound["estimate"]
        # The filter's own radius is for all labelled states, so its factor is carried over.
        self.factor = radius / gaussian_radius(0.95, int(is_labelled.sum()))
        self.columns: dict[str, list[int]] = {}  # of each sensor, in the packed rows
        owner = grouping.owners(ss, method.sensors)
        for i, key in enumerate(grouping.columns(ss)):
            column = i if i < method.n else i + 2  # the step and the start's flag lie between
            if np.isfinite(self.tracks.rows[:, column]).any():
                self.columns.setdefault(owner[key] or key.partition("_")[2], []).append(column)

    def _run(self, rows: Floats) -> dict[str, Floats]:
        packed = filtered(self.ensemble, replace(self.tracks, rows=rows))
        return self.method.moment_layout.unpack(packed)

    @cached_property
    @torch.no_grad()
    def places(self) -> list[int]:
        """The channels that read a position."""
        system, scales = self.method.system, self.method.scales
        x, u, dt = system.trial_points(3)
        shift = torch.zeros_like(scales.centre)
        shift[self.position] = scales.spread[: len(self.position)] + 1
        moved = (system.observe(x + shift, u, dt) - system.observe(x, u, dt)).abs() > 1e-9
        return moved.any(0).nonzero()[:, 0].tolist()

    def reads_position(self, columns: list[int]) -> bool:
        return not set(columns).isdisjoint(self.places)

    def windows(
        self, starts: Callable[[float], Any], seconds: Callable[[float], float]
    ) -> list[tuple[slice, Floats]]:
        """Rows, and their ages from 0 to 1. Both functions get one track's duration."""
        found = []
        for first, end in pairwise(self.tracks.offsets):
            time = np.cumsum(self.tracks.rows[first:end, self.method.n])
            length = seconds(time[-1])
            for start in starts(time[-1]):
                a, b = np.searchsorted(time, [start, start + length])
                if b > a:
                    found.append((slice(first + a, first + b), (time[a:b, None] - start) / length))
        return found

    def judged(self, rows: Floats | None, during: Any, sensor: str = "") -> Figures:
        """The run over these rows, or else the sound one, on those that `during` picks."""
        method, space = self.method, self.method.system.space
        run = self.sound if rows is None else self._run(rows)
        found = {name: own[during] for name, own in run.items()}
        covariance = tangent_covariance(space, found).numpy()[:, self.scored][:, :, self.scored]
        reference = torch.from_numpy(self.reference[during])
        error = space.difference(reference, torch.from_numpy(found["estimate"])).numpy()
        error[space.missing(reference).numpy()] = np.nan
        error[(found["covariance"].diagonal(0, 1, 2) > unknown_variance(method)).any(1)] = np.nan
        error = error[:, self.scored]
        squared, _, d = distances(error, covariance)
        if not (is_known := d > 0).any():
            return Figures(*[np.nan] * 4)
        radii = np.array([gaussian_radius(0.95, k + 1) for k in range(error.shape[1])])
        named = 0.0
        if sensor in method.sensors and "fault" in found:
            named = float(np.mean(found["fault"][:, method.sensors.index(sensor)] > FAULTY))
        return Figures(
            float(np.sqrt(np.nansum(error[is_known] ** 2, axis=1).mean())),
            float(np.median(np.sqrt(np.trace(covariance[is_known], axis1=1, axis2=2)))),
            float(np.mean(squared[is_known] <= (self.factor * radii[d[is_known] - 1]) ** 2)),
            named,
        )

    def sizes(self, columns: list[int]) -> Floats:
        """Of a fault in each: many times its usual error, or for a rate as much as it varies."""
        method, rows = self.method, self.tracks.rows
        noise = np.zeros(rows.shape[1])
        noise[: method.n] = method.system.channels.spread_out(method.scales.noise).numpy()
        spread = np.nanstd(rows[:, columns], axis=0)
        if not self.position:
            return np.fmax(SIZE * noise[columns], spread)
        claimed = self.judged(None, slice(None)).claimed / np.sqrt(len(self.position))
        of_position = SIZE * np.fmax(noise[columns], claimed)
        return np.where(np.isin(columns, self.places), of_position, spread)


def _longest_tracks(fitted: Fitted | Standalone, data: Any) -> Tracks:
    """Up to `MOST_ROWS` in all."""
    ss, reads_variance = fitted.method.ss, fitted.method.reads_variance
    parts = [layout.checked(ss, part, context=fitted.context) for part in layout.batches(data)]
    if not parts:
        raise PbknError("The list of Datasets is empty. Give at least one.")
    tracks = Tracks.joined([Tracks.of(ss, part, reads_variance) for part in parts])
    order = np.argsort(-tracks.lengths, kind="stable")
    lengths = np.diff(np.cumsum([0, *tracks.lengths[order]]).clip(max=MOST_ROWS))
    if not (is_long := lengths >= FEWEST_ROWS).any():
        raise PbknError(f"No track has {FEWEST_ROWS} rows to lay a fault over. Give a longer log.")
    return tracks.take(order[is_long], lengths[is_long])


def _spoiled(
    fault: str, values: Floats, age: Floats, size: Floats, rng: np.random.Generator
) -> Floats:
    way = rng.choice([-1.0, 1.0], len(size)) * size
    match fault:
        case "outage":
            return np.nan * values
        case "freeze":
            return 0 * values + values[np.isfinite(values).argmax(0), np.arange(len(size))]
        case "zero" | "scale":
            return values * (fault == "scale") / 2
        case "jump" | "creep":
            return values + way * (age if fault == "creep" else 1.0)
        case "spikes":
            return values + 3 * way * (rng.random(age.shape) < 0.1)
    return values + size * rng.normal(size=values.shape) / 2


def rough(value: float) -> str:
    """Two digits, and 170 in the place of 1.7e+02."""
    return f"{float(f'{value:.2g}'):g}"


def _description(fault: str, size: float) -> str:
    return {
        "outage": "falls silent",
        "freeze": "repeats its last reading",
        "zero": "reads zero",
        "scale": "reads half as much",
        "jump": f"jumps by {rough(size)}",
        "creep": f"creeps away by {rough(size)}",
        "spikes": f"has spikes of {rough(3 * size)}",
        "noise": f"gets a noise of {rough(size / 2)}",
    }[fault]


@np.errstate(all="ignore")
def tried(trials: Trials, seed: int) -> xr.Dataset:
    method, sensors = trials.method, list(trials.columns)
    longest = max(SECONDS, READINGS * float(method.scales.dt))
    windows = trials.windows(
        lambda end: np.multiply(STARTS, end), lambda end: min(longest, end / 5)
    )
    if not windows:
        raise PbknError("The log has no rows where the faults would lie. Split it at its gaps.")
    during = np.r_[tuple(rows for rows, _ in windows)]
    sound = trials.judged(None, during)
    if trials.has_truth and np.isnan(trials.reference[during]).all():
        raise PbknError(
            "The log has no truth where the faults would lie. Drop `truth`, and they are judged "
            "against the sound run."
        )
    rng = np.random.default_rng(seed)
    turning = [i for own in method.system.channels.rotations for i in own]
    figures = np.full((len(sensors), len(FAULTS), 4), np.nan)
    texts = np.full(figures.shape[:2], "", object)
    for i, (sensor, columns) in enumerate(trials.columns.items()):
        plain = [column for column in columns if column not in turning]
        sizes = trials.sizes(plain)
        moot = ["zero", "scale"] if trials.reads_position(columns) else []
        if max(columns) > method.n:  # an input is never missing
            moot.append("outage")
        for k, fault in enumerate(FAULTS):
            own, size = (columns, np.zeros(len(columns))) if fault in WHOLE else (plain, sizes)
            if own and fault not in moot:
                rows = trials.tracks.rows.copy()
                for window, age in windows:
                    rows[window, own] = _spoiled(fault, rows[window, own], age, size, rng)
                figures[i, k] = trials.judged(rows, during, sensor)
                texts[i, k] = _description(fault, size.max())
    error, _, inside, named = np.moveaxis(figures, -1, 0)
    bearable = SURVIVED * np.fmax(sound.error, sound.claimed)
    holds = inside >= HELD
    cases = [np.isnan(error), (error <= bearable) & holds, holds | (named >= NAMED)]
    variables = {"error": error, "inside": inside, "named": named, "description": texts.astype(str)}
    variables["verdict"] = np.select(cases, ["", "survives", "only reports"], "misses")
    states = ", ".join(np.array(method.system.space.tangent_names)[trials.scored])
    seconds = np.median([trials.tracks.rows[rows, method.n].sum() for rows, _ in windows])
    summary = (
        f"Each fault lasts {seconds:.0f} s. The error is the RMS distance in {states} from the "
        f"{'truth' if trials.has_truth else 'sound run'}. The filter survives a fault if that "
        f"stays within {rough(bearable)} and inside its error bars. It only reports one if it "
        "names the sensor, or if its error bars hold."
    )
    coords = {"sensor": sensors, "fault": list(FAULTS)}
    labelled = {name: (list(coords), own) for name, own in variables.items()}
    return xr.Dataset(labelled, coords, {"summary": summary})


@np.errstate(all="ignore")
def drift(trials: Trials, seconds: float) -> Figures | None:
    """At the end of outages of all that reads a position. None if the log is too short."""
    windows = trials.windows(
        lambda end: np.arange(max(end / 5, seconds), end - seconds, 2 * seconds + 10),
        lambda _: seconds,
    )
    if not windows or not trials.places:
        return None
    locating = filter(trials.reads_position, trials.columns.values())
    columns = [i for own in locating for i in own if i < trials.method.n]
    rows = trials.tracks.rows.copy()
    for window, _ in windows:
        rows[window, columns] = np.nan
    ends = [np.r_[window][age[:, 0] >= min(0.9, age.max())] for window, age in windows]
    return trials.judged(rows, np.concatenate(ends))
