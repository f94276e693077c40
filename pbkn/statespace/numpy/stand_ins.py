"""What a module sees as `math` and `numpy` while one of its functions is recorded.

`math.sin` and the arrays of `np.zeros` take only plain numbers, and offer no hook.
"""

import builtins
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

from pbkn.statespace.numpy.tape import OPERATIONS, Entry, as_entries, clipped, elementwise

_MATH = {name: name for name in OPERATIONS if hasattr(math, name)}
_MATH |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh")}
_MATH = {name: own for name, own in _MATH.items() if name != "remainder"} | {"pow": "power"}
_CREATING = "zeros ones empty full eye identity zeros_like ones_like empty_like array asarray copy"
_LOCK = threading.RLock()


def _of_objects(create: Callable[..., Any]) -> Callable[..., Any]:
    def created(*given: Any, **named: Any) -> Any:
        given = tuple(object if own is float or own is np.float64 else own for own in given)
        if "dtype" in named and np.dtype(named["dtype"]).kind == "f":
            named["dtype"] = object
        found = create(*given, **named)
        return as_entries(found.astype(object) if found.dtype.kind == "f" else found)

    return created


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    xp, fp = np.asarray(xp, float), np.asarray(fp, float)
    pieces = zip(xp[:-1], xp[1:], np.diff(fp) / np.diff(xp), strict=True)
    return fp[0] + sum(slope * (clipped(x, low, high) - low) for low, high, slope in pieces)


def _hypot(*sides: Any) -> Any:
    return reduce(partial(elementwise, "hypot"), sides)


def _log(x: Any, base: Any = None) -> Any:
    return elementwise("log", x) if base is None else _log(x) / _log(base)


def _extreme(name: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(*given: Any, **named: Any) -> Any:
        if len(given) > 1 and any(isinstance(own, Entry) for own in given):
            return reduce(partial(elementwise, name), given)
        return plain(*given, **named)

    return extreme


class _AnyFloat(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Entry)


class _Float(float, metaclass=_AnyFloat):
    """It still serves as a dtype, and in `isinstance`."""

    dtype = np.dtype(object)

    def __new__(cls, value: Any = 0.0) -> Any:
        value = value.item() if isinstance(value, np.ndarray) else value
        return value if isinstance(value, Entry) else float(value)


@contextmanager
def standing_in(modules: Iterable[dict[str, Any]]) -> Iterator[None]:
    """Replace names in these modules' globals. Other threads that meet them get the real thing."""
    thread = threading.get_ident()

    def here(real: Callable[..., Any], other: Callable[..., Any]) -> Callable[..., Any]:
        def chosen(*given: Any, **named: Any) -> Any:
            return (other if threading.get_ident() == thread else real)(*given, **named)

        return chosen

    of_numpy = {name: _of_objects(getattr(np, name)) for name in _CREATING.split()}
    of_numpy |= {"clip": clipped, "interp": _interp, "where": partial(elementwise, "where")}
    of_math: dict[str, Any] = {name: partial(elementwise, own) for name, own in _MATH.items()}
    of_math |= {"hypot": _hypot, "log": _log}
    others: dict[int, Any] = {}
    for module, own in ((np, of_numpy), (math, of_math)):
        own = {name: here(getattr(module, name), other) for name, other in own.items()}
        others |= {id(getattr(module, name)): other for name, other in own.items()}
        others[id(module)] = SimpleNamespace(**vars(module) | own)
    built_in: dict[str, Any] = {"float": _Float}
    built_in |= {"max": _extreme("maximum", builtins.max), "min": _extreme("minimum", builtins.min)}
    with _LOCK, ExitStack() as undoing:
        for names in modules:
            for name in built_in.keys() - names.keys():
                names[name] = built_in[name]
                undoing.callback(names.pop, name)
            for name, value in list(names.items()):
                if id(value) in others:
                    names[name] = others[id(value)]
                    undoing.callback(names.update, {name: value})
        yield
