"""Quaternions as three numbers in radians, so that nothing else has to know of them.

The error of a rotation is the rotation vector of q_true ⊗ q_est⁻¹: a turn about the world's axes.
"""

from collections.abc import Iterator, Sequence
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from pbkn.calibration.matching import MATRIX, VECTOR, flags, names, optional, require
from pbkn.common.errors import PbknError, listing

_SCALAR_LAST = [1, 2, 3, 0]  # scipy's order
_LENGTHS = (0.5, 2.0)  # rounding never takes a unit quaternion outside these


class Quaternion(NamedTuple):
    name: str
    parts: tuple[str, ...]  # the states w, x, y and z

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the three numbers that stand for it."""
        return tuple(f"{self.name}_{axis}" for axis in "xyz")


def _declared(dataset: xr.Dataset) -> Iterator[tuple[str, ...]]:
    """The four states of each rotation in the coordinate `quaternion_part`."""
    if "quaternion_part" not in dataset.variables:
        return
    codes = require(dataset, "quaternion_part", ("state",), "Dataset").values
    states = np.array(names(dataset, "state"))
    for number in np.unique(codes[codes >= 0] // 4):
        own = np.flatnonzero(codes // 4 == number)
        if sorted(codes[own] % 4) != [0, 1, 2, 3]:
            raise PbknError(
                f"The states {listing(states[own])} are not the four parts of a quaternion, and "
                "only a whole rotation can be checked. Select all four of its states, or none."
            )
        yield tuple(states[own[np.argsort(codes[own])]].tolist())


def quaternions(*matched: xr.Dataset) -> list[Quaternion]:
    """The rotations that any of these Datasets declares, with names that no state has."""
    declared = list(dict.fromkeys(parts for dataset in matched for parts in _declared(dataset)))
    if len({part for parts in declared for part in parts}) < 4 * len(declared):
        raise PbknError(
            "The estimates and the data disagree on which states are a quaternion's w, x, y and "
            f"z: {' and '.join(map(str, declared))}. Make both with the same `rotations`."
        )
    found: list[Quaternion] = []
    taken = set(names(matched[0], "state"))
    for parts in declared:
        shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*parts, strict=False))
        stem = "".join(letters[0] for letters in shared).rstrip("_.:-[ ")
        longer = f"{stem}_rotation" if stem else "rotation"
        for attempt in count():
            name = stem if stem and not attempt else longer + (str(attempt) if attempt > 1 else "")
            if taken.isdisjoint((quaternion := Quaternion(name, parts)).axes):
                break
        taken.update(quaternion.axes)
        found.append(quaternion)
    return found


def as_axes(states: Sequence[str], rotations: Sequence[Quaternion]) -> list[str]:
    """The names, with each quaternion's four replaced by its three axes where the first stood."""
    result = list(states)
    for rotation in rotations:
        if named := [name for name in result if name in rotation.parts]:
            if set(named) != set(rotation.parts):
                raise PbknError(
                    f"The choice of states has only {listing(named)} of the quaternion "
                    f"{listing(rotation.parts)}. Name all four, or its axes "
                    f"{listing(rotation.axes)}."
                )
            first = result.index(named[0])
            result = [name for name in result if name not in rotation.parts]
            result[first:first] = rotation.axes
    return result


@np.errstate(all="ignore")
def normalised(q: np.ndarray) -> np.ndarray:
    """Quaternions (..., 4) of unit length; NaN throughout where one is no rotation."""
    q = q.astype(float)
    length = np.linalg.norm(q, axis=-1, keepdims=True)
    return q / np.where(np.isfinite(length) & (length > 0), length, np.nan)


def true_quaternions(truth: np.ndarray, rotation: Quaternion) -> np.ndarray:
    """`normalised`, for labels: one that is no rotation is a fault of the data."""
    length = np.hypot.reduce(truth.astype(float), axis=-1)
    wrong = np.isfinite(length) & ((length < _LENGTHS[0]) | (length > _LENGTHS[1]))
    if wrong.any():
        raise PbknError(
            f"The truth of {listing(rotation.parts)} is far from unit length in {wrong.sum():,} "
            f"rows, such as {length[wrong][0]:.3g}. Give unit quaternions, and NaN where unknown."
        )
    return normalised(truth)


def difference(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The rotation vector (..., 3) of p ⊗ q⁻¹, for unit quaternions; NaN where one is NaN."""
    p, q = np.broadcast_arrays(p, q)
    known = ~np.isnan(p[..., 0] + q[..., 0])
    vector = np.full((*known.shape, 3), np.nan)
    if known.any():
        first, second = (Rotation.from_quat(each[known][:, _SCALAR_LAST]) for each in (p, q))
        vector[known] = (first * second.inv()).as_rotvec()
    return vector


def _accumulated(q: np.ndarray) -> np.ndarray:
    """The sum (trajectory, step, 3) of the turns from each known row to the next.

    Euler angles and rotation vectors both jump somewhere; this follows any motion without a jump.
    """
    known = ~np.isnan(q[..., 0])
    latest = np.maximum.accumulate(np.where(known, np.arange(q.shape[1]), 0), axis=1)
    previous = np.take_along_axis(q, latest[:, :-1, None], axis=1)
    turns = np.pad(difference(q[:, 1:], previous), [(0, 0), (1, 0), (0, 0)])
    return np.nancumsum(turns, axis=1)


def _inverse_jacobian(q: np.ndarray) -> np.ndarray:
    """dθ/dq (..., 3, 4) for exp(θ) ⊗ q. It is 4 Jᵀ, as J = dq/dθ has JᵀJ = I / 4."""
    w, x, y, z = np.moveaxis(q, -1, 0)
    matrix = np.array([[-x, w, -z, y], [-y, z, w, -x], [-z, -y, x, w]])
    return 2 * np.moveaxis(matrix, (0, 1), (-2, -1))


@np.errstate(all="ignore")
def with_axes(
    estimates: xr.Dataset, data: xr.Dataset, rotations: Sequence[Quaternion]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Matched estimates and data, with three angles in place of each quaternion.

    The angles are the turn accumulated since the trajectory's start, and truth minus estimate is
    exactly the rotation's error.
    """
    if not rotations:
        return estimates, data
    before = names(data, "state")
    estimate = require(estimates, "estimate", VECTOR, "estimates").values.astype(float)
    truth = require(data, "truth", VECTOR, "data").values.astype(float)
    matrices = {
        name: optional(estimates, name, MATRIX).astype(float)
        for name in ("covariance", "epistemic")
        if name in estimates.variables
    }
    is_angle = flags(estimates, "is_angle") | flags(data, "is_angle")
    place = {name: index for index, name in enumerate(before)}
    for rotation in rotations:
        # The axes overwrite the parts x, y and z, and w is dropped at the end. Working block by
        # block keeps a NaN in one state's covariance out of the others'.
        parts = [place[name] for name in rotation.parts]
        axes = parts[1:]
        place |= zip(rotation.axes, axes, strict=True)
        q, true_q = normalised(estimate[..., parts]), true_quaternions(truth[..., parts], rotation)
        labelled, estimated = ~np.isnan(true_q[..., :1]), ~np.isnan(q[..., :1])
        path = _accumulated(np.where(labelled, true_q, q))
        truth[..., axes] = np.where(labelled, path, np.nan)
        error = np.nan_to_num(difference(true_q, q))
        estimate[..., axes] = np.where(estimated, path - error, np.nan)
        is_angle[axes] = True
        T = _inverse_jacobian(q)
        for P in matrices.values():
            P[..., axes, :] = T @ P[..., parts, :]
            P[..., axes] = P[..., parts] @ T.mT
    after = as_axes(before, rotations)
    kept = np.array([place[name] for name in after])
    coords = {
        "state": after,
        "is_angle": ("state", is_angle[kept]),
        "is_labelled": ("state", flags(estimates, "is_labelled")[kept]),
    }
    converted = {name: (MATRIX, P[..., kept[:, None], kept]) for name, P in matrices.items()}
    estimates, data = (
        each.drop_dims(["state", "state_bis"], errors="ignore").assign_coords(coords)
        for each in (estimates, data)
    )
    return (
        estimates.assign(converted).assign(estimate=(VECTOR, estimate[..., kept])),
        data.assign(truth=(VECTOR, truth[..., kept])),
    )
