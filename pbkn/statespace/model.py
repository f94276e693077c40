"""The state-space model: what is known about a system before any data."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, SupportsIndex

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pbkn.common import limits
from pbkn.common.errors import PbknError, suggest
from pbkn.statespace import checks
from pbkn.statespace.functions import ModelFunction

ProcessNoise = ArrayLike | Tensor | Callable[[Tensor], Any] | None
Covariance = ArrayLike | Tensor | None


class Recipe(NamedTuple):
    """How a saved file or a pickle rebuilds one of pbkn's own models, whose f and h are closures."""

    build: Callable[..., "StateSpace"]
    arguments: dict[str, Any]  # plain values; dt and the noise are added to them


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
        or it is a function of one step, given as a scalar tensor.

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
    ) -> None:
        self.f, self.h = f, h
        self.states = checks.names("states", states, 1, limits.STATES)
        self.observations = checks.names("observations", observations, 1, limits.CHANNELS)
        self.inputs = checks.names("inputs", inputs, 0, limits.CHANNELS)
        self.angles = checks.names("angles", angles)
        self.rotations: tuple[tuple[str, ...], ...] = ()
        self._optional_start: tuple[str, ...] = ()
        known = self.states + self.observations
        for name in self.angles:
            if name not in known:
                raise PbknError(
                    f"angles names {name!r}, which is neither a state nor an observation."
                    f"{suggest(name, known)} The model has: {', '.join(dict.fromkeys(known))}."
                )
        step = checks.numbers("dt", dt)
        if step.shape != () or step <= 0:
            raise PbknError(f"dt must be one positive number of seconds, not {dt!r}.")
        self.dt = float(step)

        m, n = len(self.states), len(self.observations)
        self.Q = Q if Q is None or callable(Q) else checks.covariance("Q", Q, m)
        self.R = None if R is None else checks.covariance("R", R, n)
        self.initial_covariance = (
            None
            if initial_covariance is None
            else checks.covariance("initial_covariance", initial_covariance, m)
        )

        self._state_is_angle = torch.tensor([name in self.angles for name in self.states])
        self._channel_is_angle = torch.tensor([name in self.angles for name in self.observations])
        self._recipe: Recipe | None = None
        self._said_untraceable = False
        self._f = ModelFunction("f", f, bool(self.inputs))
        self._h = ModelFunction("h", h, bool(self.inputs))
        # Leading sizes that differ from the last axis, so that mixing them up cannot pass.
        lead = [size for size in (2, 3, 5, 7) if size not in (m, n)][:2]
        trial = self._trial_points(*lead)
        self._f.probe(*trial, self.states)
        self._h.probe(*trial, self.observations)
        if callable(self.Q):
            checks.covariance("Q(dt)", self._process_noise(torch.tensor([self.dt]).double()), m)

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
        return partial(self._recipe.build, **self._recipe.arguments, dt=self.dt, **noise), ()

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
        return x, u, dt * self.dt

    def _transition(self, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """f(x) and F."""
        return self._f(x, u, dt), self._f.jacobian(x, u, dt, len(self.states))

    def _observation(self, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """h(x) and H."""
        return self._h(x, u, dt), self._h.jacobian(x, u, dt, len(self.observations))

    def _process_noise(self, dt: Tensor) -> Tensor:
        """The given Q (..., m, m) for steps dt (..., 1)."""
        assert self.Q is not None
        if not callable(self.Q):
            return torch.tensor(self.Q) * (dt[..., None] / self.dt)
        # A user's Q(dt) is asked about one step at a time, so it need not handle a batch.
        m = len(self.states)
        steps, where = dt.reshape(-1).unique(return_inverse=True)
        table = np.stack([checks.covariance("Q(dt)", self._ask_Q(step), m) for step in steps])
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


def check_is_model(ss: object) -> None:
    if not isinstance(ss, StateSpace):
        raise PbknError(
            f"ss must be a pbkn.StateSpace, not {type(ss).__name__}. Build one, or call a "
            "built-in model such as pbkn.models.constant_velocity(['x', 'y'])."
        )
