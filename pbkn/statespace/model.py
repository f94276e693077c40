"""The state-space model: what is known about a system before any data."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, SupportsIndex

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pbkn.common import limits
from pbkn.common.errors import PbknError, warn
from pbkn.statespace import checks
from pbkn.statespace.declared import Declared
from pbkn.statespace.geometry import Geometry
from pbkn.statespace.grouping import checked_sensors
from pbkn.statespace.numpy.arguments import in_torch
from pbkn.statespace.priors import priors
from pbkn.statespace.system import Recipe, System, tangent_covariance

ProcessNoise = ArrayLike | Tensor | Callable[[Tensor], Any] | None
Covariance = ArrayLike | Tensor | None
Bounds = Mapping[str, tuple[float | None, float | None]] | None


class StateSpace(Declared):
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
        Optional: a matrix, a diagonal or one variance. ``ekf``, `simulate` and KalmanNet's
        covariance read them, and R is the accuracy of a fit without truth. Q belongs to one step
        of `dt` and grows in proportion to the step; or it is a function of one step, given as a
        scalar tensor. A rotation counts as three numbers, in rad²; an entry for its scalar part
        is ignored.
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
        Optional: ``noise_factors(x, y, u)`` gives two tensors, shaped like x and y, by which the
        three rungs multiply this row's deviations of the process noise and of the sensors.
        `x` is the prediction. NaN counts as 1.
    sensors
        Names for groups of observations or inputs that fail together, as in
        ``{"gps": ["x", "y"]}``. ``obs_`` or ``u_`` in front settles a clash. Of the rest,
        observations that training has only together are one sensor, and each input is one.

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
        sensors: Mapping[str, Sequence[str]] | None = None,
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
        own_priors = priors({} if parameters is None else parameters)
        self.parameters = dict(parameters or {})
        self.start, self.noise_factors = start, noise_factors
        self.sensors = checked_sensors({} if sensors is None else sensors, self)

        step = checks.numbers("dt", dt)
        if step.shape != () or step <= 0:
            raise PbknError(f"dt must be one positive number of seconds, not {dt!r}.")
        self.dt = float(step)
        system = self._system = System(self, own_priors)

        def given(name: str, value: Any, geometry: Geometry) -> Any:
            return None if value is None else tangent_covariance(name, value, geometry)

        self.Q = Q if callable(Q) else given("Q", Q, system.space)
        self.R = given("R", R, system.channels)
        self.initial_covariance = given("initial_covariance", initial_covariance, system.space)

        system.check()

    @classmethod
    def from_numpy(
        cls,
        f: Callable[..., ArrayLike] | ArrayLike,
        h: Callable[..., ArrayLike] | ArrayLike,
        *,
        states: Sequence[str],
        observations: Sequence[str],
        **settings: Any,
    ) -> "StateSpace":
        """A model whose f and h are written in NumPy, as for filterpy.

        What they compute is recorded once, and then compiled like any other model. A function
        that cannot be recorded still runs, far more slowly, and a warning names the line.

        Parameters
        ----------
        f, h
            Functions of one state, a 1-D array, or matrices. A function may also declare ``u``
            (an array), ``dt`` (a number) and the model's `parameters`, by those names.
        **settings
            As for `StateSpace`. Functions among them may be written in NumPy too.

        Examples
        --------
        >>> import numpy as np, pbkn
        >>> def f(x, dt):
        ...     return [x[0] + dt * x[1], x[1] - dt * 9.81 * np.sin(x[0])]
        >>> pbkn.StateSpace.from_numpy(f, [[1, 0]], states=["angle", "rate"], observations=["seen"])
        StateSpace(states=['angle', 'rate'], observations=['seen'], dt=1.0)
        """
        given = {"f": f, "h": h, "states": states, "observations": observations}
        arguments, obstacles = in_torch(given | settings)
        model = cls(**arguments)
        if obstacles:
            model._system.warned_untraceable = True
            warn(f"{obstacles[0]}. The model runs, but far more slowly, and cannot be exported.")
        return model

    @classmethod
    @torch.inference_mode(False)
    def linear(
        cls,
        F: ArrayLike | Tensor,
        H: ArrayLike | Tensor,
        *,
        B: ArrayLike | Tensor | None = None,
        inputs: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
        observations: Sequence[str] | None = None,
        angles: Sequence[str] = (),
        dt: float = 1.0,
        Q: ProcessNoise = None,
        R: Covariance = None,
        initial_covariance: Covariance = None,
        bounds: Bounds = None,
    ) -> "StateSpace":
        """The model x_t = F x_{t-1} + B u_t + w_t, y_t = H x_t + v_t, the same for every step.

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
        G = A.new_zeros(len(A), 0) if B is None else torch.from_numpy(checks.numbers("B", B))
        G = G[:, None] if G.ndim == 1 else G
        if G.ndim != 2 or len(G) != len(A):
            raise PbknError(
                f"B has shape {tuple(G.shape)}. Give {len(A)} rows, as F has, and a column for "
                "each input."
            )
        inputs = [f"u{i}" for i in range(G.shape[1])] if inputs is None else inputs
        if len(checks.names("inputs", inputs)) != G.shape[1]:
            raise PbknError(f"inputs has {len(inputs)} names, but B has {G.shape[1]} columns.")
        states = [f"x{i}" for i in range(len(A))] if states is None else states
        observations = [f"y{i}" for i in range(len(C))] if observations is None else observations
        for what, given, matrix, size in (
            ("states", states, "F", len(A)),
            ("observations", observations, "H", len(C)),
        ):
            if len(checks.names(what, given)) != size:
                raise PbknError(f"{what} has {len(given)} names, but {matrix} has {size} rows.")
        model = cls(
            (lambda x, u: x @ A.T + u @ G.T) if inputs else (lambda x: x @ A.T),
            lambda x: x @ C.T,
            states=states,
            observations=observations,
            inputs=inputs,
            angles=angles,
            dt=dt,
            Q=Q,
            R=R,
            initial_covariance=initial_covariance,
            bounds=bounds,
        )
        names = {key: getattr(model, key) for key in ("states", "observations", "angles")}
        names |= {"B": G.tolist(), "inputs": model.inputs} if inputs else {}
        arguments = {"F": A.tolist(), "H": C.tolist(), **names}
        model._system.recipe = Recipe(StateSpace.linear, arguments)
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
        if self._system.recipe is None:
            return super().__reduce_ex__(protocol)
        noise = {"Q": self.Q, "R": self.R, "initial_covariance": self.initial_covariance}
        build, arguments = self._system.recipe
        return partial(build, **arguments, dt=self.dt, bounds=self.bounds, **noise), ()

    def __repr__(self) -> str:
        parts = {"states": self.states, "observations": self.observations, "inputs": self.inputs}
        listed = ", ".join(f"{key}={list(value)}" for key, value in parts.items() if value)
        return f"StateSpace({listed}, dt={self.dt})"


def system_of(ss: StateSpace) -> System:
    """The internal interface of a model."""
    return ss._system


def check_is_model(ss: object) -> None:
    if not isinstance(ss, StateSpace):
        raise PbknError(
            f"ss must be a pbkn.StateSpace, not {type(ss).__name__}. Build one, or call a "
            "built-in model such as pbkn.models.constant_velocity(['x', 'y'])."
        )
