"""Radii of regions: from the Gaussian, or from held-out errors of any distribution."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pbkn.calibration.matching import Batches
from pbkn.calibration.radius import checked_level
from pbkn.calibration.rotations import as_axes
from pbkn.calibration.rows import gather
from pbkn.common.errors import PbknError, listing

# The shares at which the distribution is kept: every 0.05%, and closer towards the far tail.
_KEPT = np.concatenate([np.linspace(0, 1, 2001), 1 - np.geomspace(1e-7, 0.05, 600)])
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Regions:
    """Hierarchical conformal prediction, with the Mahalanobis distance as its score.

    Each of K held-out trajectories has the weight 1 / (K + 1), shared among its rows, and the
    trajectory to come has the same weight at infinity. The radius is a quantile of that mixture.
    It holds a random row of a new, exchangeable trajectory with probability at least `level`,
    however the rows within a trajectory depend on each other.
    """

    radii: np.ndarray  # ascending
    shares: np.ndarray  # of a trajectory's rows within each radius, averaged over trajectories
    trajectories: int

    @classmethod
    def from_estimates(cls, estimates: Batches, data: Batches, states: Sequence[str]) -> "Regions":
        """Measure distances over `states`, in the held-out rows that label all of them.

        A quaternion's four states count as the three axes of its rotation.
        """
        rows = gather(estimates, data, needs_truth=True)
        axes = as_axes(states, rows.rotations)
        labelled = {rows.states[index] for index in rows.labelled}
        labelled.update(*(own.parts for own in rows.rotations if own.axes[0] in labelled))
        if lacking := [name for name in states if name not in labelled]:
            raise PbknError(
                f"The held-out data has no truth for {listing(lacking)}. The regions cover the "
                f"states labelled in training ({listing(states)}), so it must label all of them."
            )
        radii = rows.radii(np.sort([rows.states.index(name) for name in axes]))
        known = ~np.isnan(radii)
        if not known.any():
            raise PbknError(
                f"No held-out row has both the truth and a covariance for all of {listing(states)}"
                ", so there is no region to calibrate. "
                + (rows.covariance_note or "Label these states in the same rows.")
            )
        radii, trajectory = radii[known], rows.trajectory[known]
        sizes = np.bincount(trajectory)
        order = np.argsort(radii)
        shares = np.cumsum(1 / sizes[trajectory[order]])
        shares /= shares[-1]
        # A level between two kept shares takes the larger radius, so the guarantee stands.
        kept = np.arange(len(shares))
        if len(kept) > len(_KEPT):
            kept = np.union1d(np.searchsorted(shares, _KEPT), kept[-1:])
        return cls(radii[order][kept], shares[kept], int(np.count_nonzero(sizes)))

    def radius(self, level: float) -> float:
        """The Mahalanobis radius that holds the truth with probability at least `level`."""
        level, count = checked_level(level), self.trajectories
        share = level * (count + 1) / count - _ROUNDING
        if share > 1:
            needed = math.ceil(level / (1 + _ROUNDING - level))
            raise PbknError(
                f"A conformal region at level {level:g} needs at least {needed:,} held-out "
                f"trajectories, and this filter was calibrated on {count:,}. Calibrate on more, or "
                f"ask for a level of at most {math.floor(1e4 * count / (count + 1)) / 1e4:g}."
            )
        radius = float(self.radii[np.searchsorted(self.shares, share)])
        if math.isinf(radius):
            raise PbknError(
                f"No region reaches level {level:g}: the covariance was singular in too many of "
                "the held-out rows. Ask for a lower level, or give the filter more noise."
            )
        return radius

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "radii": self.radii,
            "shares": self.shares,
            "trajectories": np.array([self.trajectories], np.int64),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Regions":
        radii, shares, count = (
            np.array(arrays.get(name, ()), float) for name in ("radii", "shares", "trajectories")
        )
        if not (
            radii.shape == shares.shape == (radii.size,)
            and radii.size > 0
            and all((part[1:] >= part[:-1]).all() and part[0] >= 0 for part in (radii, shares))
            and shares[-1] == 1
            and count.size == 1
            and 1 <= count.item() < math.inf
        ):
            raise PbknError("The saved conformal regions are damaged. Calibrate the filter again.")
        return cls(radii, shares, int(count.item()))
