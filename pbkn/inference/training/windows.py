"""Training windows: short stretches that go on from where the filter last left the one before.

Gradients stop at a window's edge, but the filter's state does not. So training sees what a long
run sees, such as the far end of an outage, and never needs the truth to start from.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from pbkn.compiler.lanes import LANES
from pbkn.data.tracks import Integers, mark_start, spans
from pbkn.data.values import Floats
from pbkn.filters.trainable import Trainable
from pbkn.inference.program.training import TrainingBatch
from pbkn.inference.training.blackouts import Blackouts
from pbkn.inference.training.faults import Fault, Faults
from pbkn.inference.training.folds import ByFold

USUAL_STATES = 12  # a larger model has smaller batches, since a row costs its states' square
RESTART_ROWS = 3000  # random rows at which windows start afresh, like new tracks
RESTART_SHARE = 0.2  # of a batch: long recordings have few starts of their own
# A start in the midst of things is harder than the data's own, and must not decide the noise.
RESTART_WEIGHT = 0.2
# Faults are far more common in training than in life, and must not decide the noise either.
SPOILED_WEIGHT = 0.25


class Windows:
    """`hidden` is the share of the observations that blackouts take.

    The `faults` spare the first `sound` tracks.
    """

    def __init__(
        self,
        method: Trainable,
        data: ByFold,
        hidden: float,
        seed: int,
        faults: Faults | None = None,
        sound: int = 0,
    ) -> None:
        self.method, self.faults = method, faults
        self.is_spoiled = (np.arange(len(data.fold)) >= sound) & (faults is not None)
        tracks, most_rows, self.channels = data.tracks, method.schedule.window, method.n
        self.tracks, self.fold, self.folds = tracks, data.fold, method.folds
        self.blackouts = Blackouts(method, hidden) if hidden else None
        self.rng = np.random.default_rng(seed)
        longest = min(int(tracks.lengths.max()), 3 * most_rows)
        self.length = math.ceil(longest / math.ceil(longest / most_rows))
        counts = -(-tracks.lengths // self.length)
        self.track = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(self.track)) - np.repeat(np.cumsum(counts) - counts, counts)
        self.first = tracks.offsets[self.track] + place * self.length
        self.continues = place > 0
        self.ready = ~self.continues
        self.carried = np.zeros((len(place), method.state_layout.size))
        self.still_hidden = np.zeros(len(place), np.int64)
        self.unfinished: list[Fault | None] = [None] * len(place)
        self._left: tuple[Integers, list[Fault | None]] = self.still_hidden, []  # by the last batch
        self.due = np.full(len(place), -1.0) - self.rng.random(len(place))
        self.clock = 0.0

        wanted = method.schedule.always_restarts or np.isnan(tracks.initial_state).all(1).any()
        can_start = (
            tracks.observed(method.n) & tracks.labelled & bool(wanted and method.scales.placeable)
        )
        self.restarts = self.rng.permutation(can_start.nonzero()[0])[:RESTART_ROWS]
        self.restart_fold = data.fold[tracks.track_of_row[self.restarts]]
        # Solving for a start is slow, so it is done here, once: for the tracks, then the restarts.
        rows = tracks.rows[np.concatenate([tracks.offsets[:-1], self.restarts])]
        mark_start(rows, slice(len(counts), None), method.n)
        given = np.resize(tracks.initial_state, (len(rows), method.m))
        self.origins = method.origin(torch.from_numpy(given), torch.from_numpy(rows)).numpy()

    def batch_size(self, rows: int) -> int:
        """Windows for each fold, so that together they fill whole blocks of lanes."""
        usual = max(len(self.tracks.rows) / len(self.track), self.length / 2)
        cost = max(self.method.system.space.dimension / USUAL_STATES, 1) ** 2
        wanted = min(rows / cost / usual, 400, 2 * len(self.track) / self.folds)
        unit = LANES // math.gcd(self.folds, 4)
        return unit * max(1, round(wanted / unit))

    def next(self, count: int) -> TrainingBatch:
        """For each fold, those that have waited longest, roughly; new windows go first."""
        chosen = zip(*(self._chosen(fold, count) for fold in range(self.folds)), strict=True)
        window, first, origin = map(np.concatenate, chosen)
        return self._batch(window, first, self.origins[origin])

    def first_pass(self) -> Iterator[TrainingBatch]:
        """The windows that others wait for, as each becomes ready. Hand each batch on."""
        (window,) = (~self.continues[:-1] & self.continues[1:]).nonzero()
        while len(window):
            for part in np.array_split(window, -(-len(window) // (20 * LANES))):
                yield self._batch(part, self.first[part], self.origins[self.track[part]])
            window = window[self.ready[window + 1] & (window + 2 < len(self.track))] + 1
            window = window[self.continues[window + 1]]

    def _chosen(self, fold: int, count: int) -> tuple[Integers, Integers, Integers]:
        (own,) = (self.restart_fold == fold).nonzero()
        restarts = round(RESTART_SHARE * count) if len(own) else 0
        (ready,) = (self.ready & (self.fold[self.track] == fold)).nonzero()
        window = np.resize(ready[np.argsort(self.due[ready])], count - restarts)
        self.clock += count / len(ready) / self.folds
        self.due[window] = self.clock + self.rng.random(len(window))
        restart = self.rng.choice(own, restarts)
        first = np.concatenate([self.first[window], self.restarts[restart]])
        origin = np.concatenate([self.track[window], len(self.fold) + restart])
        return np.concatenate([window, np.full(restarts, -1)]), first, origin

    def _batch(self, window: Integers, first: Integers, origin: Floats) -> TrainingBatch:
        tracks = self.tracks
        track = np.searchsorted(tracks.offsets, first, side="right") - 1
        left = tracks.offsets[track + 1] - first
        index, real = spans(first, left, min(self.length, int(left.max())))
        rows, continues = tracks.rows[index], self.continues[window] & (window >= 0)
        mark_start(rows[:, 0], window < 0, self.channels)
        inputs = rows[..., self.channels + 2 :][..., : len(self.method.ss.inputs)].copy()
        carried, still_hidden = self.carried[window], self.still_hidden[window] * continues
        if self.blackouts:
            hidden, still_hidden = self.blackouts.drawn(still_hidden, index.shape[1], self.rng)
            hidden[:, 0] &= continues
            self.blackouts.hide(rows, hidden)
        is_faulty = np.full((*real.shape, len(self.method.sensors)), np.nan)
        unfinished = [
            self.unfinished[w] if on else None for w, on in zip(window, continues, strict=True)
        ]
        if self.faults is not None:
            is_faulty = self.faults.none_in(rows)
            self.faults.kick(carried, continues & self.is_spoiled[track])
            for i in self.is_spoiled[track].nonzero()[0]:
                is_faulty[i], unfinished[i] = self.faults.lay_over(
                    rows[i], unfinished[i], not continues[i]
                )
        self._left = still_hidden, unfinished
        targets = np.concatenate([tracks.truth[index], inputs, is_faulty], axis=-1)
        # Only the report can say that a sensor may have been followed astray, so only it is judged.
        targets[self.is_spoiled[track], :, self.method.m : self.method.m + self.channels] = np.nan
        parts = (
            window,
            self.fold[track],
            rows,
            np.where(real[..., None], targets, np.nan),
            np.where(window < 0, RESTART_WEIGHT, 1.0)
            * np.where(self.is_spoiled[track], SPOILED_WEIGHT, 1.0),
            origin,
            continues,
            carried,
            np.zeros_like(carried),
            np.ones(len(window), bool),  # until the model has run
        )
        return TrainingBatch._make([*map(torch.from_numpy, parts), 0.0])

    def hand_on(self, batch: TrainingBatch) -> None:
        """Keep the state at each window's end as the start of the next. `batch` was the last one.

        A window that was lost waits for a new start from the one before.
        """
        window, lost, (still_hidden, unfinished) = (
            batch.window.numpy(),
            batch.lost.numpy(),
            self._left,
        )
        after = window + 1
        (known,) = ((after > 0) & self.continues[after % len(self.track)] & ~lost).nonzero()
        failed = window[lost & (window >= 0)]
        self.ready[failed] = ~self.continues[failed]
        self.carried[after[known]] = batch.ended.numpy()[known]
        self.still_hidden[after[known]] = still_hidden[known]
        self.ready[after[known]] = True
        for i in known:
            self.unfinished[after[i]] = unfinished[i]
