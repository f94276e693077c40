"""A record of the scalar arithmetic that a NumPy function does, which torch can replay.

The function is given arrays of `Entry` objects. Where it branches on one, it is run again for the
other outcome, and the results are joined by `where`.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_PATHS = 64


def _as_number(test: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *given: test(*given).double()


def _above_zero(a: Tensor) -> Tensor:
    return torch.where(a <= 0, 1e-300, a)


def _finite_power(a: Tensor, b: Tensor) -> Tensor:
    a = torch.where(b % 1 != 0, _above_zero(a), a)
    return torch.where((a.abs() <= 1e-300) & (b < 0), 1.0, a) ** b


# By the names of NumPy's ufuncs. Truth values are 0 and 1.
_ARITHMETIC = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv"}
_ARITHMETIC |= {"power": "pow", "remainder": "mod", "floor_divide": "floordiv"}
_TESTS = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"}
_TESTS |= {"equal": "eq", "not_equal": "ne"}
_UNARY = {"negative": "neg", "positive": "pos", "absolute": "abs", "invert": "invert"}
_SHARED = "sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh exp expm1 log log2 log10"
_SHARED += " log1p sqrt square hypot sign floor ceil maximum minimum negative deg2rad rad2deg"
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SHARED.split()},
    **{name: getattr(operator, own) for name, own in _ARITHMETIC.items()},
    **{name: _as_number(getattr(operator, own)) for name, own in _TESTS.items()},
    **dict.fromkeys(("absolute", "fabs"), torch.abs),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: ((a != 0) & (b != 0)).double()),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: ((a != 0) | (b != 0)).double()),
    **dict.fromkeys(("logical_not", "invert"), lambda a: (a == 0).double()),
    "radians": torch.deg2rad,
    "degrees": torch.rad2deg,
    "positive": lambda a: a,
    "floor_divide": lambda a, b: (a / b).floor(),
    "copysign": lambda a, b: torch.where(b < 0, -a.abs(), a.abs()),
    "isnan": _as_number(torch.isnan),
    "where": lambda test, a, b: torch.where(test != 0, a, b),
}
# A branch that is not taken is still worked out, and must not spoil the gradient with NaN.
_GUARDED: dict[str, Callable[..., Tensor]] = OPERATIONS | {
    "divide": lambda a, b: a / torch.where(b == 0, 1.0, b),
    "sqrt": lambda a: torch.where(a <= 0, 0.0, torch.where(a <= 0, 1.0, a).sqrt()),
    "log": lambda a: _above_zero(a).log(),
    "log2": lambda a: _above_zero(a).log2(),
    "log10": lambda a: _above_zero(a).log10(),
    "log1p": lambda a: torch.where(a <= -1, 0.0, a).log1p(),
    "exp": lambda a: a.clamp(max=700).exp(),
    "arcsin": lambda a: torch.where(a.abs() >= 1, a.detach().sign(), a).arcsin(),
    "arccos": lambda a: torch.where(a.abs() >= 1, a.detach().sign(), a).arccos(),
    "hypot": lambda a, b: _GUARDED["sqrt"](a * a + b * b),
    "arctan2": lambda a, b: torch.atan2(a, torch.where((a == 0) & (b == 0), 1.0, b)),
    "power": _finite_power,
}


class Tape:
    """`nodes` numbers each distinct operation: its name, and the numbers of its arguments."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], int] = {}
        self.outputs: list[int] = []
        self._taken: dict[int, bool] = {}  # the outcome of each test on this path

    def entry(self, *node: Any) -> "Entry":
        return Entry(self, self.nodes.setdefault(node, len(self.nodes)))

    def number(self, value: Any) -> int:
        if isinstance(value, Entry):
            return value.number
        return self.entry("constant", float(value)).number

    def decide(self, test: int) -> bool:
        return self._taken.setdefault(test, True)

    def record(self, run: Callable[[], Sequence[Any]]) -> None:
        count = 0

        def explore(given: dict[int, bool]) -> list[int]:
            nonlocal count
            if (count := count + 1) > MOST_PATHS:
                raise TypeError(f"it branches in more than {MOST_PATHS} ways")
            self._taken = dict(given)
            found = [self.number(value) for value in run()]
            taken = list(self._taken.items())
            for place in reversed(range(len(given), len(taken))):
                test = taken[place][0]
                other = explore(dict(taken[:place]) | {test: False})
                pairs = zip(found, other, strict=True)
                found = [a if a == b else self.entry("where", test, a, b).number for a, b in pairs]
            return found

        self.outputs = explore({})

    def __call__(self, given: Tensor) -> Tensor:
        """The outputs, from the inputs. Both lie on the last axis."""
        has_branches = any(name == "where" for name, *_ in self.nodes)
        values, inputs = list[Tensor](), given.unbind(-1)
        for name, *own in self.nodes:
            if name in ("input", "constant"):
                values.append(inputs[own[0]] if name == "input" else given.new_tensor(own[0]))
            else:
                operation = (_GUARDED if has_branches else OPERATIONS)[name]
                values.append(operation(*(values[number] for number in own)))
        return torch.stack([values[own].expand(given.shape[:-1]) for own in self.outputs], dim=-1)


def applied(name: str, *given: Any) -> Any:
    """One of the `OPERATIONS` on scalars, of which some may be entries."""
    tape = next((own.tape for own in given if isinstance(own, Entry)), None)
    if tape is None:
        return np.asarray(getattr(np, name)(*given)).item()
    if not all(isinstance(own, Entry | Real | np.bool_) for own in given):
        return NotImplemented
    if len(tape._taken) > MOST_PATHS:
        raise TypeError("it loops for as long as a value says")
    return tape.entry(name, *map(tape.number, given))


def elementwise(name: str, *given: Any) -> Any:
    plain = (np.asarray(own, dtype=object) for own in given)
    return as_entries(np.frompyfunc(partial(applied, name), len(given), 1)(*plain))


def as_entries(value: Any) -> Any:
    is_plain = type(value) is np.ndarray and value.dtype == object
    return value.view(TapedArray) if is_plain else value


class _Recorded:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **named: Any) -> Any:
        out = named.pop("out", (None,))[0]
        if ufunc.__name__ in OPERATIONS and method == "__call__":
            found = elementwise(ufunc.__name__, *given)
        else:
            plain = (np.asarray(own, dtype=object) for own in given)
            found = as_entries(getattr(ufunc, method)(*plain, **named))
        if out is not None:
            out[...] = found
        return found if out is None else out


class Entry(_Recorded):
    """A scalar whose value is not known."""

    def __init__(self, tape: Tape, number: int) -> None:
        self.tape, self.number = tape, number

    def __bool__(self) -> bool:
        return self.tape.decide(self.number)

    def __float__(self) -> float:
        raise TypeError("it needs the value of a state as a plain number")

    def item(self) -> "Entry":
        return self

    conjugate = copy = item


class TapedArray(_Recorded, np.ndarray):
    """An array of objects that stays one."""

    def astype(self, *_: Any, **__: Any) -> "TapedArray":
        return self.copy()

    def clip(self, min: Any = None, max: Any = None, **_: Any) -> Any:  # type: ignore[override]
        return clipped(self, min, max)


def clipped(value: Any, a_min: Any = None, a_max: Any = None) -> Any:
    value = value if a_min is None else elementwise("maximum", value, a_min)
    return value if a_max is None else elementwise("minimum", value, a_max)


def _method(name: str, order: int = 1) -> Callable[..., Any]:
    return lambda *given: applied(name, *given[::order])


for _name in OPERATIONS:  # NumPy calls these on the entries of a plain array of objects
    setattr(Entry, _name, _method(_name))
for _name, _own in (_ARITHMETIC | {"bitwise_and": "and", "bitwise_or": "or"}).items():
    setattr(Entry, f"__{_own}__", _method(_name))
    setattr(Entry, f"__r{_own}__", _method(_name, -1))
for _name, _own in (_TESTS | _UNARY).items():
    setattr(Entry, f"__{_own}__", _method(_name))
