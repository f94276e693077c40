"""A NumPy function of one state, as a torch function of any number of them."""

import inspect
import math
import traceback
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.common.packing import Layout
from pbkn.statespace.numpy.stand_ins import standing_in
from pbkn.statespace.numpy.tape import Tape, TapedArray

Shapes = Mapping[str, tuple[int, ...]]
TRIALS = 12
_LIBRARIES = ("numpy", "scipy", "pbkn", "torch")  # whose modules get no stand-ins


class NumpyFunction:
    """`shapes` names its arguments. The first `positional` of them are passed by place.

    If it cannot be recorded, `obstacle` says where and why, and it is called for each state.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        shapes: Shapes,
        size: int | None,
        positional: int = 1,
    ) -> None:
        self.function: Any = function
        self.positional, self.obstacle, self.tape = positional, "", None
        parameters = (
            inspect.Parameter(own, inspect.Parameter.POSITIONAL_OR_KEYWORD) for own in shapes
        )
        self.__signature__ = inspect.Signature(list(parameters))
        count = sum(map(math.prod, shapes.values()))
        points = np.random.default_rng(0).uniform(0.3, 1.3, (TRIALS, count))
        wanted = self._find_form(name, shapes, size, points)
        self.size, modules = wanted.shape[1], [_globals_of(function)]
        while True:
            try:
                tape = self._recorded(modules, count)
            except Exception as error:
                frames = [
                    own
                    for own in traceback.walk_tb(error.__traceback__)
                    if _is_users(own[0].f_globals)
                ]
                if new := [
                    f.f_globals for f, _ in frames if not any(f.f_globals is own for own in modules)
                ]:
                    modules.append(new[0])
                    continue
                place = (
                    f"{frames[-1][0].f_code.co_filename}, line {frames[-1][1]}"
                    if frames
                    else _place(function)
                )
                cause = error.__cause__ or error
                self.obstacle = (
                    f"{name} cannot be traced at {place}: {str(cause).partition(chr(10))[0]}"
                )
                return
            break
        if (
            np.allclose(tape(torch.from_numpy(points)).numpy(), wanted, 1e-9, 1e-12, equal_nan=True)
            or np.isnan(wanted).any()
        ):
            self.tape, self.function = tape, None  # so that a model with lambdas can be pickled
        else:
            self.obstacle = f"{name} at {_place(function)} gives other values when it is traced"

    def _find_form(
        self, name: str, shapes: Shapes, size: int | None, points: np.ndarray
    ) -> np.ndarray:
        """filterpy's users pass flat arrays or columns, and a single input as a number."""
        first, errors, places = next(iter(shapes)), [], Layout(shapes).slices
        for of_state, of_inputs in product([(-1,), (-1, 1)], [(-1,), (-1, 1), ()]):
            forms = {first: of_state if shapes[first] else (), "u": of_inputs}
            self.shapes = {key: (places[key], forms.get(key, own)) for key, own in shapes.items()}
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = np.array([self._at(point.copy()) for point in points], dtype=float)
            except Exception as error:
                errors.append(
                    f"{name} failed on a state of shape {shapes[first]}: "
                    f"{type(error).__name__}: {error}"
                )
                continue
            if size in (None, found.shape[1]):
                return found
            errors.append(
                f"{name} returned {found.shape[1]} values, and the model has {size} names for them"
            )
        raise PbknError(f"{errors[0]}. It takes one state as a NumPy array, and returns an array.")

    def _at(self, point: np.ndarray) -> list[Any]:
        parts = [point[own].reshape(form)[()] for own, form in self.shapes.values()]
        named = dict(
            zip(list(self.shapes)[self.positional :], parts[self.positional :], strict=True)
        )
        return _flat(self.function(*parts[: self.positional], **named))

    def _recorded(self, modules: list[dict[str, Any]], count: int) -> Tape:
        tape = Tape()
        point = np.array([tape.entry("input", i) for i in range(count)]).view(TapedArray)
        with standing_in(modules), warnings.catch_warnings(action="ignore"):
            tape.record(lambda: self._at(point.copy()))
        return tape

    @property
    def is_costly(self) -> bool:
        return self.tape is None

    def __call__(self, *given: Tensor, **named: Tensor) -> Tensor:
        packed = torch.cat(
            [*given, *map(named.__getitem__, list(self.shapes)[len(given) :])], dim=-1
        )
        if self.tape is not None:
            return self.tape(packed)
        points = packed.detach().numpy().reshape(-1, packed.shape[-1])
        points, places = np.unique(points, return_inverse=True, axis=0)  # Jacobians repeat them
        found = np.full((len(points), self.size), np.nan)
        with np.errstate(all="ignore"):
            for own, point in zip(found, points, strict=True):
                if self.positional > 1 or np.isfinite(point).all():
                    own[:] = self._at(point)
        return torch.from_numpy(found[places.ravel()]).view(*packed.shape[:-1], self.size)


def _flat(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return [entry for part in value for entry in _flat(part)]
    return np.asarray(value).ravel().tolist()


def _plain(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    return getattr(
        function, "__func__", function if inspect.isroutine(function) else type(function).__call__
    )


def _globals_of(function: Any) -> dict[str, Any]:
    own = getattr(_plain(function), "__globals__", {})
    return own if _is_users(own) else {}


def _is_users(names: dict[str, Any]) -> bool:
    return str(names.get("__name__")).partition(".")[0] not in _LIBRARIES


def _place(function: Any) -> str:
    code = getattr(_plain(function), "__code__", None)
    return repr(function) if code is None else f"{code.co_filename}, line {code.co_firstlineno}"
