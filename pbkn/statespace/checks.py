"""Checks of what a user passes to `StateSpace`."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pbkn.common.errors import PbknError


def names(what: str, value: Any, least: int = 0, most: int | None = None) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise PbknError(f"{what} must be a list of names, such as ['x', 'y'], not {value!r}.")
    found = tuple(value)
    if len(found) < least:
        raise PbknError(f"{what} is empty. Name at least {least}.")
    if most is not None and len(found) > most:
        raise PbknError(
            f"{what} has {len(found):,} names, above the limit of {most}. "
            "Split the model into independent parts."
        )
    for name in found:
        if not isinstance(name, str) or not name.strip():
            raise PbknError(f"{what} must hold names as text, but holds {name!r}.")
    for name, count in Counter(found).items():
        if count > 1:
            raise PbknError(f"{what} names {name!r} {count} times. Make each name unique.")
    return tuple(str(name) for name in found)


def numbers(what: str, value: Any) -> NDArray[np.float64]:
    """A float64 copy of `value`, all finite."""
    try:
        plain = value.detach().numpy() if isinstance(value, torch.Tensor) else value
        array = np.array(plain, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise PbknError(f"{what} must be an array of numbers: {error}") from error
    if not np.isfinite(array).all():
        raise PbknError(f"{what} holds NaN or infinity. Give finite numbers.")
    return array


def covariance(what: str, value: Any, size: int, count: int | None = None) -> NDArray[np.float64]:
    """A covariance from a variance, a diagonal or a matrix; or, with `count`, a stack of them."""
    matrix = numbers(what, value)
    if matrix.shape in ((), (size,)):
        matrix = matrix * np.eye(size)
    if matrix.shape not in ((size, size), (count, size, size)):
        stack = f", or a stack of shape {(count, size, size)}" if count else ""
        raise PbknError(
            f"{what} has shape {matrix.shape}. Give one variance, {size} variances "
            f"or a {size} by {size} matrix{stack}."
        )
    # Judged as correlations, since the variances may differ by many orders of magnitude.
    spread = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    spread = np.where(spread > 0, spread, 1.0)
    scaled = matrix / spread[..., None] / spread[..., None, :]
    if np.abs(scaled - scaled.mT).max() > 1e-5:
        raise PbknError(f"{what} is not symmetric. Give a covariance, not its Cholesky factor.")
    if np.linalg.eigvalsh(scaled).min() < -1e-5:
        raise PbknError(f"{what} has a negative eigenvalue. Give a positive semi-definite matrix.")
    return (matrix + matrix.mT) / 2
