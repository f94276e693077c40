"""Which labels training may use, and which judge it."""

import numpy as np

from pbkn.data.tracks import Tracks

SHARE = 0.15
FEWEST_FOR_WHOLE = 7  # trajectories of like length, to hold out whole ones
STRETCHES = 12


def _most_rows(tracks: Tracks) -> int:
    """That one validation runs over, unless a single trajectory has more."""
    return min(20_000, 8_000_000 // tracks.truth.shape[1] ** 2)


def sample(tracks: Tracks, seed: int) -> Tracks:
    """Labelled trajectories, chosen at random, few enough to run over often."""
    (useful,) = tracks.per_track(tracks.labelled).nonzero()
    order = np.random.default_rng(seed).permutation(useful)
    before = np.cumsum(tracks.lengths[order]) - tracks.lengths[order]
    return tracks.take(np.sort(order[before < _most_rows(tracks)]))


def hold_out(tracks: Tracks, seed: int) -> tuple[Tracks, Tracks]:
    """Training and validation parts that share no label.

    Where trajectories are few, both parts run over all of them, and separate stretches of the
    labels are held out. With hardly any labels, both parts have them all.
    """
    rng, labelled = np.random.default_rng(seed), tracks.labelled
    labels = tracks.per_track(labelled)
    if labels.sum() ** 2 >= FEWEST_FOR_WHOLE * np.square(labels).sum():
        order = rng.permutation(len(labels))
        count = np.searchsorted(np.cumsum(labels[order]), SHARE * labels.sum()) + 1
        count = min(
            count, np.searchsorted(np.cumsum(tracks.lengths[order]), _most_rows(tracks)) + 1
        )
        if labels[order[:count]].any():
            return tracks.take(np.sort(order[count:])), tracks.take(np.sort(order[:count]))
    (rows,) = labelled.nonzero()
    if len(rows) < 2 / SHARE:
        return tracks, tracks
    held = np.zeros(len(labelled), dtype=bool)
    for part in np.array_split(rows, min(STRETCHES, int(SHARE * len(rows)))):
        length = round(SHARE * len(part))
        first = rng.integers(len(part) - length + 1)
        held[part[first : first + length]] = True
    validation = sample(tracks.labelled_only_at(held), seed)
    return tracks.labelled_only_at(~held), validation
