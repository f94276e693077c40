"""Estimates beside their truth as one flat table, so that cost follows the number of rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import chdtr

from pbkn.calibration.gaussian import Distances, distances, wrapped
from pbkn.calibration.matching import (
    MATRIX,
    ROW,
    VECTOR,
    Batches,
    flags,
    match_batches,
    names,
    require,
)
from pbkn.common.errors import PbknError

_DIVERGED = 1e100  # larger values count as missing, since their products would overflow


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row that has an estimate or a label, by trajectory and then by step.

    What is absent is NaN throughout.
    """

    states: list[str]
    trajectories: np.ndarray  # their names
    steps: int  # of the longest batch
    is_angle: np.ndarray  # (m,)
    in_region: np.ndarray  # (m,): the states that the estimates' own radius covers
    level: float  # of that radius
    covariance_note: str
    trajectory: np.ndarray  # (rows,): an index into `trajectories`
    step: np.ndarray
    time: np.ndarray
    channels: np.ndarray  # how many were observed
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
        return chdtr(self.distances.dimensions, self.distances.squared)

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

    def optional(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
        """An extra variable. Other libraries may use its name for something else."""
        shape = [data.sizes["state" if dim == "state_bis" else dim] for dim in dims]
        found = dataset.variables.get(name)
        if found is None or found.dtype.kind not in "biuf" or not set(found.dims) <= set(dims):
            return np.broadcast_to(np.nan, shape)
        return found.set_dims(dict(zip(dims, shape, strict=True))).values

    if "covariance" in estimates.variables:
        require(estimates, "covariance", MATRIX, "estimates")
    channels = np.full(kept.shape, np.nan)
    if "observed" in data.variables:
        observed = require(data, "observed", (*ROW, "observation"), "data")
        channels = np.isfinite(observed.values).sum(-1)
    return {
        "trajectory": trajectory + first,
        "step": step,
        "time": flat(optional(data, "time", ROW)),
        "channels": flat(channels),
        **{name: flat(optional(estimates, name, ROW)) for name in ("nis", "radius", "repaired")},
        "estimate": flat(estimate),
        "truth": flat(truth),
        "epistemic": flat(optional(estimates, "epistemic", MATRIX).diagonal(0, -2, -1)),
        "covariance": flat(optional(estimates, "covariance", MATRIX)),
    }


def gather(estimates: Batches, data: Batches) -> Rows:
    """Check estimates against their data, and flatten the two."""
    pairs = match_batches(estimates, data)
    labels = [part["trajectory"].values for _, part in pairs]
    firsts = np.cumsum([0, *map(len, labels)])
    parts = [_columns(*pair, first) for pair, first in zip(pairs, firsts[:-1], strict=True)]
    ours, theirs = pairs[0]
    named = all("trajectory" in part.coords for _, part in pairs)
    rows = Rows(
        states=names(theirs, "state"),
        trajectories=np.concatenate(labels) if named else np.arange(firsts[-1]),
        steps=max(part.sizes["step"] for _, part in pairs),
        is_angle=flags(ours, "is_angle") | flags(theirs, "is_angle"),
        in_region=flags(ours, "is_labelled"),
        level=float(ours.attrs.get("level", np.nan)),
        covariance_note=str(ours.attrs.get("covariance_note", "")),
        **{name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])},
    )
    if np.isnan(rows.truth).all():
        raise PbknError(
            "The data has no labels: its 'truth' is NaN everywhere. Add true states (the true_ "
            "columns of a table), or watch the estimates' 'nis', which needs none."
        )
    if not rows.scored.any():
        raise PbknError(
            "No row has both an estimate and a label: the estimates are NaN wherever the truth is "
            "known. Check that the trajectories have observations, and that the filter is finite."
        )
    return rows
