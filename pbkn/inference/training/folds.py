"""Which targets each fold trains on, and which judge it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbkn.common.errors import PbknError
from pbkn.common.packing import Integers
from pbkn.data.tracks import Tracks
from pbkn.inference.constants.targets import Targets

USUAL_FOLDS = 4
FEWEST_ROWS_IN_A_FOLD = 10  # with targets, unless the user asks for the folds
LEAST_OF_AN_EVEN_SHARE = 0.3  # or the recordings are too unlike in size to be the folds
# Several stretches to a fold spread rare events over the folds. Short ones are not like new data.
SHORTEST_STRETCH, MOST_STRETCHES = 500, 4
# Without cross-fitting:
SHARE = 0.15  # is held out
FEWEST_FOR_WHOLE = 7  # trajectories of like length, to hold out whole ones
STRETCHES = 12


class ByFold(NamedTuple):
    """The folds' tracks, one after the other. A track may be there for several folds."""

    tracks: Tracks
    fold: Integers  # of each track

    @classmethod
    def of(cls, parts: Sequence[Tracks]) -> "ByFold":
        counts = [len(part.lengths) for part in parts]
        return cls(Tracks.joined(parts), np.repeat(np.arange(len(parts)), counts))

    def own(self, fold: int) -> Tracks:
        return self.tracks.take((self.fold == fold).nonzero()[0])


class Split(NamedTuple):
    training: ByFold
    validation: ByFold

    @classmethod
    def of(cls, training: Tracks, validation: Tracks) -> "Split":
        return cls(ByFold.of([training]), ByFold.of([validation]))


def _most_rows(tracks: Tracks) -> int:
    """That one validation runs over, unless a single trajectory has more."""
    return min(20_000, 8_000_000 // tracks.initial_state.shape[1] ** 2)


def sample(tracks: Tracks, judged: NDArray[np.bool_], seed: int) -> Tracks:
    """Trajectories with `judged` rows, chosen at random, few enough to run over often."""
    (useful,) = tracks.per_track(judged).nonzero()
    order = np.random.default_rng(seed).permutation(useful)
    before = np.cumsum(tracks.lengths[order]) - tracks.lengths[order]
    chosen = np.isin(tracks.track_of_row, order[before < _most_rows(tracks)])
    return tracks.only_at(chosen & judged)


def left_out(targets: Targets, states: int, folds: int) -> ByFold:
    """The labels that each of so many folds leaves out."""
    tracks = replace(targets.tracks, truth=targets.tracks.truth[:, :states])
    return ByFold.of(
        [sample(tracks, tracks.labelled & (targets.fold == own), 0) for own in range(folds)]
    )


def fold_count(judged: NDArray[np.bool_], wanted: int | None) -> int:
    rows = int(judged.sum())
    if wanted is None:
        return USUAL_FOLDS if rows >= USUAL_FOLDS * FEWEST_ROWS_IN_A_FOLD else 1
    if wanted > max(rows, 1):
        raise PbknError(f"folds is {wanted}, but only {rows} rows can be scored. Ask for fewer.")
    return wanted


def dealt(tracks: Tracks, judged: NDArray[np.bool_], recording: Integers, folds: int) -> Integers:
    """The fold that leaves out each row: with its recording; or else its track; or else a stretch.

    `judged` flags the rows that can judge a fold, and `recording` numbers each row's.
    """
    for unit in (recording, tracks.track_of_row):
        owner = evenly(np.bincount(unit, judged), folds)[unit]
        if np.bincount(owner, judged, folds).min() >= LEAST_OF_AN_EVEN_SHARE * judged.sum() / folds:
            return owner
    each = np.clip(judged.sum() // (folds * SHORTEST_STRETCH), 1, MOST_STRETCHES)
    return (np.cumsum(judged) - 1).clip(min=0) * folds * each // judged.sum() % folds


def evenly(sizes: NDArray[np.floating | np.integer], folds: int) -> Integers:
    """The largest first, each to the fold that has least."""
    owner, loads = np.zeros(len(sizes), np.int64), np.zeros(folds)
    for unit in np.argsort(-sizes, kind="stable"):
        owner[unit] = loads.argmin()
        loads[owner[unit]] += sizes[unit]
    return owner


def hold_out(tracks: Tracks, judged: NDArray[np.bool_], seed: int) -> Split:
    """One fold: whole trajectories, or short stretches where those are few.

    With hardly any rows to judge by, both parts have them all.
    """
    rng, counts, (rows,) = np.random.default_rng(seed), tracks.per_track(judged), judged.nonzero()
    held = np.zeros(len(judged), dtype=bool)
    if counts.sum() ** 2 >= FEWEST_FOR_WHOLE * np.square(counts).sum():
        order = rng.permutation(counts.nonzero()[0])
        enough = np.searchsorted(np.cumsum(counts[order]), SHARE * counts.sum())
        most = np.searchsorted(np.cumsum(tracks.lengths[order]), _most_rows(tracks))
        held = np.isin(tracks.track_of_row, order[: min(enough, most) + 1])
    elif len(rows) < 2 / SHARE:
        return Split.of(tracks, tracks.only_at(judged))
    else:
        for part in np.array_split(rows, min(STRETCHES, int(SHARE * len(rows)))):
            length = round(SHARE * len(part))
            first = rng.integers(len(part) - length + 1)
            held[part[first : first + length]] = True
    return Split.of(tracks.only_at(~held), sample(tracks, held & judged, seed))
