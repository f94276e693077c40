"""Trajectories as the filters see them: rows end to end, each trajectory at its own length."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from pbkn.common import limits
from pbkn.common.packing import Floats, Integers
from pbkn.common.readings import substeps
from pbkn.data import layout
from pbkn.statespace.model import StateSpace

# In place of 1 in `starts_here`: the start has been worked out beforehand, its unknown angles too.
ANGLES_FOUND = 2.0


class Row(NamedTuple):
    """A filter's input at one step. Packed side by side, these make a row of `Tracks`."""

    y: Tensor  # NaN where a channel gave nothing
    dt: Tensor
    starts_here: Tensor  # 1 where the state was initialised from this row: nothing is predicted
    u: Tensor
    context: Tensor  # may be NaN
    variance: Tensor  # as each observation reports it, or NaN; empty unless the method reads it

    @staticmethod
    def unpack(ss: StateSpace, packed: Tensor, has_variance: bool = False) -> "Row":
        sizes = [len(ss.observations), 1, 1, len(ss.inputs)]
        last = sizes[0] * has_variance
        return Row(*packed.split([*sizes, packed.shape[-1] - sum(sizes) - last, last], dim=-1))


def mark_start(rows: Floats, which: Any, channels: int) -> None:
    """Make `rows[which]` the first rows of trajectories whose start is not known."""
    rows[which, channels + 1] = 1.0


def _steps_since(skipped: Integers, lengths: Integers, steps: int) -> Integers:
    since = np.arange(steps) - skipped[:, None]
    return np.where((since >= 0) & (since < lengths[:, None]), since, -1)


@dataclass(frozen=True)
class Tracks:
    """The rows from each trajectory's start onwards. A trajectory with no start has none."""

    rows: Floats  # (row, packed Row)
    truth: Floats  # (row, state), or no columns if the truth was left out
    offsets: Integers  # (trajectory + 1,)
    skipped: Integers  # (trajectory,): the steps before the start
    initial_state: Floats  # (trajectory, state); NaN if not known

    @classmethod
    def of(cls, ss: StateSpace, data: xr.Dataset, has_variance: bool = False) -> "Tracks":
        """From a Dataset that has passed `layout.checked`."""
        y, time = data["observed"].to_numpy(), data["time"].to_numpy()
        count, steps = time.shape
        initial = np.full((count, len(ss.states)), np.nan)
        if "initial_state" in data:
            initial = data["initial_state"].to_numpy()
        known = ~np.isnan(initial).all(axis=1)
        seen = ~np.isnan(y).all(axis=2) & ~np.isnan(time)
        skipped = np.where(known, 0, np.where(seen.any(axis=1), seen.argmax(axis=1), steps))
        lengths = np.maximum(layout.lengths(data) - skipped, 0)
        since_start = _steps_since(skipped, lengths, steps)
        active = since_start >= 0
        dt = np.where(since_start == 0, ss.dt, np.diff(time, axis=1, prepend=0.0))
        starts_here = (since_start == 0) & ~known[:, None]
        rest = [data[name].to_numpy() for name in ("controls", "context") if name in data]
        if has_variance:
            rest.append(data["variance"].to_numpy() if "variance" in data else np.nan * y)
        rows = np.column_stack([part[active] for part in (y, dt, starts_here, *rest)])
        truth = data["truth"].to_numpy()[active] if "truth" in data else np.empty((len(rows), 0))
        return cls(rows, truth, _offsets(lengths), skipped, initial)

    @classmethod
    def joined(cls, parts: Sequence["Tracks"]) -> "Tracks":
        """All of `parts`, each with a column of truth for every state."""
        blank = (np.full((len(p.rows), p.initial_state.shape[1]), np.nan) for p in parts)
        truth = [p.truth if p.truth.size else nan for p, nan in zip(parts, blank, strict=True)]
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate(truth),
            _offsets(np.concatenate([part.lengths for part in parts])),
            np.concatenate([part.skipped for part in parts]),
            np.concatenate([part.initial_state for part in parts]),
        )

    @property
    def lengths(self) -> Integers:
        return np.diff(self.offsets)

    @property
    def labelled(self) -> NDArray[np.bool_]:
        """Which rows have a label on any state."""
        return np.asarray(np.isfinite(self.truth).any(axis=1))

    def per_track(self, flags: NDArray[np.bool_]) -> Integers:
        """How many of each trajectory's rows are flagged."""
        return np.diff(_offsets(flags)[self.offsets])

    def take(self, which: Integers, lengths: Integers | None = None) -> "Tracks":
        """Some trajectories, optionally only the first `lengths` rows of each."""
        lengths = self.lengths[which] if lengths is None else lengths
        offsets = _offsets(lengths)
        index = np.arange(offsets[-1]) + np.repeat(self.offsets[which] - offsets[:-1], lengths)
        chosen = (self.skipped[which], self.initial_state[which])
        return Tracks(self.rows[index], self.truth[index], offsets, *chosen)

    def only_at(self, kept: NDArray[np.bool_]) -> "Tracks":
        """With the truth of those rows alone, and without the rows that follow the last of it."""
        masked = replace(self, truth=np.where(kept[:, None], self.truth, np.nan))
        (rows,) = masked.labelled.nonzero()
        which, last = np.unique(self.track_of_row[rows[::-1]], return_index=True)
        return masked.take(which, rows[::-1][last] + 1 - self.offsets[which])

    def observed(self, channels: int) -> NDArray[np.bool_]:
        """Which rows have an observation."""
        return np.asarray(np.isfinite(self.rows[:, :channels]).any(axis=1))

    def cut(self, length: int, channels: int) -> "Tracks":
        """Long trajectories in pieces of about `length` rows, each starting from its first row."""
        (seen,) = self.observed(channels).nonzero()
        ends = zip(self.offsets[:-1], self.offsets[1:], strict=True)
        wanted = [row for a, b in ends for row in range(a + length, b - length // 2, length)]
        found = np.searchsorted(seen, wanted)
        cuts = np.setdiff1d(seen[found[found < len(seen)]], self.offsets)
        if not len(cuts):
            return self
        rows, at = self.rows.copy(), np.searchsorted(self.offsets, cuts)
        mark_start(rows, cuts, channels)
        return Tracks(
            rows,
            self.truth,
            np.insert(self.offsets, at, cuts),
            np.insert(self.skipped, at, 0),
            np.insert(self.initial_state, at, np.nan, axis=0),
        )

    @property
    def track_of_row(self) -> Integers:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def subdivided(self, longest: float, channels: int) -> tuple["Tracks", Integers]:
        """With long steps divided by rows that observe nothing; and where the old rows went."""
        counts = substeps(self.rows[:, channels], longest).astype(np.int64)
        counts[self.rows[:, channels + 1] > 0] = 1
        ends = _offsets(counts)
        if ends[-1] == len(counts):
            return self, ends[:-1]
        limits.check_memory(
            "Dividing the long steps",
            ends[-1] * (self.rows.shape[1] + self.truth.shape[1]),
            "Check that the times are in seconds, or work in batches.",
        )
        rows, real = self.rows.repeat(counts, axis=0), ends[1:] - 1
        rows[:, :channels] = np.nan
        truth = np.full((len(rows), self.truth.shape[1]), np.nan)
        rows[real], truth[real] = self.rows, self.truth
        rows[:, channels] /= counts.repeat(counts)
        return replace(self, rows=rows, truth=truth, offsets=ends[self.offsets]), real

    def since_start(self, steps: int) -> Integers:
        """For each (trajectory, step) of the Dataset, its row within the trajectory, or −1."""
        return _steps_since(self.skipped, self.lengths, steps)

    def padded(self, values: Floats, steps: int) -> Floats:
        """One value a row, put back at (trajectory, step), with NaN elsewhere."""
        result = np.full((len(self.skipped), steps, *values.shape[1:]), np.nan)
        result[self.since_start(steps) >= 0] = values
        return result


def _offsets(lengths: NDArray[np.int64 | np.bool_]) -> Integers:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def spans(first: Integers, lengths: Integers, steps: int) -> tuple[Integers, NDArray[np.bool_]]:
    """Row numbers (span, step), and which are real. A short span repeats its last row."""
    step = np.arange(steps)
    return first[:, None] + np.minimum(step, lengths[:, None] - 1), step < lengths[:, None]
