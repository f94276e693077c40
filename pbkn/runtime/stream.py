"""One observation at a time, for a control loop."""

import copy
import math
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from pbkn.common.errors import PbknError
from pbkn.data.tracks import Row
from pbkn.data.values import Floats
from pbkn.inference.ensemble import Advance, Ensemble, Moments

_DURATIONS = (np.timedelta64, timedelta)


class Step:
    """What `Tracker.step` gives: the variables of `Filter.predict` for one row, as NumPy values."""

    __slots__ = ("_m", "_packed", "radius", "repaired")

    def __init__(self, packed: Floats, m: int, radius: np.float64) -> None:
        self._packed, self._m, self.radius, self.repaired = packed, m, radius, False

    @property
    def estimate(self) -> Floats:
        return self._packed[: self._m]

    @property
    def covariance(self) -> Floats:
        m = self._m
        return self._packed[m : m + m * m].reshape(m, m)

    @property
    def epistemic(self) -> Floats:
        m = self._m
        return self._packed[m + m * m : -2].reshape(m, m)

    @property
    def nis(self) -> np.float64:
        return self._packed[-2]

    def __repr__(self) -> str:
        return f"Step(estimate={self.estimate}, nis={self.nis:.3g}, ...)"


def _vector(what: str, value: Any, names: tuple[str, ...], may_be_nan: bool) -> Floats:
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise PbknError(f"{what} must be numbers, one each for {', '.join(names)}.") from None
    if array.shape != (len(names),):
        if value is None or array.shape != () or len(names) != 1:
            given = "is missing" if value is None else f"has shape {array.shape}"
            wanted = f"one value each for {', '.join(names)}" if names else "none"
            unknown = " Give NaN for what is unknown." if may_be_nan and names else ""
            raise PbknError(f"{what} {given}, but the filter takes {wanted}.{unknown}")
        array = array[None]
    if not math.isfinite(sum(array.tolist())):
        bad = np.isinf(array) if may_be_nan else ~np.isfinite(array)
        if bad.any():
            way_out = "Give NaN for what is unknown" if may_be_nan else "Give a finite value"
            raise PbknError(f"{what} is {array[bad][0]} for {names[bad.argmax()]!r}. {way_out}.")
    return array


class Tracker:
    """Follows one trajectory. `Filter.stream` makes it."""

    def __init__(
        self,
        ensemble: Ensemble,
        context: tuple[str, ...],
        loss: str | None,
        radius: float,
        initial_state: ArrayLike | None,
    ) -> None:
        method = self._method = ensemble.method
        ss = self._ss = method.ss
        self._ensemble, self._context, self._loss = ensemble, context, loss
        self._radius, self._size = np.float64(radius), Moments.size(method.m)
        self._initial_state = None
        if initial_state is not None:
            given = _vector("initial_state", initial_state, ss.states, True)
            if not np.isnan(given).all():  # which means unknown, as in a Dataset
                self._initial_state = _vector("initial_state", given, ss.states, False).copy()
        self._allocate()
        self._advance: Advance | None = None
        # Decided here, so that the usual step never touches torch.
        trial, repaired = method.finished(torch.eye(method.m).double(), loss)
        self._finishes = repaired is not None or bool(trial.isnan().any())
        self._extends = method.extends_rows

    def _allocate(self) -> None:
        """A packed row, and views of its parts."""
        ss = self._ss
        self._row = np.zeros(len(ss.observations) + 2 + len(ss.inputs) + len(self._context))
        parts = (part.numpy() for part in Row.unpack(ss, torch.from_numpy(self._row)))
        self._y, self._dt, self._placed, self._u, self._side = parts

    def __deepcopy__(self, _: object = None) -> "Tracker":
        """A tracker that goes on from here by itself, as for another hypothesis."""
        other = object.__new__(Tracker)
        other.__dict__.update(self.__dict__, _advance=copy.copy(self._advance))
        other._allocate()
        return other

    __copy__ = __deepcopy__

    def step(
        self,
        y: ArrayLike | None,
        *,
        dt: float | None = None,
        controls: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> Step:
        """Move on by `dt` (by default the model's) and take in `y`.

        NaN in `y` is a channel that gave nothing, and None is a row with no observation. Without
        an initial state, the results are NaN until the first observation. If this raises, the
        tracker is as it was.
        """
        ss, row, method = self._ss, self._row, self._method
        self._y[:] = math.nan if y is None else _vector("y", y, ss.observations, True)
        self._dt[0] = ss.dt if dt is None else _seconds(dt)
        if controls is not None or ss.inputs:
            self._u[:] = _vector("controls", controls, ss.inputs, False)
        if self._context:
            self._side[:] = _vector("context", context, self._context, True)
        out = np.empty(self._size)
        if self._advance is None:
            finite = self._first(out)
        else:
            finite = self._advance(self._extended(row) if self._extends else row, out)
        if not finite:
            raise PbknError(
                "This row makes the estimate NaN or infinite, so it was not taken in. "
                "Check it, and that f and h are finite near the last estimate."
            )
        result = Step(out, method.m, self._radius)
        if self._finishes:
            covariance, repaired = method.finished(torch.from_numpy(result.covariance), self._loss)
            result.covariance[:], result.repaired = covariance.numpy(), bool(repaired)
        return result

    def _extended(self, row: Floats) -> Floats:
        return self._method.extended(torch.from_numpy(row)[None])[0].numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def _first(self, out: Floats) -> bool:
        method, start = self._method, self._initial_state
        if start is None:
            if np.isnan(self._y).all():
                out[:] = math.nan
                return True
            self._dt[0], self._placed[0], start = self._ss.dt, 1.0, np.zeros(method.m)
        row, self._placed[0] = self._extended(self._row.copy()), 0.0
        first = torch.from_numpy(row)
        state = method.begin(method.origin(torch.from_numpy(start), first), first)
        advance = self._ensemble.follow(state.numpy())
        if finite := advance(row, out):
            self._advance = advance
        return finite


def _seconds(dt: Any) -> float:
    try:
        if isinstance(dt, _DURATIONS):
            dt = np.timedelta64(dt) / np.timedelta64(1, "s")
        if 0 <= (value := float(dt)) < math.inf:
            return value
    except (TypeError, ValueError):
        pass
    raise PbknError(f"dt is {dt!r}. Give the seconds since the last row: finite, and not negative.")
