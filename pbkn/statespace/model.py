"""The state-space model: what is known about a system before any data."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple, SupportsIndex

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.statespace import checks
from pbkn.statespace.functions import ModelFunction, Named
from pbkn.statespace.geometry import Geometry
from pbkn.statespace.priors import priors

ProcessNoise = ArrayLike | Tensor | Callable[[Tensor], Any] | None
Covariance = ArrayLike | Tensor | None
Bounds = Mapping[str, tuple[float | None, float | None]] | None


class Recipe(NamedTuple):
    """How a saved file or a pickle rebuilds a built-in model, whose f and h are closures."""

    build: Callable[..., "StateSpace"]
    arguments: dict[str, Any]  # plain values; dt, the bounds and the noise are added to them


class StateSpace:
    """A model x_t = f(x_{t-1}) + w_t, seen as y_t = h(x_t) + v_t.

    Parameters
    ----------
    f, h
        Torch functions on the last axis, with any leading axes. The first parameter is the
        state. They may also declare ``u`` (the inputs) and ``dt`` (shape ``(..., 1)``).
    states, observations, inputs
        The names along the last axis of x, y and u.
    angles
        The states and observations that wrap at ±π.
    dt
        The step where the data has no times, and the step from ``initial_state``.
    Q, R, initial_covariance
        Optional: a matrix, a diagonal or one variance. Only ``ekf``, `simulate` and KalmanNet's
        covariance read them. Q belongs to one step of `dt` and grows in proportion to the step;
        or it is a function of one step, given as a scalar tensor. A rotation counts as three
        numbers, in rad²; an entry for its scalar part is ignored.
    parameters
        Constants that are known roughly, and that `fit` learns. f and h declare them by name, and
        get tensors of shape ``(..., 1)``, or ``(..., k)`` for a vector. A value is a Pyro
        distribution, or a number for a log-normal prior of width 0.5 around it.
    rotations
        Sets of four states, or four observations, that are a unit quaternion: Hamilton's, scalar
        first, turning the body's frame into the world's.
    bounds
        The lowest and highest value of some states; None is no bound.
    start
        Optional: ``start(x, y, u)`` gives the state at a track's first row. `x` holds what the
        data gave, and NaN elsewhere. By default, h(x) = y is solved.
    deviations
        For states that have no labels and that the data shows little of, such as a bias: the rough
        standard deviation at the start, and how far they wander in a second. `fit` refines both.
    noise_factors
        Optional: ``noise_factors(x, y, u)`` gives two tensors, shaped like x and y, by which `bkn`
        and `ekf_tuned` multiply this row's deviations of the process noise and of the sensors.
        `x` is the prediction. NaN counts as 1.

    Examples
    --------
    >>> import pbkn
    >>> ss = pbkn.StateSpace(lambda x, dt: x - dt * x**3, lambda x: x,
    ...                      states=["level"], observations=["gauge"], dt=0.1)
    >>> ss.states
    ('level',)
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        f: Callable[..., Tensor],
        h: Callable[..., Tensor],
        *,
        states: Sequence[str],
        observations: Sequence[str],
        inputs: Sequence[str] = (),
        angles: Sequence[str] = (),
        dt: float = 1.0,
        Q: ProcessNoise = None,
        R: Covariance = None,
        initial_covariance: Covariance = None,
        parameters: Mapping[str, Any] | None = None,
        rotations: Sequence[Sequence[str]] = (),
        bounds: Bounds = None,
        start: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
        deviations: Mapping[str, tuple[float, float]] | None = None,
        noise_factors: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        self.f, self.h = f, h
        self.states = checks.names("states", states, 1, limits.STATES)
        self.observations = checks.names("observations", observations, 1, limits.CHANNELS)
        self.inputs = checks.names("inputs", inputs, 0, limits.CHANNELS)
        self.angles = checks.names("angles", angles)
        known = self.states + self.observations
        checks.known("angles", self.angles, known, "neither a state nor an observation")
        self.rotations = checks.rotations(rotations, self.states, self.observations, self.angles)
        circular = self.angles + sum(self.rotations, ())
        self.bounds = checks.bounds({} if bounds is None else bounds, self.states, circular)
        self.deviations = checks.deviations({} if deviations is None else deviations, self.states)
        self._priors = priors({} if parameters is None else parameters)
        self.parameters = dict(parameters or {})
        self.start, self.noise_factors = start, noise_factors
        self._space = Geometry(self.states, self.angles, self.rotations, self.bounds)
        self._channels = Geometry(self.observations, self.angles, self.rotations)
        self._state_is_angle, self._channel_is_angle = self._space.is_angle, self._channels.is_angle
        # The last states, such as biases, that a given start may leave to the model.
        optional = set() if start is None else self.deviations.keys() - {*circular}
        self._optional_start = tuple(takewhile(optional.__contains__, self.states[::-1]))[::-1]
        self._required_start = self.states[: len(self.states) - len(self._optional_start)]

        step = checks.numbers("dt", dt)
        if step.shape != () or step <= 0:
            raise PbknError(f"dt must be one positive number of seconds, not {dt!r}.")
        self.dt = float(step)

        def given(name: str, value: Any, geometry: Geometry) -> Any:
            return None if value is None else tangent_covariance(name, value, geometry)

        self.Q = Q if callable(Q) else given("Q", Q, self._space)
        self.R = given("R", R, self._channels)
        self.initial_covariance = given("initial_covariance", initial_covariance, self._space)

        self._recipe: Recipe | None = None
        self._check_units: Callable[[np.ndarray, np.ndarray], None] | None = None  # of y and u
        self._warned_untraceable = False
        self._medians = {name: prior.median.reshape(-1) for name, prior in self._priors.items()}
        self._f = ModelFunction("f", f, bool(self.inputs), tuple(self._priors))
        self._h = ModelFunction("h", h, bool(self.inputs), tuple(self._priors))
        self._check_functions()

    def _check_functions(self) -> None:
        for name in self._priors:
            if name not in (*self._f.extras, *self._h.extras):
                raise PbknError(
                    f"Neither f nor h declares the parameter {name!r}. Write it as f(x, {name}), "
                    "or leave it out."
                )
        # Leading sizes that differ from the last axis, so that mixing them up cannot pass.
        sizes = len(self.states), len(self.observations)
        lead = [size for size in (2, 3, 5, 7) if size not in sizes][:2]
        x, u, dt = self._trial_points(*lead)
        given = {name: value.expand(*lead, -1) for name, value in self._named(u, dt).items()}
        self._f.check(x, given, self.states)
        self._h.check(x, given, self.observations)
        if callable(self.Q):
            self._process_noise(torch.tensor([self.dt]).double())
        y = self._observe(x, u, dt)
        if (start := self.start) is not None:
            checks.returns("start", lambda: (start(x * torch.nan, y, u),), x)
        if (factors := self.noise_factors) is not None:
            checks.returns("noise_factors", lambda: factors(x, y, u), x, y)

    @classmethod
    @torch.inference_mode(False)
    def linear(
        cls,
        F: ArrayLike | Tensor,
        H: ArrayLike | Tensor,
        *,
        states: Sequence[str] | None = None,
        observations: Sequence[str] | None = None,
        angles: Sequence[str] = (),
        dt: float = 1.0,
        Q: ProcessNoise = None,
        R: Covariance = None,
        initial_covariance: Covariance = None,
        bounds: Bounds = None,
    ) -> "StateSpace":
        """The model x_t = F x_{t-1} + w_t, y_t = H x_t + v_t. F is the same for every step.

        Examples
        --------
        >>> import pbkn
        >>> pbkn.StateSpace.linear([[1, 1], [0, 1]], [[1, 0]]).observations
        ('y0',)
        """
        A, C = torch.from_numpy(checks.numbers("F", F)), torch.from_numpy(checks.numbers("H", H))
        if A.ndim != 2 or A.shape[0] != A.shape[1]:
            raise PbknError(f"F has shape {tuple(A.shape)}. Give a square matrix.")
        if C.ndim != 2 or C.shape[1] != len(A):
            raise PbknError(
                f"H has shape {tuple(C.shape)}. Give a row for each observation and "
                f"{len(A)} columns, as F has."
            )
        states = [f"x{i}" for i in range(len(A))] if states is None else states
        observations = [f"y{i}" for i in range(len(C))] if observations is None else observations
        for what, given, matrix, size in (
            ("states", states, "F", len(A)),
            ("observations", observations, "H", len(C)),
        ):
            if len(checks.names(what, given)) != size:
                raise PbknError(f"{what} has {len(given)} names, but {matrix} has {size} rows.")
        model = cls(
            lambda x: x @ A.T,
            lambda x: x @ C.T,
            states=states,
            observations=observations,
            angles=angles,
            dt=dt,
            Q=Q,
            R=R,
            initial_covariance=initial_covariance,
            bounds=bounds,
        )
        names = {key: getattr(model, key) for key in ("states", "observations", "angles")}
        model._recipe = Recipe(StateSpace.linear, {"F": A.tolist(), "H": C.tolist(), **names})
        return model

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name in self.__dict__:
            raise PbknError(
                f"A model cannot be changed, since fitted filters share it. Build a new one with "
                f"{name}=..."
            )
        if isinstance(value, np.ndarray):
            value = value.copy()
            value.flags.writeable = False
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if self._recipe is None:
            return super().__reduce_ex__(protocol)
        noise = {"Q": self.Q, "R": self.R, "initial_covariance": self.initial_covariance}
        build, arguments = self._recipe
        return partial(build, **arguments, dt=self.dt, bounds=self.bounds, **noise), ()

    def __repr__(self) -> str:
        parts = {"states": self.states, "observations": self.observations, "inputs": self.inputs}
        listed = ", ".join(f"{key}={list(value)}" for key, value in parts.items() if value)
        return f"StateSpace({listed}, dt={self.dt})"

    def _trial_points(self, *lead: int) -> tuple[Tensor, Tensor, Tensor]:
        """Fixed, unremarkable values of x, u and dt."""
        rng = np.random.default_rng(0)
        x, u, dt = (
            torch.from_numpy(rng.uniform(0.3, 1.3, (*lead, size)))
            for size in (len(self.states), len(self.inputs), 1)
        )
        return Geometry(self.states, (), self.rotations).normalised(x), u, dt * self.dt

    def _named(self, u: Tensor, dt: Tensor, values: Named | None = None) -> Named:
        """A parameter that `values` lacks is at its prior's median."""
        known = {name: (values or {}).get(name, median) for name, median in self._medians.items()}
        return {"u": u, "dt": dt, **known}

    def _move(self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None) -> Tensor:
        """f(x)."""
        return self._f(x, self._named(u, dt, values))

    def _observe(self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None) -> Tensor:
        """h(x)."""
        return self._h(x, self._named(u, dt, values))

    def _transition(
        self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None
    ) -> tuple[Tensor, Tensor]:
        """f(x), and F between the tangent spaces."""
        return self._linearised(self._f, self._space, x, self._named(u, dt, values))

    def _observation(
        self, x: Tensor, u: Tensor, dt: Tensor, values: Named | None = None
    ) -> tuple[Tensor, Tensor]:
        """h(x), and H between the tangent spaces."""
        return self._linearised(self._h, self._channels, x, self._named(u, dt, values))

    def _linearised(
        self, function: ModelFunction, onto: Geometry, x: Tensor, given: Named
    ) -> tuple[Tensor, Tensor]:
        value, jacobian = function(x, given), function.jacobian(x, given, onto.size)
        return value, onto.to_tangent(self._space.from_tangent(jacobian, x), value)

    def _noise_factors(
        self, x: Tensor, y: Tensor, u: Tensor
    ) -> tuple[Tensor | float, Tensor | float]:
        """In the tangent spaces."""
        if self.noise_factors is None:
            return 1.0, 1.0
        y, u = (each.expand(*x.shape[:-1], -1) for each in (y, u))
        q, r = (torch.where(k.isnan(), 1.0, k) for k in self.noise_factors(x.detach(), y, u))
        return self._space.tangent(q), self._channels.tangent(r)

    def _process_noise(self, dt: Tensor) -> Tensor:
        """The given Q (..., m, m) for steps dt (..., 1)."""
        assert self.Q is not None
        if not callable(self.Q):
            return torch.tensor(self.Q) * (dt[..., None] / self.dt)
        # A user's Q(dt) is asked about one step at a time, so it need not handle a batch.
        m = self._space.dimension
        steps, where = dt.reshape(-1).unique(return_inverse=True)
        table = np.stack(
            [tangent_covariance("Q(dt)", self._ask_Q(step), self._space) for step in steps]
        )
        return torch.from_numpy(table)[where].reshape(*dt.shape[:-1], m, m)

    def _ask_Q(self, step: Tensor) -> Any:
        assert callable(self.Q)
        errors = []
        # Q(dt) may be written for a scalar tensor, for f's dt of shape (1,), or for a float.
        for form in (step, step[None], step.item()):
            try:
                with warnings.catch_warnings():  # NumPy's, about arrays times a torch scalar
                    warnings.filterwarnings("ignore", "__array_wrap__", DeprecationWarning)
                    value = checks.numbers("Q(dt)", self.Q(form))  # type: ignore[arg-type]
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


def check_is_model(ss: object) -> None:
    if not isinstance(ss, StateSpace):
        raise PbknError(
            f"ss must be a pbkn.StateSpace, not {type(ss).__name__}. Build one, or call a "
            "built-in model such as pbkn.models.constant_velocity(['x', 'y'])."
        )
