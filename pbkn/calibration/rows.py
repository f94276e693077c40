"""Estimates beside their truth as one flat table, so that cost follows the number of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import xarray as xr
from scipy.special import chdtr

from pbkn.calibration.faults import Episode, episodes
from pbkn.calibration.gaussian import Distances, distances, wrapped
from pbkn.calibration.matching import (
    MATRIX,
    ROW,
    VECTOR,
    Batches,
    Pair,
    batches,
    flags,
    match_batches,
    names,
    optional,
    require,
)
from pbkn.calibration.observations import degrees_of_freedom, from_nis, from_predictions
from pbkn.calibration.rotations import Quaternion, quaternions, with_axes
from pbkn.calibration.unknown import known_only
from pbkn.common.errors import PbknError

_DIVERGED = 1e100  # larger values count as missing, since their products would overflow
_NO_TRUTH = "The data has no labels: it has no 'truth', or one that is NaN everywhere"
# What stands in the place of the states: without truth the channels, or else only their `nis`.
Checked = Literal["states", "observations", "nis"]


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row that has an estimate or a label, by trajectory and then by step.

    What is absent is NaN throughout.
    """

    checked: Checked
    states: list[str]  # a rotation is three of them
    rotations: Sequence[Quaternion]
    trajectories: np.ndarray  # their names
    steps: int  # of the longest batch
    is_angle: np.ndarray  # (m,)
    in_region: np.ndarray  # (m,): the states that the estimates' own radius covers
    level: float  # of that radius
    ahead: int  # rows between an estimate and the last observation that it has seen
    seconds_ahead: float  # where forecasts go by the time, and only some rows have one; else 0
    smoothed: bool
    covariance_note: str
    accuracy_note: str
    unchecked: list[str]  # the observed channels that are not among `states`, without truth
    episodes: list[Episode]
    trajectory: np.ndarray  # (rows,): an index into `trajectories`
    step: np.ndarray
    time: np.ndarray
    channels: np.ndarray  # how many numbers were observed
    nis: np.ndarray
    radius: np.ndarray
    repaired: np.ndarray
    estimate: np.ndarray  # (rows, m)
    truth: np.ndarray
    epistemic: np.ndarray  # (rows, m): the diagonal
    covariance: np.ndarray  # (rows, m, m)

    @cached_property
    def error(self) -> np.ndarray:
        """Truth minus estimate, (rows, m)."""
        return wrapped(self.truth - self.estimate, self.is_angle)

    @cached_property
    def scored(self) -> np.ndarray:
        """Which rows have both an estimate and a label."""
        return ~np.isnan(self.error).all(1)

    @cached_property
    def labelled(self) -> np.ndarray:
        """The indices of the states that are scored in some row."""
        return np.flatnonzero(~np.isnan(self.error).all(0))

    @cached_property
    def variance(self) -> np.ndarray:
        return np.maximum(np.einsum("rii->ri", self.covariance), 0.0)

    @cached_property
    def standardised(self) -> np.ndarray:
        """Each error over its own standard deviation, (rows, m)."""
        with np.errstate(all="ignore"):
            return self.error / np.sqrt(self.variance)

    @cached_property
    def epistemic_share(self) -> np.ndarray:
        """Of each state's variance, (rows, m)."""
        return self.epistemic / np.where(self.variance > 0, self.variance, np.nan)

    @cached_property
    def distances(self) -> Distances:
        return self._distances(self.labelled)

    @cached_property
    def level_needed(self) -> np.ndarray:
        """The level of the smallest Gaussian region that holds the truth: uniform if calibrated."""
        if self.checked != "observations":
            return chdtr(self.distances.dimensions, self.distances.squared)
        # The channels' correlation is not given, so a row has no joint region: one channel,
        # drawn at random, stands for it.
        z = self.standardised
        channel = np.where(np.isnan(z), -1, np.random.default_rng(0).random(z.shape)).argmax(1)
        return chdtr(1, z[np.arange(len(z)), channel] ** 2)

    @cached_property
    def rotation_axes(self) -> dict[str, list[int]]:
        """The indices of each rotation's three states, by its name."""
        return {own.name: [self.states.index(axis) for axis in own.axes] for own in self.rotations}

    @cached_property
    def is_rotation(self) -> np.ndarray:
        """Which states are the axes of a rotation, (m,)."""
        return np.isin(self.states, [axis for own in self.rotations for axis in own.axes])

    def radii(self, states: np.ndarray) -> np.ndarray:
        """The Mahalanobis distance over exactly these states; NaN where one has no label."""
        found = self.distances if np.array_equal(states, self.labelled) else self._distances(states)
        return np.where(found.dimensions == len(states), np.sqrt(found.squared), np.nan)

    def _distances(self, states: np.ndarray) -> Distances:
        if np.array_equal(states, np.arange(len(self.states))):
            return distances(self.error, self.covariance)
        return distances(self.error[:, states], self.covariance[:, states[:, None], states])


def _columns(estimates: xr.Dataset, data: xr.Dataset, first: int) -> dict[str, np.ndarray]:
    """The row-by-row fields of `Rows` for one batch, whose first trajectory is number `first`."""
    estimate = require(estimates, "estimate", VECTOR, "estimates").values
    truth = require(data, "truth", VECTOR, "data").values
    kept = np.isfinite(estimate).any(-1) | np.isfinite(truth).any(-1)
    trajectory, step = np.nonzero(kept)

    def flat(values: np.ndarray) -> np.ndarray:
        values = values[kept].astype(float, copy=False)
        values[(values > _DIVERGED) | (values < -_DIVERGED)] = np.nan
        return values

    return {
        "trajectory": trajectory + first,
        "step": step,
        "time": flat(optional(data, "time", ROW)),
        "channels": flat(degrees_of_freedom(estimates, data)),
        **{name: flat(optional(estimates, name, ROW)) for name in ("nis", "radius", "repaired")},
        "estimate": flat(estimate),
        "truth": flat(truth),
        "epistemic": flat(optional(estimates, "epistemic", MATRIX).diagonal(0, -2, -1)),
        "covariance": flat(optional(estimates, "covariance", MATRIX)),
    }


def _timed(estimates: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    if "fault" not in estimates or "time" not in data.variables:
        return estimates
    return estimates.assign_coords(time=(ROW, optional(data, "time", ROW)))


def _flattened(pairs: Sequence[Pair], checked: Checked, *, whole_region: bool = False) -> Rows:
    rotations = quaternions(*(dataset for pair in pairs for dataset in pair))
    labels = [part["trajectory"].values for _, part in pairs]
    firsts = np.cumsum([0, *map(len, labels)])
    parts = []
    for pair, first in zip(pairs, firsts[:-1], strict=True):
        ours, theirs = with_axes(*pair, rotations)
        parts.append(_columns(ours, theirs, first))
    named = all("trajectory" in part.coords for _, part in pairs)
    states, attrs = names(theirs, "state"), pairs[0][0].attrs
    channels = names(theirs, "observation") if checked == "observations" else []
    columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    if not whole_region:
        columns["radius"][:] = np.nan
    return Rows(
        checked=checked,
        states=states,
        rotations=rotations,
        trajectories=np.concatenate(labels) if named else np.arange(firsts[-1]),
        steps=max(part.sizes["step"] for _, part in pairs),
        is_angle=flags(ours, "is_angle") | flags(theirs, "is_angle"),
        in_region=flags(ours, "is_labelled"),
        level=float(attrs.get("level", np.nan)),
        ahead=max(int(attrs.get("ahead", 0)), int(checked != "states")),
        seconds_ahead=float(attrs.get("seconds_ahead", 0)),
        smoothed=bool(attrs.get("smoothed", False)),
        covariance_note=str(attrs.get("covariance_note", "")),
        accuracy_note=str(attrs.get("accuracy_note", "")),
        unchecked=[name for name in channels if name not in states],
        episodes=episodes([_timed(*pair) for pair in pairs]),
        **columns,
    )


def _matched(estimates: Batches, data: Batches) -> list[Pair]:
    return [(known_only(ours), theirs) for ours, theirs in match_batches(estimates, data)]


def gather_states(estimates: Batches, data: Batches) -> Rows:
    """The states' rows, labelled or not."""
    return _flattened(_matched(estimates, data), "states")


def gather(estimates: Batches, data: Batches, *, needs_truth: bool = False) -> Rows:
    """Check estimates against their data, and flatten the two. Without truth, the observations."""
    pairs = _matched(estimates, data)
    if any(np.isfinite(part["truth"]).any() for _, part in pairs):
        # A radius says nothing of a part of the states that it was made for.
        given, kept = batches(estimates, "estimates")[0], pairs[0][0]
        whole = flags(given, "is_labelled").sum() == flags(kept, "is_labelled").sum()
        rows = _flattened(pairs, "states", whole_region=whole)
    elif needs_truth:
        raise PbknError(f"{_NO_TRUTH}. Add true states (the true_ columns of a table).")
    elif predictions := from_predictions(pairs):
        rows = _flattened(predictions, "observations")
    elif distances_only := from_nis(pairs):
        rows = _flattened(distances_only, "nis")
    else:
        raise PbknError(
            f"{_NO_TRUTH}. Nor can its observations be checked: that needs 'observed' in the data, "
            "and 'predicted_observation' or a 'nis' in the estimates, as bkn and the ekf methods "
            "give from a track's second observation on. Add true states (the true_ columns of a "
            "table), or use one of these methods on longer tracks."
        )
    if not rows.scored.any():
        pair = "an estimate and a label" if rows.checked == "states" else "a prediction and a value"
        raise PbknError(
            f"No row has both {pair}. Check that the trajectories have observations"
            + (f" and more than {rows.ahead:,} rows" if rows.ahead > 1 else "")
            + ", and that the filter is finite."
        )
    return rows
