"""Training windows: short stretches that go on from where the filter last left the one before.

Gradients stop at a window's edge, but the filter's state does not. So training sees what a long
run sees, such as the far end of an outage, and never needs the truth to start from.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pbkn.data.tracks import Integers, Tracks, mark_start, spans
from pbkn.data.values import Floats

LANES = 20  # the compiled loop takes this many windows at the cost of one
RESTART_ROWS = 3000  # random rows at which windows start afresh, like new tracks


class TrainingBatch(NamedTuple):
    """One batch of windows."""

    window: Tensor  # its number, or −1 for a restart
    rows: Tensor  # (window, step, packed Row)
    truth: Tensor  # (window, step, state); NaN past a window's end
    origin: Tensor  # the state x at its start, unless it continues
    continues: Tensor  # whether it starts from `carried`
    carried: Tensor  # (window, packed state); the model overwrites it with the state at the end

    def without(self, lost: NDArray[np.bool_]) -> "TrainingBatch":
        return TrainingBatch(*(part[torch.from_numpy(~lost)] for part in self))


class Windows:
    def __init__(
        self,
        tracks: Tracks,
        most_rows: int,
        channels: int,
        state_size: int,
        origin: Callable[[Tensor, Tensor], Tensor],
        restarts: bool,
        seed: int,
    ) -> None:
        """`origin` gives the states at which initial states and first rows start."""
        self.tracks, self.channels, self.rng = tracks, channels, np.random.default_rng(seed)
        longest = min(int(tracks.lengths.max()), 3 * most_rows)
        self.length = math.ceil(longest / math.ceil(longest / most_rows))
        counts = -(-tracks.lengths // self.length)
        self.track = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(self.track)) - np.repeat(np.cumsum(counts) - counts, counts)
        self.first = tracks.offsets[self.track] + place * self.length
        self.continues = place > 0
        self.ready = ~self.continues
        self.carried = np.zeros((len(place), state_size))
        self.due = np.full(len(place), -1.0) - self.rng.random(len(place))
        self.clock = 0.0
        (observed,) = (tracks.observed(channels) & restarts).nonzero()
        self.restarts = self.rng.permutation(observed)[:RESTART_ROWS]
        # Placing a state is slow, so it is done here, once: for the tracks, then the restarts.
        rows = tracks.rows[np.concatenate([tracks.offsets[:-1], self.restarts])]
        mark_start(rows, slice(len(counts), None), channels)
        given = np.resize(tracks.initial_state, (len(rows), tracks.initial_state.shape[1]))
        self.origins = origin(torch.from_numpy(given), torch.from_numpy(rows)).numpy()

    def batch_size(self, rows: int) -> int:
        usual = max(len(self.tracks.rows) / len(self.track), self.length / 2)
        return LANES * max(1, round(min(rows / usual, 400) / LANES))

    def next(self, count: int) -> TrainingBatch:
        """Those that have waited longest, roughly; new windows go first."""
        # Long recordings have few starts, and their fixed windows are soon known by heart.
        restarts = round((0.1 + 0.5 * self.continues.mean()) * count) if len(self.restarts) else 0
        (ready,) = self.ready.nonzero()
        window = np.resize(ready[np.argsort(self.due[ready])], count - restarts)
        self.clock += count / len(ready)
        self.due[window] = self.clock + self.rng.random(len(window))
        restart = self.rng.choice(len(self.restarts), restarts)
        first = np.concatenate([self.first[window], self.restarts[restart]])
        origin = np.concatenate([self.track[window], len(self.tracks.skipped) + restart])
        window = np.concatenate([window, np.full(restarts, -1)])
        return self._batch(window, first, self.origins[origin])

    def _batch(self, window: Integers, first: Integers, origin: Floats) -> TrainingBatch:
        tracks = self.tracks
        track = np.searchsorted(tracks.offsets, first, side="right") - 1
        left = tracks.offsets[track + 1] - first
        index, real = spans(first, left, min(self.length, int(left.max())))
        rows = tracks.rows[index]
        mark_start(rows[:, 0], window < 0, self.channels)
        truth = np.where(real[..., None], tracks.truth[index], np.nan)
        continues = self.continues[window] & (window >= 0)
        parts = window, rows, truth, origin, continues, self.carried[window]
        return TrainingBatch(*map(torch.from_numpy, parts))

    def hand_on(self, batch: TrainingBatch) -> None:
        """Keep the state at each window's end as the start of the next."""
        after = batch.window.numpy() + 1
        known = (after > 0) & self.continues[after % len(self.track)]
        self.carried[after[known]] = batch.carried.numpy()[known]
        self.ready[after[known]] = True

    def forget(self, window: Integers) -> None:
        """These windows went wrong: they wait for a new start from the one before."""
        window = window[window >= 0]
        self.ready[window] = ~self.continues[window]
