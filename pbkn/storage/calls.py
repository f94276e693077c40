"""A model that cannot be traced, as calls: its functions' arguments are further outputs of a
listing, and their results further inputs. So a file holds the step, and the user's model the rest.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode

from pbkn.compiler.tracer import Tracer
from pbkn.statespace.functions import ModelFunction, Named
from pbkn.statespace.model import StateSpace, system_of

# By name: a function of arguments that lie side by side, their size, and that of its results.
Calls = dict[str, tuple[Callable[[Tensor], Tensor], int, int]]


def _value(function: ModelFunction, x: Tensor, *extras: Tensor) -> Tensor:
    return function(x, dict(zip(function.extras, extras, strict=True)))


def _jacobian(
    function: ModelFunction, size: int, by: str | None, x: Tensor, *extras: Tensor
) -> Tensor:
    given = dict(zip(function.extras, extras, strict=True))
    return function.jacobian(x, given, size, by).flatten(-2)


def calls_of(ss: StateSpace) -> Calls:
    """Each call that the model can be asked for."""
    system, m, n, inputs = system_of(ss), len(ss.states), len(ss.observations), len(ss.inputs)
    sizes = {"u": inputs, "dt": 1} | {k: own.shape.numel() for k, own in system.priors.items()}
    found: Calls = {}

    def add(name: str, function: Callable[..., Tensor], given: list[int], size: int) -> None:
        found[name] = lambda packed: function(*packed.split(given, dim=-1)), sum(given), size

    for own, size in ((system.f, m), (system.h, n)):
        given = [m, *(sizes[name] for name in own.extras)]
        add(own.name, partial(_value, own), given, size)
        add(f"{own.name}.x", partial(_jacobian, own, size, None), given, size * m)
        if "u" in own.extras:
            add(f"{own.name}.u", partial(_jacobian, own, size, "u"), given, size * inputs)
    hooks = {
        "start": (ss.start, m),
        "seated": (system.seated, m),
        "conditioned": (system.conditioned, n),
    }
    for name, (hook, size) in hooks.items():
        if hook is not None:
            add(name, hook, [m, n, inputs], size)
    if (factors := ss.noise_factors) is not None:
        names = [*system.priors] * system.factors_take_parameters

        def both(x: Tensor, y: Tensor, u: Tensor, *rest: Tensor) -> Tensor:
            return torch.cat(factors(x, y, u, **dict(zip(names, rest, strict=True))), dim=-1)

        add("noise_factors", both, [m, n, inputs, *map(sizes.__getitem__, names)], m + n)
    return found


def _called(calls: Calls, name: str, *given: Tensor) -> Tensor:
    packed = torch.cat([each.expand(*given[0].shape[:-1], -1) for each in given], dim=-1)
    if isinstance(tracer := _get_current_dispatch_mode(), Tracer):
        return tracer.call(name, packed, calls[name][2])
    return calls[name][0](packed)


class _Opaque:
    """Stands in for a `ModelFunction`."""

    def __init__(self, function: ModelFunction, calls: Calls) -> None:
        self.name = function.name
        self.extras = function.extras
        self.is_trusted = function.is_trusted
        self._calls = calls

    def __call__(self, x: Tensor, given: Named) -> Tensor:
        return _called(self._calls, self.name, x, *map(given.__getitem__, self.extras))

    def jacobian(self, x: Tensor, given: Named, size: int, by: str | None = None) -> Tensor:
        own = x, *map(given.__getitem__, self.extras)
        return _called(self._calls, f"{self.name}.{by or 'x'}", *own).unflatten(-1, (size, -1))


def opaque(ss: StateSpace) -> StateSpace:
    """The same model, whose functions a trace records as calls."""
    calls = calls_of(ss)
    other, system = object.__new__(StateSpace), copy.copy(system_of(ss))
    names, sizes = [*system.priors], [len(ss.states), len(ss.observations)]

    def hook(name: str) -> Any:
        return partial(_called, calls, name) if name in calls else None

    def factors(x: Tensor, y: Tensor, u: Tensor, **values: Tensor) -> Any:
        own = [values[name] for name in names] if system.factors_take_parameters else []
        return _called(calls, "noise_factors", x, y, u, *own).split(sizes, dim=-1)

    own = {"start": hook("start"), "noise_factors": ss.noise_factors and factors, "_system": system}
    vars(other).update(vars(ss) | own)
    vars(system).update(ss=other, f=_Opaque(system.f, calls), h=_Opaque(system.h, calls))
    system.seated, system.conditioned = hook("seated"), hook("conditioned")
    return other
