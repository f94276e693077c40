"""`try_faults`: the usual faults, laid over the user's own log, and what a filter makes of them.

They share no code with those that the monitor is trained on, and work on a saved filter too.
"""

from collections.abc import Callable, Iterator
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
from pbkn.data import layout
from pbkn.data.poses import PoseStates
from pbkn.data.tracks import Tracks
from pbkn.data.values import Floats
from pbkn.filters.moments import tangent_covariance
from pbkn.statespace.grouping import owners
from pbkn.stepping.runs import Ensemble, filtered
from pbkn.storage.fitted import Fitted, Standalone

FAULTS = ("outage", "freeze", "zero", "scale", "jump", "creep", "spikes", "noise")
MOST_ROWS, FEWEST_ROWS = 20_000, 20
SECONDS, READINGS, STARTS = 60.0, 20, (0.3, 0.7)  # how long a fault lasts; where in a track
SIZE = 10.0  # in usual errors
# A fault is survived if the error stays within so many times the sound run's. Error bars hold, and
# a sensor is named, on such shares of the rows.
SURVIVED, HELD, NAMED = 3.0, 0.8, 0.5


class Judged(NamedTuple):
    error: float
    claimed: float
    inside: float
    named: float


class Trials:
    """The sound run, and runs with some columns changed."""

    def __init__(
        self, fitted: Fitted | Standalone, ensemble: Ensemble, data: Any, radius: float
    ) -> None:
        self.ensemble, self.method = ensemble, (method := fitted.method)
        ss, system, n = method.ss, method.system, method.n
        parts = (layout.checked(ss, part, context=fitted.context) for part in layout.batches(data))
        tracks = Tracks.joined([Tracks.of(ss, part, method.reads_variance) for part in parts])
        order = np.argsort(-tracks.lengths, kind="stable")
        lengths = np.diff(np.cumsum([0, *tracks.lengths[order]]).clip(max=MOST_ROWS))
        if not (is_long := lengths >= FEWEST_ROWS).any():
            raise PbknError(
                f"No track has {FEWEST_ROWS} rows to lay a fault over. Give a longer log."
            )
        self.tracks = tracks.take(order[is_long], lengths[is_long])
        self.sound = method.moment_layout.unpack(filtered(ensemble, self.tracks))
        self.position = PoseStates.of(ss, {}).position
        is_labelled = method.scales.labelled.numpy()
        self.scored = is_labelled.copy()
        if self.position:
            self.scored = np.isin(system.space.tangent_names, [ss.states[i] for i in self.position])
        missing = system.space.missing(torch.from_numpy(self.tracks.truth)).numpy()
        self.has_truth = bool((~missing[:, self.scored]).any())
        self.reference = self.tracks.truth if self.has_truth else self.sound["estimate"]
        # The filter's own radius is for all labelled states, so its factor is carried over.
        self.factor = radius / gaussian_radius(0.95, int(is_labelled.sum()))
        owner, names = owners(ss, method.sensors), [*ss.observations, *ss.inputs]
        self.columns: dict[str, list[int]] = {}  # of the packed rows
        keys = [f"obs_{k}" for k in ss.observations] + [f"u_{k}" for k in ss.inputs]
        for i, (name, key) in enumerate(zip(names, keys, strict=True)):
            if np.isfinite(self.tracks.rows[:, column := i + 2 * (i >= n)]).any():
                self.columns.setdefault(owner.get(key) or name, []).append(column)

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

    def windows(
        self, starts: Callable[[float], Any], seconds: Callable[[Floats], float]
    ) -> Iterator[tuple[slice, Floats]]:
        """Rows, and their ages from 0 to 1. Both functions speak of one track's times."""
        offsets = self.tracks.offsets
        for first, end in pairwise(offsets):
            time = np.cumsum(self.tracks.rows[first:end, self.method.n])
            for start in starts(time[-1]):
                a, b = np.searchsorted(time, [start, start + (length := seconds(time))])
                if b > a:
                    yield slice(first + a, first + b), (time[a:b, None] - start) / length

    def judged(self, rows: Floats | None, during: Any, sensor: str = "") -> Judged:
        method, space = self.method, self.method.system.space
        found = self.sound
        if rows is not None:
            found = method.moment_layout.unpack(
                filtered(self.ensemble, replace(self.tracks, rows=rows))
            )
        found = {name: own[during] for name, own in found.items()}
        covariance = tangent_covariance(space, found).numpy()[:, self.scored][:, :, self.scored]
        is_unknown = (found["covariance"].diagonal(0, 1, 2) > unknown_variance(method)).any(1)
        reference, x = (
            torch.from_numpy(own) for own in (self.reference[during], found["estimate"])
        )
        error = np.where(
            space.missing(reference) | torch.tensor(is_unknown)[:, None],
            np.nan,
            space.difference(reference, x),
        )
        error = error[:, self.scored]
        squared, _, d = distances(error, covariance)
        if not (is_known := d > 0).any():
            return Judged(*[np.nan] * 4)
        radii = self.factor * np.array(
            [gaussian_radius(0.95, max(k, 1)) for k in range(error.shape[1] + 1)]
        )
        named = (
            found["fault"][:, method.sensors.index(sensor)] > FAULTY
            if sensor in method.sensors and "fault" in found
            else 0.0
        )
        return Judged(
            float(np.sqrt(np.nansum(error[is_known] ** 2, axis=1).mean())),
            float(np.sqrt(np.trace(covariance[is_known], axis1=1, axis2=2).mean())),
            float(np.mean(squared[is_known] <= radii[d[is_known]] ** 2)),
            float(np.mean(named)),
        )

    def sizes(self, columns: list[int]) -> Floats:
        """Of a fault in each: many times its usual error, or for a rate half of what it reads."""
        method, values = self.method, self.tracks.rows[:, columns]
        usual = np.pad(
            method.system.channels.spread_out(method.scales.noise).numpy(),
            (0, values.shape[1] + max(columns)),
        )
        place = self.judged(None, slice(None)).claimed / np.sqrt(max(len(self.position), 1))
        return np.where(
            np.isin(columns, self.places),
            SIZE * np.fmax(usual[columns], place),
            np.fmax(SIZE * usual[columns] * (not self.position), np.nanstd(values, axis=0)),
        )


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


def _description(fault: str, size: float) -> str:
    return {
        "outage": "falls silent",
        "freeze": "repeats its last reading",
        "zero": "reads zero",
        "scale": "reads half as much",
        "jump": f"jumps by {size:.2g}",
        "creep": f"creeps away by {size:.2g}",
        "spikes": f"has spikes of {3 * size:.2g}",
        "noise": f"gets a noise of {size / 2:.2g}",
    }[fault]


@np.errstate(all="ignore")
def tried(trials: Trials, seed: int) -> xr.Dataset:
    method, rng, sensors = trials.method, np.random.default_rng(seed), list(trials.columns)
    steps = float(method.scales.dt)
    windows = list(
        trials.windows(
            lambda end: np.multiply(STARTS, end),
            lambda time: min(max(SECONDS, READINGS * steps), time[-1] / 5),
        )
    )
    during = np.r_[tuple(rows for rows, _ in windows)]
    sound = trials.judged(None, during)
    turning = [i for own in method.system.channels.rotations for i in own]
    figures = np.full((len(sensors), len(FAULTS), 4), np.nan)
    texts = np.full(figures.shape[:2], "", object)
    for i, columns in enumerate(trials.columns.values()):
        plain = [column for column in columns if column not in turning]
        sizes = trials.sizes(plain) if plain else np.zeros(0)
        is_place = bool({*columns} & {*trials.places})
        for k, fault in enumerate(FAULTS):
            own, rows = columns if k < 2 else plain, trials.tracks.rows.copy()
            is_moot = (fault == "outage" and max(columns) > method.n) or (
                fault in ("zero", "scale") and is_place
            )
            if own and not is_moot:
                for window, age in windows:
                    rows[window, own] = _spoiled(
                        fault, rows[window, own], age, sizes if k >= 2 else np.zeros(len(own)), rng
                    )
                figures[i, k] = trials.judged(rows, during, sensors[i])
                texts[i, k] = _description(fault, sizes.max(initial=0))
    error, _, inside, named = np.moveaxis(figures, -1, 0)
    bearable, holds = SURVIVED * np.fmax(sound.error, sound.claimed), inside >= HELD
    cases = [np.isnan(error), (error <= bearable) & holds, holds | (named >= NAMED)]
    variables = {"error": error, "inside": inside, "named": named, "description": texts.astype(str)}
    variables["verdict"] = np.select(cases, ["", "survives", "only reports"], "misses")
    states = ", ".join(np.array(method.system.space.tangent_names)[trials.scored])
    seconds = np.median([trials.tracks.rows[rows, method.n].sum() for rows, _ in windows])
    summary = (
        f"Each fault lasts {seconds:.0f} s. The error is the RMS distance in {states} from the "
        f"{'truth' if trials.has_truth else 'sound run'}. The filter survives a fault if that "
        f"stays within {bearable:.2g} and inside its error bars. It only reports one if it names "
        "the sensor, or if its error bars hold."
    )
    coords = {"sensor": sensors, "fault": list(FAULTS)}
    return xr.Dataset(
        {name: (list(coords), own) for name, own in variables.items()}, coords, {"summary": summary}
    )


@np.errstate(all="ignore")
def drift(trials: Trials, seconds: float) -> Judged | None:
    """At the end of outages of all that reads a position. None if the log is too short."""
    windows = list(
        trials.windows(
            lambda end: np.arange(max(end / 5, seconds), end - seconds, 2 * seconds + 10),
            lambda _: seconds,
        )
    )
    if not windows or not trials.places:
        return None
    rows = trials.tracks.rows.copy()
    columns = [
        i
        for own in trials.columns.values()
        if {*own} & {*trials.places}
        for i in own
        if i < trials.method.n
    ]
    for window, _ in windows:
        rows[window, columns] = np.nan
    return trials.judged(
        rows,
        np.concatenate(
            [np.r_[window][age[:, 0] >= min(0.9, age.max())] for window, age in windows]
        ),
    )
