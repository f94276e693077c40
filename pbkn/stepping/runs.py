"""An ensemble's moments over whole trajectories, whichever backend runs it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch

from pbkn.common.packing import Floats, Integers
from pbkn.data.tracks import Tracks
from pbkn.stepping.method import Stepping

PASSES = 30  # over the rows, which is about what the timed forecasts of one channel may cost


class Prepared(NamedTuple):
    """Tracks as a method's step takes them, with long steps divided."""

    rows: Floats
    offsets: Integers
    states: Floats  # packed, before each track's first row
    slots: Integers  # the row of the data that each row is; −1 for the parts of a long step

    @property
    def lengths(self) -> Integers:
        return np.diff(self.offsets)


class Stepper(Protocol):
    """Goes row by row. Its callers keep the states, in an array with an entry for each track."""

    size: int  # of a member's packed state

    def spread(self, states: Floats) -> Floats:
        """From packed states (track, entry): a copy for each member."""

    def step(self, state: Floats, row: Floats, out: Floats) -> bool:
        """Write one track's packed moments. False: they are not finite, and it did not move on."""

    def advance(self, states: Floats, slots: Integers, rows: Floats, into: Floats | None) -> Floats:
        """The packed moments after a row for each of ``states[slots]``. New states go `into`."""

    def distances(
        self, states: Floats, slots: Integers, rows: Floats, tails: Floats, candidates: Floats
    ) -> Floats:
        """(track, candidate). `tails` replace the rows' ends: one for all, or one for each."""


class Ensemble(Protocol):
    """The methods write packed moments to `out[slots]`."""

    @property
    def method(self) -> Stepping: ...

    def begin(self, start: Floats, rows: Floats) -> Floats:
        """The packed states before first rows, from starts with NaN for what is unknown."""

    def filter(self, given: Prepared, out: Floats) -> None: ...

    def smooth(self, given: Prepared, out: Floats) -> None:
        """The method's `link` follows the moments, if `out` has room for it."""

    def forecast(self, given: Prepared, blind: Floats, targets: Integers, out: Floats) -> None:
        """From each row, go on through the `blind` rows to its target, unless that is −1."""

    def stepper(self, many: bool) -> Stepper: ...


@torch.inference_mode(False)
@torch.no_grad()
def begun(method: Stepping, start: Floats, rows: Floats) -> Floats:
    """`Ensemble.begin`, in torch."""
    origin, first = torch.tensor(start), torch.tensor(rows)
    if np.isnan(start).any() or rows[:, method.n + 1].any():
        origin = method.origin(origin, first)
    return method.begin(origin, first).numpy()


@torch.inference_mode(False)
@torch.no_grad()
def prepared(
    method: Stepping, tracks: Tracks, begin: Callable[[Floats, Floats], Floats] | None = None
) -> Prepared:
    tracks, real = tracks.subdivided(method.longest_step, method.n)
    slots = np.full(len(tracks.rows), -1)
    slots[real] = np.arange(len(real))
    rows, states = method.extended(torch.from_numpy(tracks.rows)), np.empty((0, 0))
    if len(rows):
        first = rows[np.minimum(tracks.offsets[:-1], len(rows) - 1)]
        states = (begin or partial(begun, method))(tracks.initial_state, first.numpy())
    return Prepared(np.ascontiguousarray(rows.numpy()), tracks.offsets, states, slots)


def _moments(ensemble: Ensemble, tracks: Tracks, run: Callable[[Prepared, Floats], None]) -> Floats:
    """`run` writes them to an array with one more row, which is slot −1."""
    out = np.full((len(tracks.rows) + 1, ensemble.method.moment_layout.size), np.nan)
    run(prepared(ensemble.method, tracks, ensemble.begin), out)
    return out[:-1]


def filtered(ensemble: Ensemble, tracks: Tracks) -> Floats:
    return _moments(ensemble, tracks, ensemble.filter)


def smoothed(ensemble: Ensemble, tracks: Tracks) -> Floats:
    return _moments(ensemble, tracks, ensemble.smooth)


def forecasts(ensemble: Ensemble, tracks: Tracks, ahead: int) -> Floats:
    """Row t from the observations up to row t − `ahead`; NaN if there are none."""
    if not ahead:
        return filtered(ensemble, tracks)
    ahead, track = min(ahead, len(tracks.rows)), tracks.track_of_row
    origins = np.arange(0, len(track) - ahead)
    out = forecasts_between(ensemble, tracks, origins, origins + ahead)
    # Before that, a track has only its initial state, if it has one.
    has_start = np.isfinite(tracks.initial_state).sum(axis=1) > 0
    is_early = (np.arange(len(track)) - tracks.offsets[track] < ahead) & has_start[track]
    if is_early.any():
        early = tracks.take(np.arange(len(has_start)), tracks.per_track(is_early))
        early.rows[:, : ensemble.method.n] = np.nan
        out[is_early] = filtered(ensemble, early)
    return out


def timed_forecasts(ensemble: Ensemble, tracks: Tracks, seconds: float) -> Floats:
    """Rows with a reading, from the last row that is so many seconds older; NaN elsewhere."""
    n = ensemble.method.n
    time = tracks.rows[:, n].cumsum()
    origins = np.searchsorted(time, time - seconds * (1 - 1e-9), "right") - 1
    most = int(PASSES * len(time) / np.maximum(np.arange(len(time)) - origins, 1).mean()) + 1
    read = [each.nonzero()[0] for each in np.isfinite(tracks.rows[:, :n].T) & (origins >= 0)]
    targets = np.unique(np.concatenate([own[:: 1 + len(own) // most] for own in read]))
    return forecasts_between(ensemble, tracks, origins[targets], targets)


def forecasts_between(
    ensemble: Ensemble, tracks: Tracks, origins: Integers, targets: Integers
) -> Floats:
    """Each target from its origin, if they are of one track."""
    is_paired = tracks.track_of_row[origins] == tracks.track_of_row[targets]

    def run(given: Prepared, out: Floats) -> None:
        blind = given.rows.copy()
        blind[:, : ensemble.method.n] = np.nan
        (real,) = (given.slots >= 0).nonzero()
        target_of = np.full(len(blind), -1)
        target_of[real[origins[is_paired]]] = real[targets[is_paired]]
        ensemble.forecast(given, blind, target_of, out)

    return _moments(ensemble, tracks, run)
