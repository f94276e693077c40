"""A NumPy function of one state, as a torch function of any number of them."""

import inspect
import math
import re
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
# What `math` says where NumPy gives NaN. Python 3.14 names the domain.
_DOMAIN_ERROR = re.compile("math domain error|expected a (nonnegative|positive|number)")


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
        self.positional = positional
        self.tape: Tape | None = None
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(own, kind) for own in shapes])
        count = sum(map(math.prod, shapes.values()))
        points = np.random.default_rng(0).uniform(0.3, 1.3, (TRIALS, count))
        wanted = self._find_form(name, shapes, size, points)
        self.size = wanted.shape[1]
        self.obstacle = self._trace(name, points, wanted)

    def _trace(self, name: str, points: np.ndarray, wanted: np.ndarray) -> str:
        """Keep a tape that gives the `wanted` values at the points, or say what prevents it."""
        modules = [_globals_of(self.function)]
        while True:
            try:
                tape = self._recorded(modules, points.shape[1])
                break
            except Exception as error:
                frames = traceback.walk_tb(error.__traceback__)
                lines = {frame: line for frame, line in frames if _is_users(frame.f_globals)}
                new = [f.f_globals for f in lines if not any(f.f_globals is m for m in modules)]
                if new:  # it calls into another module of the user's, which needs stand-ins too
                    modules.append(new[0])
                    continue
                places = [f"{f.f_code.co_filename}, line {line}" for f, line in lines.items()]
                place = places[-1] if places else _place(self.function)
                cause = str(error.__cause__ or error).partition("\n")[0]
                return f"{name} cannot be traced at {place}: {cause}"
        found = tape(torch.from_numpy(points)).numpy()
        is_defined = ~np.isnan(wanted)
        if not np.allclose(found[is_defined], wanted[is_defined], rtol=1e-9, atol=1e-12):
            return f"{name} at {_place(self.function)} gives other values when it is traced"
        self.tape = tape
        self.function = None  # so that a model with lambdas can be pickled
        return ""

    def _find_form(
        self, name: str, shapes: Shapes, size: int | None, points: np.ndarray
    ) -> np.ndarray:
        """filterpy's users pass flat arrays or columns, and a single input as a number."""
        first, places = next(iter(shapes)), Layout(shapes).slices
        errors = []
        for of_state, of_inputs in product([(-1,), (-1, 1)], [(-1,), (-1, 1), ()]):
            forms = {first: of_state if shapes[first] else (), "u": of_inputs}
            self.shapes = {key: (places[key], forms.get(key, own)) for key, own in shapes.items()}
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = np.array([self._value(point.copy(), size) for point in points], float)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                errors.append(f"{name} failed on a state of shape {shapes[first]}: {cause}")
                continue
            if size in (None, found.shape[1]):
                return found
            errors.append(
                f"{name} returned {found.shape[1]} values, and the model has {size} names for them"
            )
        raise PbknError(f"{errors[0]}. It takes one state as a NumPy array, and returns an array.")

    def _at(self, point: np.ndarray) -> list[Any]:
        named = {name: point[own].reshape(form)[()] for name, (own, form) in self.shapes.items()}
        by_place = [named.pop(name) for name in list(named)[: self.positional]]
        return _flat(self.function(*by_place, **named))

    def _value(self, point: np.ndarray, size: int | None) -> list[float]:
        """NaN outside of the function's domain, where a trial point may well lie."""
        try:
            return self._at(point)
        except ValueError as error:
            if size is None or not _DOMAIN_ERROR.match(str(error)):
                raise
            return [math.nan] * size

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
        rest = [named[name] for name in list(self.shapes)[len(given) :]]
        packed = torch.cat([*given, *rest], dim=-1)
        if self.tape is not None:
            return self.tape(packed)
        points = packed.detach().numpy().reshape(-1, packed.shape[-1])
        points, places = np.unique(points, return_inverse=True, axis=0)  # Jacobians repeat them
        found = np.full((len(points), self.size), np.nan)
        with np.errstate(all="ignore"):
            for own, point in zip(found, points, strict=True):
                if self.positional > 1 or np.isfinite(point).all():
                    own[:] = self._value(point, self.size)
        return torch.from_numpy(found[places.ravel()]).view(*packed.shape[:-1], self.size)


def _flat(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return [entry for part in value for entry in _flat(part)]
    return np.asarray(value).ravel().tolist()


def _plain(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    if not inspect.isroutine(function):
        return type(function).__call__
    return getattr(function, "__func__", function)


def _globals_of(function: Any) -> dict[str, Any]:
    own = getattr(_plain(function), "__globals__", {})
    return own if _is_users(own) else {}


def _is_users(names: dict[str, Any]) -> bool:
    return str(names.get("__name__")).partition(".")[0] not in _LIBRARIES


def _place(function: Any) -> str:
    code = getattr(_plain(function), "__code__", None)
    return repr(function) if code is None else f"{code.co_filename}, line {code.co_firstlineno}"
