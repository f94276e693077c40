"""A motion and its sensors, put together as the functions of one `StateSpace`."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.statespace.model import StateSpace, system_of
from pbkn.statespace.priors import priors
from pbkn.statespace.rigs.body import Body, Values, joined, named
from pbkn.statespace.rigs.motion import Motion, otherwise
from pbkn.statespace.rigs.sensor import Sensor
from pbkn.statespace.units import units_of


class NamedSensor(NamedTuple):
    """A sensor, and what stands before its own names in the model's."""

    name: str
    sensor: Sensor
    prefix: str

    def names(self, own: Any) -> list[str]:
        return [self.prefix + name for name in own]

    @property
    def channels(self) -> list[str]:
        return self.names(self.sensor.channels)

    def own(self, values: Values) -> Values:
        sensor = self.sensor
        return {name: values[self.prefix + name] for name in (*sensor.states, *sensor.parameters)}

    def renamed(self, values: Values) -> Values:
        """Its own states get the model's names. Any other is the motion's."""
        return {self.prefix * (n in self.sensor.states) + n: value for n, value in values.items()}


class _Declaring:
    """f or h, with the arguments that a `StateSpace` looks for."""

    means_its_derivatives = True

    def __init__(self, function: Callable[..., Tensor], arguments: list[str]) -> None:
        self.function = function
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(n, kind) for n in arguments])

    def __call__(self, x: Tensor, *given: Tensor, **by_name: Tensor) -> Tensor:
        arguments = self.__signature__.bind_partial(x, *given, **by_name).arguments
        return self.function(**arguments)


class Assembly:
    """`driver` gives the inputs; the other `sensors` give the observations."""

    def __init__(self, motion: Motion, sensors: list[NamedSensor], dt: float) -> None:
        self.motion, self.sensors, self.dt = motion, sensors, dt
        self.driver = next((each for each in sensors if each.sensor.drives), None)
        self.readers = [each for each in sensors if each.channels and not each.sensor.drives]
        self.deviations, self.parameters = dict(motion.deviations), dict(motion.parameters)
        self.states = [*motion.first, *(n for n in motion.deviations if n not in motion.first)]
        for each in sensors:
            self.states += each.names(each.sensor.states)
            self.deviations |= {each.prefix + n: v for n, v in each.sensor.states.items()}
            self.parameters |= {each.prefix + n: v for n, v in each.sensor.parameters.items()}
        self.medians = {n: prior.median.reshape(-1) for n, prior in priors(self.parameters).items()}
        self.virtual = [name for each in sensors for name in each.names(each.sensor.virtual)]
        channels = (name for each in self.readers for name in each.channels)
        self.observations = sorted(channels, key=self.virtual.__contains__)
        self.inputs = self.driver.channels if self.driver else []

    def model(self, groups: Mapping[str, Any], **given: Any) -> StateSpace:
        """`groups` are the `sensors` of `StateSpace`, and `given` has its further arguments."""
        arguments = ["x", *["u"] * bool(self.inputs), "dt", *self.parameters]
        angles = [name for each in self.sensors for name in each.names(each.sensor.angles)]
        rotations = [each.names(four) for each in self.sensors for four in each.sensor.rotations]
        ss = StateSpace(
            _Declaring(self.f, arguments),
            _Declaring(self.h, arguments),
            states=self.states,
            observations=self.observations,
            inputs=self.inputs,
            angles=[*self.motion.angles, *angles],
            rotations=[*self.motion.rotations, *rotations],
            dt=self.dt,
            parameters=self.parameters,
            start=self.start,
            deviations=self.deviations,
            noise_factors=self.noise_factors,
            sensors=groups,
            **given,
        )
        system = system_of(ss)
        count = len(self.motion.first)
        system.required_start, system.optional_start = ss.states[:count], ss.states[count:]
        system.seated, system.conditioned = self.seated, self.conditioned
        system.virtual = tuple(self.virtual)
        system.driving, system.rates = tuple(self.motion.driving), tuple(self.motion.rates)
        system.discounted = tuple(n for s in self.sensors for n in s.names(s.sensor.discounted))
        system.wander, system.alike = dict(self.motion.wander), self._alike()
        system.factors_take_parameters = True
        system.check_units = self.check_units
        system.units = units_of([*ss.states, *ss.observations, *ss.inputs])
        return ss

    def _alike(self) -> tuple[tuple[str, ...], ...]:
        """The motion's groups, and the axes of any vector that are stated with the same figures."""
        groups: dict[object, list[str]] = {}
        stated = [(s.prefix + n, v) for s in self.sensors for n, v in s.sensor.channels.items()]
        for name, figures in (*self.deviations.items(), *stated):
            if name[-1] in "xyz":
                groups.setdefault((name[:-1], figures), []).append(name)
        return (*self.motion.alike, *(tuple(own) for own in groups.values() if len(own) > 1))

    def _driven(self, values: Values) -> Values:
        """The parameters that the motion has: its own, and those of the sensor that drives it."""
        return values | (self.driver.own(values) if self.driver else {})

    def _body(self, values: Values) -> Body:
        states = {name: values[name] for name in (*self.motion.first, *self.motion.deviations)}
        return self.motion.body(states, values["u"], values["dt"], self._driven(values))

    def _values(self, x: Tensor, u: Tensor | None = None, **given: Tensor) -> Values:
        """All by name. Where they are not given, the step is `dt` and parameters are medians."""
        u = x[..., :0] if u is None else u.expand(*x.shape[:-1], -1)
        usual = {"u": u, "dt": torch.full_like(x[..., :1], self.dt)}
        return self.medians | usual | given | named(self.states, x)

    def _readings(self, y: Tensor, like: Tensor) -> Iterator[tuple[NamedSensor, Tensor]]:
        readings = named(self.observations, y.expand(*like.shape[:-1], -1))
        return ((each, joined(readings, each.channels)) for each in self.readers)

    def f(self, x: Tensor, **given: Tensor) -> Tensor:
        values = self._values(x, **given)
        before = self._body(values)
        moved, travel = self.motion.move(before, self._driven(values))
        after = replace(self._body(values | moved), travel=travel)
        for each in self.sensors:
            moved |= each.renamed(each.sensor.move(before, after, each.own(values)))
        return joined(values | moved, self.states)

    def h(self, x: Tensor, **given: Tensor) -> Tensor:
        values = self._values(x, **given)
        body, found = self._body(values), Values()
        for each in self.readers:
            reading = each.sensor.read(body, each.own(values))
            if not isinstance(reading, Tensor) or reading.shape[-1:] != (len(each.channels),):
                raise PbknError(
                    f"The sensor {each.name!r} must read a tensor with {', '.join(each.channels)} "
                    f"on its last axis, not {getattr(reading, 'shape', type(reading).__name__)}."
                )
            found |= named(each.channels, reading)
        return joined(found, self.observations)

    def start(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """What is given comes first, then what the earlier sensors say, and then zeros."""
        known = named(self.states, x)
        for each, reading in self._readings(y, x):
            for name, value in each.renamed(each.sensor.start(reading)).items():
                known[name] = otherwise(known[name], value) if name in known else value
        for name, value in self.motion.start(known, u.expand(*x.shape[:-1], -1)).items():
            known[name] = otherwise(known.get(name, value), value)
        known |= {name: otherwise(known[name], 0.0) for name in self.deviations}
        return otherwise(x, self.seated(joined(known, self.states), y, u))

    def seated(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        values = self._values(x, u)
        for each, reading in self._readings(y, x):
            if type(each.sensor).seat is not Sensor.seat:
                # A gradient through a reading that is NaN would be NaN, even where it is not used.
                fixed = {name: value.detach() for name, value in values.items()}
                found = each.sensor.seat(self._body(fixed), each.own(fixed), reading)
                values |= {n: otherwise(v, values[n]) for n, v in each.renamed(found).items()}
        return joined(values, self.states)

    def conditioned(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        values = self._values(x.detach(), u)
        body, found = self._body(values), Values()
        for each, reading in self._readings(y, x):
            found |= named(each.channels, each.sensor.condition(body, each.own(values), reading))
        return joined(found, self.observations)

    def noise_factors(
        self, x: Tensor, y: Tensor, u: Tensor, **given: Tensor
    ) -> tuple[Tensor, Tensor]:
        values, one = self._values(x, u, **given), torch.ones_like(x[..., :1])
        body = self._body(values)
        of_x = dict.fromkeys(self.states, one) | self.motion.noise_factors(body, values)
        of_y = dict.fromkeys(self.observations, one)
        for each, reading in self._readings(y, x):
            factors = each.sensor.noise_factors(body, each.own(values), reading)
            for name, factor in each.renamed(factors).items():
                if name in each.sensor.channels:
                    of_y[each.prefix + name] = otherwise(factor, 1.0)
                else:
                    # The variances that each factor adds are summed.
                    of_x[name] = (of_x[name].square() + otherwise(factor, 1.0).square() - 1).sqrt()
        return joined(of_x, self.states), joined(of_y, self.observations)

    def readings(self, sensor: NamedSensor, y: Floats, u: Floats) -> Floats:
        if sensor is self.driver:
            return u
        return y[..., [self.observations.index(name) for name in sensor.channels]]

    def check_units(self, y: Floats, u: Floats, time: Floats) -> None:
        for each in self.sensors:
            each.sensor.check(each.channels, self.readings(each, y, u), time)
