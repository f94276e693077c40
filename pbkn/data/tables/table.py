"""A table that has been read: its steps end to end, from which padded Datasets are cut."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data import layout
from pbkn.data.geodetic import Origin
from pbkn.data.poses import PoseStates
from pbkn.data.tables.sheet import TEXT
from pbkn.data.values import Indices
from pbkn.statespace.model import StateSpace

_BATCH_VALUES = 2**24  # of a batch and its estimates together: 128 MB
_MOST_PADDING = 2**26  # values, where they outnumber the real ones ten to one: 512 MB


@dataclass(frozen=True)
class Table:
    ss: StateSpace
    features: tuple[str, ...]
    by_step: dict[str, Floats]  # time, observed and so on, track after track
    by_track: dict[str, NDArray[Any]]  # names, and perhaps group and initial_state
    lengths: Indices
    # By row of the source, in its order:
    step_of_row: Indices
    typed_track: NDArray[Any]
    typed_time: NDArray[Any]
    attrs: dict[str, Any] = field(default_factory=dict)  # the origin, if there is one
    # (step, 2), for a table of fixes: their altitude, and sea level's, as `up` was measured.
    heights: Floats | None = None

    @classmethod
    def joined(cls, tables: Sequence["Table"], recordings: Sequence[str]) -> "Table":
        """Each recording is a group, unless it has its own, and gives its only track its name."""
        if len({table.features for table in tables}) > 1:
            raise PbknError("The recordings differ in their context. Name the columns to keep.")
        names, groups, typed = [], [], []
        for table, recording in zip(tables, recordings, strict=True):
            own = table.by_track["names"].astype(str)
            names.append(f"{recording}/" + own if len(own) > 1 else np.array([recording]))
            groups.append(table.by_track.get("group", np.full(len(own), recording)).astype(str))
            typed.append(np.repeat(names[-1].astype(TEXT), table.lengths)[table.step_of_row])
        steps = [int(table.lengths.sum()) for table in tables]
        starts = [{k: v for k, v in t.by_track.items() if k == "initial_state"} for t in tables]
        by_track = _stacked(starts, list(map(len, names)))
        heights = [{} if t.heights is None else {"heights": t.heights} for t in tables]
        return cls(
            tables[0].ss,
            tables[0].features,
            _stacked([table.by_step for table in tables], steps),
            by_track | {"names": np.concatenate(names), "group": np.concatenate(groups)},
            np.concatenate([table.lengths for table in tables]),
            np.concatenate([t.step_of_row + sum(steps[:k]) for k, t in enumerate(tables)]),
            np.concatenate(typed),
            np.concatenate([table.typed_time.astype(TEXT) for table in tables]),
            attrs=next((table.attrs for table in tables if table.attrs), {}),
            heights=_stacked(heights, steps).get("heights"),
        )

    def whole(self, way_out: str) -> xr.Dataset:
        """All tracks in one Dataset, unless its padding would be too large."""
        count, longest, real = len(self.lengths), int(self.lengths.max()), int(self.lengths.sum())
        values = count * longest * self._width
        what = f"Padding {count:,} tracks of {real:,} rows in all to the longest, {longest:,} rows,"
        if values > _MOST_PADDING and count * longest > 10 * real:
            raise PbknError(f"{what} would take {8 * values / 2**30:,.1f} GB. {way_out}")
        limits.check_memory(what, values, way_out)
        return self.dataset(np.arange(count))

    def batches(self) -> list[Indices]:
        """Sets of tracks, the longest first. In each, no track is twice as long as another."""
        order = np.argsort(-self.lengths, kind="stable")
        rising = -self.lengths[order]
        width = self._width + 2 * len(self.ss.states) ** 2
        found, start = [], 0
        while start < len(order):
            longest = max(-int(rising[start]), 1)
            similar = int(np.searchsorted(rising, -(longest // 2)))
            end = max(min(similar, start + _BATCH_VALUES // (longest * width)), start + 1)
            found.append(np.sort(order[start:end]))
            start = end
        return found

    def steps(self, tracks: Indices) -> tuple[NDArray[np.bool_], Indices]:
        """Which cells (trajectory, step) of these tracks are real, and their place in `by_step`."""
        lengths = self.lengths[tracks]
        step = np.arange(max(lengths.max(), 1))
        real = step < lengths[:, None]
        return real, ((np.cumsum(self.lengths)[tracks] - lengths)[:, None] + step)[real]

    def dataset(self, tracks: Indices) -> xr.Dataset:
        real, steps = self.steps(tracks)
        arrays: dict[str, Any] = {name: held[tracks] for name, held in self.by_track.items()}
        for name, values in self.by_step.items():
            arrays[name] = np.full((*real.shape, *values.shape[1:]), np.nan)
            arrays[name][real] = values[steps]
        return layout.assemble(self.ss, **arrays, features=self.features, attrs=self.attrs)

    @property
    def is_on_map(self) -> bool:
        return bool(Origin.in_attrs(self.attrs) and PoseStates.of(self.ss, self.attrs).position)

    def on_map(self, x: Floats, steps: Indices) -> Floats:
        """(row, GEODETIC) of the estimates at these steps. The altitude is as the fixes gave it."""
        origin = Origin.in_attrs(self.attrs)
        assert origin is not None
        heights = np.full((len(x), 2), np.nan) if self.heights is None else self.heights[steps]
        east, north, *up = x[:, PoseStates.of(self.ss, self.attrs).position].T
        level = np.nan_to_num(heights[:, 0], nan=origin.altitude)
        fixes = origin.to_geodetic(east, north, up[0] if up else None, level)
        fixes[:, 2] -= np.nan_to_num(heights[:, 1]) if up or level.any() else np.nan
        return fixes

    def datasets(self) -> list[xr.Dataset]:
        return [self.dataset(tracks) for tracks in self.batches()]

    @property
    def _width(self) -> int:
        return sum(int(np.prod(values.shape[1:])) for values in self.by_step.values())


def _stacked(parts: list[dict[str, Floats]], counts: list[int]) -> dict[str, Floats]:
    """The parts' arrays end to end, with NaN where a part lacks one."""
    shapes = {name: array.shape[1:] for part in parts for name, array in part.items()}
    stacked = {}
    for name, shape in shapes.items():
        pairs = zip(parts, counts, strict=True)
        arrays = [part[name] if name in part else np.full((n, *shape), np.nan) for part, n in pairs]
        stacked[name] = np.concatenate(arrays)
    return stacked
