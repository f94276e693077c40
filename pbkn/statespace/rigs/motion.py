"""What a rig needs of its motion."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.statespace.rigs.body import Body, Values


class Motion:
    """The attributes are as for `StateSpace`. `first` lists the states that every rig has."""

    first: Sequence[str]
    deviations: dict[str, tuple[float, float]]  # has all further states, in their order
    angles: Sequence[str] = ()
    rotations: Sequence[Sequence[str]] = ()
    driving: Sequence[str] = ()  # see `System`
    rates: Sequence[str] = ()  # see `System`
    wander: Mapping[str, float] = {}  # see `System`
    alike: tuple[tuple[str, ...], ...] = ()  # see `System`
    parameters: Mapping[str, Any] = {}

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        raise NotImplementedError

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor]:
        """The states that a step changes, and its `Body.travel`."""
        raise NotImplementedError

    def start(self, known: Values, u: Tensor) -> Values:
        """First states, from those that the sensors give. `known` has NaN for the others."""
        raise NotImplementedError

    def noise_factors(self, body: Body, parameters: Values) -> Values:
        return {}


def roughly(value: float) -> dist.Distribution:
    """The prior of a constant that is a guess, within a factor of ten or so."""
    return dist.LogNormal(torch.tensor([math.log(value)], dtype=torch.float64), 1.2)


def otherwise(value: Tensor, default: Tensor | float) -> Tensor:
    return torch.where(value.isnan(), default, value)


def at_rest(states: Values, u: Tensor, dt: Tensor, **known: Tensor) -> Body:
    """A body that has zeros for whatever is not `known`."""
    zero = torch.zeros_like(next(iter(states.values())))
    vectors = dict.fromkeys(
        ("position", "velocity", "own_velocity", "rate", "travel"), torch.cat([zero] * 3, -1)
    )
    others = {"is_still": zero > 0, "is_level": zero == 0}
    return Body(states, u, dt, **(vectors | others | known))
