"""The arguments of `StateSpace.from_numpy`, as `StateSpace` takes them."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.statespace import checks
from pbkn.statespace.functions import declared_extras
from pbkn.statespace.numpy.functions import NumpyFunction
from pbkn.statespace.priors import priors


def in_torch(given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """And what keeps the functions from being traced."""
    m, n, inputs = (
        len(checks.names(key, given.get(key, ()))) for key in ("states", "observations", "inputs")
    )
    known = {"u": (inputs,), "dt": ()}
    known |= {name: tuple(own.shape) for name, own in priors(given.get("parameters") or {}).items()}
    found, functions = dict(given), []
    for name, size in (("f", m), ("h", n)):
        if not callable(function := given[name]):
            matrix = np.atleast_2d(checks.numbers(name, function))
            if matrix.shape != (size, m):
                raise PbknError(f"Matrix {name} has shape {matrix.shape}; expected {(size, m)}.")
            function = partial(_times, matrix)
        extras = declared_extras(name, function, tuple(known))
        if "u" in extras and not inputs:
            raise PbknError(f"{name} takes u, but the model has no inputs. Pass inputs=[...].")
        shapes = {"state_": (m,)} | {own: known[own] for own in extras}
        found[name] = NumpyFunction(name, function, shapes, size)
        functions.append(found[name])
    for name, size in (("start", m), ("noise_factors", m + n)):
        if given.get(name) is not None:
            with suppress(PbknError):  # it may be written in torch
                shapes = {"x": (m,), "y": (n,), "u": (inputs,)}
                functions.append(own := NumpyFunction(name, given[name], shapes, size, 3))
                found[name] = own if name == "start" else partial(_in_parts, own, [m, n])
    if callable(given.get("Q")):
        found["Q"] = partial(_as_matrix, NumpyFunction("Q", given["Q"], {"dt": ()}, None), m)
    return found, [own.obstacle for own in functions if own.obstacle]


def _times(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    return matrix @ x


def _in_parts(function: NumpyFunction, sizes: list[int], *given: Tensor) -> tuple[Tensor, ...]:
    return function(*given).split(sizes, dim=-1)


def _as_matrix(function: NumpyFunction, states: int, dt: Tensor) -> Tensor:
    found = function(dt.reshape(1))
    return found.view(states, states) if len(found) == states**2 else found.squeeze()
