"""Training windows: short stretches that go on from where the filter last left the one before.

Gradients stop at a window's edge, but the filter's state does not. So training sees what a long
run sees, such as the far end of an outage, and never needs the truth to start from.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from pbkn.common.packing import Integers
from pbkn.compiler.lanes import LANES
from pbkn.data.tracks import Tracks, mark_start, spans
from pbkn.filters.trainable import Trainable
from pbkn.inference.program.training import TrainingBatch
from pbkn.inference.training.folds import ByFold

USUAL_STATES = 12  # a larger model has smaller batches, since a row costs its states' square
RESTART_ROWS = 3000  # random rows at which windows start afresh, like new tracks
RESTART_SHARE = 0.2  # of a batch: long recordings have few starts of their own
# A start in the midst of things is harder than the data's own, and must not decide the noise.
RESTART_WEIGHT = 0.2


class Windows:
    """Of up to `most_rows`, over each fold's tracks. Their truth holds the targets."""

    def __init__(
        self,
        method: Trainable,
        by_fold: Sequence[Tracks],
        most_rows: int,
        seed: int,
        has_restarts: bool = False,
    ) -> None:
        tracks, self.fold = ByFold.of(by_fold)
        self.method, self.rng = method, np.random.default_rng(seed)
        self.tracks = tracks = tracks.subdivided(method.longest_step, method.n)[0]
        longest = min(int(tracks.lengths.max()), 3 * most_rows)
        self.length = math.ceil(longest / math.ceil(longest / most_rows))
        counts = -(-tracks.lengths // self.length)
        self.track = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(self.track)) - np.repeat(np.cumsum(counts) - counts, counts)
        self.first = tracks.offsets[self.track] + place * self.length
        self.continues = place > 0
        self.ready = ~self.continues
        self.carried = np.zeros((len(place), method.state_layout.size))
        self.due = np.full(len(place), -1.0) - self.rng.random(len(place))
        self.clock, self.count = 0.0, self._batch_size()

        lacks_starts = bool(np.isnan(tracks.initial_state).all(1).any())
        has_restarts &= method.schedule.always_restarts or lacks_starts
        can_start = tracks.observed(method.n) & tracks.labelled & bool(method.scales.placeable)
        self.restarts = self.rng.permutation(can_start.nonzero()[0])[: RESTART_ROWS * has_restarts]
        # Solving for a start is slow, so it is done here, once: for the tracks, then the restarts.
        rows = tracks.rows[np.concatenate([tracks.offsets[:-1], self.restarts])]
        mark_start(rows, slice(len(counts), None), method.n)
        given = np.resize(tracks.initial_state, (len(rows), method.m))
        self.origins = method.origin(torch.from_numpy(given), torch.from_numpy(rows)).numpy()

    def _batch_size(self) -> int:
        """Windows for each fold, so that together they fill whole blocks of lanes."""
        method, usual = self.method, max(len(self.tracks.rows) / len(self.track), self.length / 2)
        cost = max(method.system.space.dimension / USUAL_STATES, 1) ** 2
        wanted = min(
            method.schedule.batch_rows / cost / usual, 400, 2 * len(self.track) / method.folds
        )
        unit = LANES // math.gcd(method.folds, 4)
        return unit * max(1, round(wanted / unit))

    def next(self) -> TrainingBatch:
        """For each fold, those that have waited longest, roughly; new windows go first."""
        chosen = zip(*map(self._chosen, range(self.method.folds)), strict=True)
        return self._batch(*map(np.concatenate, chosen))

    def first_pass(self) -> Iterator[TrainingBatch]:
        """The windows that others wait for, as each becomes ready. Hand each batch on."""
        (window,) = (~self.continues[:-1] & self.continues[1:]).nonzero()
        while len(window):
            for part in np.array_split(window, -(-len(window) // (20 * LANES))):
                yield self._batch(part, self.first[part], self.track[part])
            window = window[self.ready[window + 1] & (window + 2 < len(self.track))] + 1
            window = window[self.continues[window + 1]]

    def _chosen(self, fold: int) -> tuple[Integers, Integers, Integers]:
        restarts = round(RESTART_SHARE * self.count) if len(self.restarts) else 0
        (ready,) = (self.ready & (self.fold[self.track] == fold)).nonzero()
        window = np.resize(ready[np.argsort(self.due[ready])], self.count - restarts)
        self.clock += self.count / len(ready) / self.method.folds
        self.due[window] = self.clock + self.rng.random(len(window))
        restart = self.rng.choice(np.arange(len(self.restarts)), restarts)
        first = np.concatenate([self.first[window], self.restarts[restart]])
        origin = np.concatenate([self.track[window], len(self.fold) + restart])
        return np.concatenate([window, np.full(restarts, -1)]), first, origin

    def _batch(self, window: Integers, first: Integers, origin: Integers) -> TrainingBatch:
        tracks = self.tracks
        track = np.searchsorted(tracks.offsets, first, side="right") - 1
        left = tracks.offsets[track + 1] - first
        index, real = spans(first, left, min(self.length, int(left.max())))
        rows = tracks.rows[index]
        mark_start(rows[:, 0], window < 0, self.method.n)
        parts = (
            window,
            self.fold[track],
            rows,
            np.where(real[..., None], tracks.truth[index], np.nan),
            np.where(window < 0, RESTART_WEIGHT, 1.0),
            self.origins[origin],
            self.continues[window] & (window >= 0),
            self.carried[window],
            np.zeros_like(self.carried[window]),
            np.ones(len(window), bool),  # until the model has run
        )
        return TrainingBatch(*map(torch.from_numpy, parts))  # type: ignore[arg-type]

    def hand_on(self, batch: TrainingBatch) -> None:
        """Keep the state at each window's end as the start of the next. `batch` was the last one.

        A window that was lost waits for a new start from the one before.
        """
        window, lost = batch.window.numpy(), batch.lost.numpy()
        after = window + 1
        (known,) = ((after > 0) & self.continues[after % len(self.track)] & ~lost).nonzero()
        failed = window[lost & (window >= 0)]
        self.ready[failed] = ~self.continues[failed]
        self.carried[after[known]] = batch.ended.numpy()[known]
        self.ready[after[known]] = True
