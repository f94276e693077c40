"""What a module sees as `math` and `numpy` while one of its functions is recorded.

`math.sin` and the arrays of `np.zeros` take only plain numbers, and offer no hook.
"""

import builtins
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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


def _extreme(name: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(*given: Any, **named: Any) -> Any:
        if len(given) > 1 and any(isinstance(own, Entry) for own in given):
            return reduce(partial(elementwise, name), given)
        return plain(*given, **named)

    return extreme


class _Float(float):
    """It still serves as a dtype."""

    dtype = np.dtype(object)

    def __new__(cls, value: Any = 0.0) -> Any:
        value = value.item() if isinstance(value, np.ndarray) else value
        return value if isinstance(value, Entry) else float(value)


@contextmanager
def standing_in(modules: Iterable[dict[str, Any]]) -> Iterator[None]:
    """Replace names in these modules' globals. Other threads that meet them get the real thing."""
    thread = threading.get_ident()

    def here(real: Callable[..., Any], other: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given, **named: (other if threading.get_ident() == thread else real)(
            *given, **named
        )

    of_numpy = {name: _of_objects(getattr(np, name)) for name in _CREATING.split()}
    of_numpy |= {"clip": clipped, "interp": _interp, "where": partial(elementwise, "where")}
    of_math = {name: partial(elementwise, own) for name, own in _MATH.items()}
    others: dict[int, Any] = {}
    for module, own in ((np, of_numpy), (math, of_math)):
        own = {name: here(getattr(module, name), other) for name, other in own.items()}
        others |= {id(getattr(module, name)): other for name, other in own.items()}
        others[id(module)] = SimpleNamespace(**vars(module) | own)
    built_in = {"max": _extreme("maximum", builtins.max), "min": _extreme("minimum", builtins.min)}
    with _LOCK:
        before = [(names, dict(names)) for names in modules]
        changes = [
            {**built_in, "float": _Float}
            | {
                name: others.get(id(value), value)
                for name, value in old.items()
                if id(value) in others or name in (*built_in, "float")
            }
            for _, old in before
        ]
        try:
            for (names, _), own in zip(before, changes, strict=True):
                names.update(own)
            yield
        finally:
            for (names, old), own in zip(before, changes, strict=True):
                for name in own.keys() - old.keys():
                    del names[name]
                names.update({name: old[name] for name in own.keys() & old.keys()})
