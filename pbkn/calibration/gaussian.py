"""Arithmetic on errors and the Gaussians that claim to describe them."""

import math
from typing import NamedTuple

import numpy as np

# A state whose variance, given the others, is a smaller share than this is lost in rounding.
_SINGULAR = 1e-13
_VALUES_AT_ONCE = 2**18


class Distances(NamedTuple):
    """For each row, over its labelled states."""

    squared: np.ndarray  # eᵀΣ⁻¹e; infinite where Σ is singular, NaN where e or Σ is missing
    log_determinant: np.ndarray
    dimensions: np.ndarray


def wrapped(difference: np.ndarray, is_angle: np.ndarray) -> np.ndarray:
    """Bring the angles on the last axis into [−π, π)."""
    if not is_angle.any():
        return difference
    return np.where(is_angle, (difference + math.pi) % math.tau - math.pi, difference)


def distances(error: np.ndarray, covariance: np.ndarray) -> Distances:
    """Mahalanobis distances of errors (rows, m), in which NaN marks a state with no label."""
    size = max(1, _VALUES_AT_ONCE // max(1, error.shape[1]) ** 2)
    parts = [
        _ldl_distances(error[start : start + size], covariance[start : start + size])
        for start in range(0, max(1, len(error)), size)
    ]
    return Distances(*(np.concatenate(column) for column in zip(*parts, strict=True)))


@np.errstate(all="ignore")
def _ldl_distances(error: np.ndarray, covariance: np.ndarray) -> Distances:
    """An LDLᵀ factorisation of all rows at once. NumPy's would stop at the first bad matrix."""
    error, covariance = error.T.copy(), covariance.transpose(1, 2, 0).copy()  # rows last
    labelled = ~np.isnan(error)
    # An unlabelled state becomes independent, with unit variance and no error: it adds nothing.
    e = np.where(labelled, error, 0.0)
    symmetric = (covariance + covariance.swapaxes(0, 1)) / 2
    P = np.where(labelled & labelled[:, None], symmetric, np.eye(len(e))[..., None])
    missing = ~np.isfinite(P).all((0, 1)) | ~labelled.any(0)
    floor = _SINGULAR * np.abs(np.einsum("iir->ir", P))
    squared, log_determinant = np.zeros((2, e.shape[1]))
    singular = np.zeros(e.shape[1], bool)
    for j in range(len(e)):
        pivot, column = P[j, j], P[j + 1 :, j]
        singular |= ~(pivot > floor[j])
        squared += e[j] ** 2 / pivot
        log_determinant += np.log(pivot)
        e[j + 1 :] -= column / pivot * e[j]
        P[j + 1 :, j + 1 :] -= (column / pivot)[:, None] * column
    return Distances(
        np.select([missing, singular], [np.nan, np.inf], squared),
        np.where(missing | singular, np.nan, log_determinant),
        labelled.sum(0),
    )
