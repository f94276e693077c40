"""A `StateSpace` as the rest of pbkn uses it: its geometry, and f and h with their Jacobians."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.statespace import checks
from pbkn.statespace.declared import Declared
from pbkn.statespace.functions import ModelFunction, Named, holds_in_any_batch
from pbkn.statespace.geometry import Geometry
from pbkn.statespace.priors import Prior


class Recipe(NamedTuple):
    """How a saved file or a pickle rebuilds a built-in model, whose f and h are closures."""

    build: Callable[..., Any]
    arguments: dict[str, Any]  # plain values; dt, the bounds and the noise are added to them


class System:
    """`system_of` gives a model's. Built-in models and rigs set the optional hooks."""

    recipe: Recipe | None = None
    check_units: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None  # y, u, time
    # From the last x, and the row's y and u: x with what a sensor sets at its first reading.
    seated: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    # From the prediction x, y and u: the readings as the filter is to see them.
    conditioned: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    # From the training Datasets: the model to train, with the same states and columns.
    adapted: Callable[[list[Any]], Any] | None = None
    # From the draws of `parameters`: titles and texts for ``print(filt)``.
    described: Callable[[Any], list[tuple[str, str]]] | None = None
    declared: tuple[str, dict[str, Any]] | None = None  # a rig's motion and sensors
    virtual: tuple[str, ...] = ()  # observations that no data has, and `conditioned` fills
    # Observations whose innovations say nothing of the noise, since the model discounts them on
    # purpose; and those of them for which results give no prediction.
    discounted: tuple[str, ...] = ()
    unpredicted: tuple[str, ...] = ()
    driving: tuple[str, ...] = ()  # states whose process noise goes in before f, as an input's
    alike: tuple[tuple[str, ...], ...] = ()  # groups of names that share the size of their noise
    rates: tuple[str, ...] = ()  # states that may be damped, though f changes them
    factors_take_parameters = False  # `noise_factors` takes the model's, by name
    warned_untraceable = False

    def __init__(self, ss: Declared, priors: dict[str, Prior]) -> None:
        self.ss, self.priors = ss, priors
        self.accuracy: dict[str, float] = {}  # usual RMS errors of observations and inputs
        # First guesses at how far states without `deviations` wander in a second.
        self.wander: dict[str, float] = {}
        self.units: dict[str, str] = {}  # of the names that built-in models and rigs give
        self.places: dict[str, list[Any]] = {}  # of a rig's sensors, as far as the user gave them
        self.columns: dict[str, str] = {}  # the ``stream:field`` of a log that feeds each column
        self.space = Geometry(ss.states, ss.angles, ss.rotations, ss.bounds)
        self.channels = Geometry(ss.observations, ss.angles, ss.rotations)
        # The last states, such as biases, that a given start may leave to the model.
        circular = {*ss.angles, *sum(ss.rotations, ())}
        optional = set() if ss.start is None else ss.deviations.keys() - circular
        self.optional_start = tuple(takewhile(optional.__contains__, ss.states[::-1]))[::-1]
        self.required_start = ss.states[: len(ss.states) - len(self.optional_start)]
        self._medians = {name: prior.median.reshape(-1) for name, prior in priors.items()}
        self.f = ModelFunction("f", ss.f, bool(ss.inputs), tuple(priors))
        self.h = ModelFunction("h", ss.h, bool(ss.inputs), tuple(priors))

    def check(self) -> None:
        for name in self.priors:
            if name not in (*self.f.extras, *self.h.extras):
                raise PbknError(
                    f"Neither f nor h declares the parameter {name!r}. Write it as f(x, {name}), "
                    "or leave it out."
                )
        # Leading sizes that differ from the last axis, so that mixing them up cannot pass.
        sizes = len(self.ss.states), len(self.ss.observations)
        lead = [size for size in (2, 3, 5, 7) if size not in sizes][:2]
        x, u, dt = self.trial_points(*lead)
        given = {name: value.expand(*lead, -1) for name, value in self._named(u, dt).items()}
        self.f.check(x, given, self.ss.states)
        self.h.check(x, given, self.ss.observations)
        self._input_slopes = self._find_input_slopes()
        if callable(self.ss.Q):
            self.process_noise(torch.tensor([self.ss.dt]).double())
        y = self.observe(x, u, dt)
        if (start := self.ss.start) is not None:
            checks.returns("start", lambda: (start(x * torch.nan, y, u),), x)
        if (factors := self.ss.noise_factors) is not None:
            checks.returns("noise_factors", lambda: factors(x, y, u), x, y)
        hooks = {"start": start and (lambda x, *rest: [start(x * torch.nan, *rest)])}
        for name, hook in (hooks | {"noise_factors": factors}).items():
            if hook and not self.f.is_trusted and not holds_in_any_batch(hook, [x, y, u]):
                raise PbknError(
                    f"{name} gives other results where a leading axis has size 1 or 3. Write "
                    "u[..., 0] for u.squeeze(), and give cross, sums and norms dim=-1."
                )

    def trial_points(self, *lead: int) -> tuple[Tensor, Tensor, Tensor]:
        """Fixed, unremarkable values of x, u and dt."""
        rng = np.random.default_rng(0)
        x, u, dt = (
            torch.from_numpy(rng.uniform(0.3, 1.3, (*lead, size)))
            for size in (len(self.ss.states), len(self.ss.inputs), 1)
        )
        return Geometry(self.ss.states, (), self.ss.rotations).normalised(x), u, dt * self.ss.dt

    def _named(self, u: Tensor, dt: Tensor, values: Named | None = None) -> Named:
        """A parameter that `values` lacks is at its prior's median."""
        known = {name: (values or {}).get(name, median) for name, median in self._medians.items()}
        return {"u": u, "dt": dt, **known}

    def move(self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None) -> Tensor:
        """f(x)."""
        return self.f(x, self._named(u, dt, values))

    def observe(self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None) -> Tensor:
        """h(x)."""
        return self.h(x, self._named(u, dt, values))

    def transition(
        self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None
    ) -> tuple[Tensor, Tensor]:
        """f(x), and F between the tangent spaces."""
        return self._linearised(self.f, self.space, x, self._named(u, dt, values))

    def observation(
        self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None
    ) -> tuple[Tensor, Tensor]:
        """h(x), and H between the tangent spaces."""
        return self._linearised(self.h, self.channels, x, self._named(u, dt, values))

    def input_jacobian(
        self, of: str, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None
    ) -> Tensor:
        """∂f/∂u or ∂h/∂u, into the tangent space.

        It is zero where it cannot be had, as for an input that is handed to NumPy.
        """
        function, onto = (self.f, self.space) if of == "f" else (self.h, self.channels)
        if of not in self._input_slopes:
            return x.new_zeros(*x.shape[:-1], onto.dimension, u.shape[-1])
        given = self._named(u, dt, values)
        jacobian = function.jacobian(x, given, onto.size, by="u")
        jacobian = torch.where(jacobian.abs() < torch.inf, jacobian, 0.0)
        return onto.to_tangent(jacobian, function(x, given)) if onto.rotations else jacobian

    def _find_input_slopes(self) -> set[str]:
        """Which of f and h can be differentiated by u."""
        x, u, dt = self.trial_points(2)
        found = set()
        for function, size in ((self.f, self.space.size), (self.h, self.channels.size)):
            if "u" in function.extras:
                with suppress(Exception), warnings.catch_warnings(action="error"):
                    function.jacobian(x, self._named(u, dt), size, by="u")
                    found.add(function.name)
        return found

    def _linearised(
        self, function: ModelFunction, onto: Geometry, x: Tensor, given: Named
    ) -> tuple[Tensor, Tensor]:
        value, jacobian = function(x, given), function.jacobian(x, given, onto.size)
        return value, onto.to_tangent(self.space.from_tangent(jacobian, x), value)

    def noise_factors(
        self, x: Tensor, y: Tensor, u: Tensor, values: Named | None = None
    ) -> tuple[Tensor | float, Tensor | float]:
        """In the tangent spaces."""
        if self.ss.noise_factors is None:
            return 1.0, 1.0
        y, u = (each.expand(*x.shape[:-1], -1) for each in (y, u))
        given = values if values and self.factors_take_parameters else {}
        factors = self.ss.noise_factors(x.detach(), y, u, **given)
        q, r = (torch.where(k.isnan(), 1.0, k) for k in factors)
        return self.space.tangent(q), self.channels.tangent(r)

    def seated_at(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """x with the states that this row's sensors start."""
        if self.seated is None:
            return x
        return self.seated(x, *(each.expand(*x.shape[:-1], -1) for each in (y, u)))

    def shown(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """The readings as the filter is to see them, at the prediction x."""
        if self.conditioned is None:
            return y
        return self.conditioned(x.detach(), *(each.expand(*x.shape[:-1], -1) for each in (y, u)))

    def process_noise(self, dt: Tensor) -> Tensor:
        """The given Q (..., m, m) for steps dt (..., 1)."""
        assert self.ss.Q is not None
        if not callable(self.ss.Q):
            return torch.tensor(self.ss.Q) * (dt[..., None] / self.ss.dt)
        # A user's Q(dt) is asked about one step at a time, so it need not handle a batch.
        m = self.space.dimension
        steps, where = dt.reshape(-1).unique(return_inverse=True)
        table = [tangent_covariance("Q(dt)", self._ask_Q(step), self.space) for step in steps]
        return torch.from_numpy(np.stack(table))[where].reshape(*dt.shape[:-1], m, m)

    def _ask_Q(self, step: Tensor) -> Any:
        assert callable(self.ss.Q)
        errors = []
        # Q(dt) may be written for a scalar tensor, for f's dt of shape (1,), or for a float.
        for form in (step, step[None], step.item()):
            try:
                with warnings.catch_warnings():  # NumPy's, about arrays times a torch scalar
                    warnings.filterwarnings("ignore", "__array_wrap__", DeprecationWarning)
                    value = checks.numbers("Q(dt)", self.ss.Q(form))
            except Exception as error:
                errors.append(error)
            else:
                return value[0] if value.ndim == 3 and len(value) == 1 else value
        raise PbknError(f"Q(dt) failed for dt = {step.item():g}: {errors[0]}") from errors[0]


def tangent_covariance(
    what: str, value: Any, geometry: Geometry, count: int | None = None
) -> np.ndarray:
    """A checked covariance, without any entries for the rotations' scalar parts."""
    if checks.numbers(what, value).shape[-1:] != (geometry.size,):
        return checks.covariance(what, value, geometry.dimension, count)
    whole = checks.covariance(what, value, geometry.size, count)
    return whole[..., geometry.kept, :][..., geometry.kept].copy()
