"""Checks of what a user passes to `StateSpace`."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pbkn.common.errors import PbknError, suggest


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


def known(what: str, given: Iterable[str], among: Sequence[str], kind: str) -> None:
    for name in given:
        if name not in among:
            raise PbknError(
                f"{what} names {name!r}, which is {kind}.{suggest(name, among)} "
                f"The model has: {', '.join(dict.fromkeys(among))}."
            )


def rotations(
    value: Any, states: Sequence[str], observations: Sequence[str], angles: Sequence[str]
) -> tuple[tuple[str, ...], ...]:
    form = "rotations must be a list of four names each, as in [('qw', 'qx', 'qy', 'qz')]"
    if not isinstance(value, list | tuple) or any(
        not isinstance(parts, list | tuple) or len(parts) != 4 for parts in value
    ):
        raise PbknError(f"{form}, not {value!r}.")
    every = names("rotations and angles", [*angles, *(name for parts in value for name in parts)])
    known("rotations", every, (*states, *observations), "neither a state nor an observation")
    for parts in value:
        if any(len({*parts} & {*among}) not in (0, 4) for among in (states, observations)):
            raise PbknError(f"The rotation {parts!r} must be four states, or four observations.")
    return tuple(tuple(parts) for parts in value)


def pairs(what: str, value: Any, states: Sequence[str]) -> dict[str, tuple[Any, Any]]:
    if not isinstance(value, Mapping) or any(
        not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2 for pair in value.values()
    ):
        raise PbknError(f"{what} must map states to pairs, as in {{'x': (0, 1)}}, not {value!r}.")
    known(what, value, states, "not a state")
    return {name: (pair[0], pair[1]) for name, pair in value.items()}


def bounds(
    value: Any, states: Sequence[str], circular: Sequence[str]
) -> dict[str, tuple[float, float]]:
    found = {}
    for name, (low, high) in pairs("bounds", value, states).items():
        if name in circular:
            raise PbknError(
                f"{name!r} is an angle or part of a rotation, which cannot have bounds."
            )
        try:
            pair = (
                float(-math.inf if low is None else low),
                float(math.inf if high is None else high),
            )
        except (TypeError, ValueError):
            pair = math.nan, math.nan
        if not pair[0] < pair[1]:
            raise PbknError(
                f"The bounds of {name!r} are {(low, high)!r}. Give the lower, then the higher; "
                "None is no bound."
            )
        found[name] = pair
    return found


def deviations(value: Any, states: Sequence[str]) -> dict[str, tuple[float, float]]:
    found = {}
    for name, pair in pairs("deviations", value, states).items():
        at_start, per_second = numbers(f"The deviations of {name!r}", pair).tolist()
        if min(at_start, per_second) <= 0:
            raise PbknError(f"The deviations of {name!r} are {pair!r}. Both must be positive.")
        found[name] = at_start, per_second
    return found


def returns(name: str, call: Callable[[], Iterable[Any]], *wanted: torch.Tensor) -> None:
    """Check that the user's function of (x, y, u) gives tensors shaped like those `wanted`."""
    try:
        pairs = list(zip(call(), wanted, strict=True))
    except Exception as error:
        raise PbknError(f"{name}(x, y, u) failed: {error}") from error
    for found, like in pairs:
        if not isinstance(found, torch.Tensor):
            raise PbknError(f"{name} returned {type(found).__name__}, not a torch tensor.")
        if found.shape != like.shape:
            raise PbknError(
                f"{name} returned shape {tuple(found.shape)}; expected {tuple(like.shape)}."
            )
