"""Which labels training may use, and which judge it."""

import numpy as np

from pbkn.data.tracks import Tracks

SHARE = 0.15
MOST_ROWS = 20_000  # that one validation runs over, unless a single trajectory has more
FEWEST_FOR_WHOLE = 7  # trajectories of like length, to hold out whole ones
STRETCHES = 12


def at_most(tracks: Tracks, rows: int, seed: int) -> Tracks:
    """Labelled trajectories, chosen at random, with about `rows` rows at most."""
    (useful,) = tracks.per_track(tracks.labelled).nonzero()
    order = np.random.default_rng(seed).permutation(useful)
    before = np.cumsum(tracks.lengths[order]) - tracks.lengths[order]
    return tracks.take(np.sort(order[before < rows]))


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
        count = min(count, np.searchsorted(np.cumsum(tracks.lengths[order]), MOST_ROWS) + 1)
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
    validation = at_most(tracks.labelled_only_at(held), MOST_ROWS, seed)
    return tracks.labelled_only_at(~held), validation
