"""An ensemble's moments over whole trajectories, whichever backend runs it."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from pbkn.data.tracks import Integers, Tracks
from pbkn.data.values import Floats
from pbkn.filters.base import Method
from pbkn.inference.ensemble.moments import moment_layout


class Prepared(NamedTuple):
    """Tracks as a method's step takes them, with long steps divided."""

    rows: Floats
    offsets: Integers
    states: Floats  # packed, before each track's first row
    slots: Integers  # the row of the data that each row is; −1 for the parts of a long step

    @property
    def lengths(self) -> Integers:
        return np.diff(self.offsets)


class Follower(Protocol):
    """Goes row by row. `copy.copy` gives one that goes on by itself."""

    def __call__(self, row: Floats, out: Floats, /) -> bool:
        """Write the packed moments. False: they are not finite, and the state is unchanged."""

    def snapshot(self) -> Any: ...

    def restore(self, snapshot: Any) -> None: ...


class Ensemble(Protocol):
    """The methods write packed moments to `out[slots]`."""

    method: Method

    def filter(self, given: Prepared, out: Floats) -> None: ...

    def smooth(self, given: Prepared, out: Floats) -> None: ...

    def forecast(self, given: Prepared, blind: Floats, targets: Integers, out: Floats) -> None:
        """From each row, go on through the `blind` rows to its target, unless that is −1."""

    def follow(self, state: Floats) -> Follower: ...


@torch.inference_mode(False)
@torch.no_grad()
def prepared(method: Method, tracks: Tracks) -> Prepared:
    tracks, real = tracks.subdivided(method.longest_step, method.n)
    slots = np.full(len(tracks.rows), -1)
    slots[real] = np.arange(len(real))
    rows, states = method.extended(torch.from_numpy(tracks.rows)), np.empty((0, 0))
    if len(rows):
        first = rows[np.minimum(tracks.offsets[:-1], len(rows) - 1)]
        origin = method.origin(torch.tensor(tracks.initial_state), first)
        states = method.begin(origin, first).numpy()
    return Prepared(np.ascontiguousarray(rows.numpy()), tracks.offsets, states, slots)


def _blank(ensemble: Ensemble, tracks: Tracks) -> Floats:
    """With one more row, which is slot −1."""
    return np.full((len(tracks.rows) + 1, moment_layout(ensemble.method).size), np.nan)


def filtered(ensemble: Ensemble, tracks: Tracks) -> Floats:
    ensemble.filter(prepared(ensemble.method, tracks), out := _blank(ensemble, tracks))
    return out[:-1]


def smoothed(ensemble: Ensemble, tracks: Tracks) -> Floats:
    ensemble.smooth(prepared(ensemble.method, tracks), out := _blank(ensemble, tracks))
    return out[:-1]


def forecasts(ensemble: Ensemble, tracks: Tracks, ahead: int, every: int = 1) -> Floats:
    """Row t from the observations up to row t − `ahead`, for one row in `every`; else NaN."""
    if not ahead:
        return filtered(ensemble, tracks)
    given, out = prepared(ensemble.method, tracks), _blank(ensemble, tracks)
    ahead = min(ahead, len(tracks.rows))
    blind = given.rows.copy()
    blind[:, : ensemble.method.n] = np.nan
    (real,), track = (given.slots >= 0).nonzero(), tracks.track_of_row
    origins = np.arange(0, len(track) - ahead, every)
    origins = origins[track[origins] == track[origins + ahead]]
    targets = np.full(len(blind), -1)
    targets[real[origins]] = real[origins + ahead]
    ensemble.forecast(given, blind, targets, out)

    # Before that, a track has only its initial state, if it has one.
    has_start = np.isfinite(tracks.initial_state).sum(axis=1) > 0
    is_early = (np.arange(len(track)) - tracks.offsets[track] < ahead) & has_start[track]
    if is_early.any():
        early = tracks.take(np.arange(len(has_start)), tracks.per_track(is_early))
        early.rows[:, : ensemble.method.n] = np.nan
        out[:-1][is_early] = filtered(ensemble, early)
    return out[:-1]
