"""One observation at a time, for a control loop."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from pbkn.common.errors import PbknError
from pbkn.data.quaternions import unit_quaternions
from pbkn.data.tracks import Row, substeps
from pbkn.data.values import Floats
from pbkn.filters.base import KalmanMethod
from pbkn.filters.packing import Layout
from pbkn.filters.published.extraction import finished
from pbkn.inference.ensemble.eager import ScanFollower
from pbkn.inference.ensemble.moments import moment_layout
from pbkn.inference.ensemble.runs import Ensemble, Follower
from pbkn.runtime.arguments import seconds, table, vector
from pbkn.runtime.ensemble import CompiledEnsemble, CompiledFollower
from pbkn.runtime.familiar import warn_if_unfamiliar
from pbkn.runtime.memory import Memory, Past
from pbkn.runtime.step import Step
from pbkn.statespace.model import StateSpace, system_of

CHECKED_ROWS = (3, 10)  # after so many rows, they are compared with the training data


class Tracker:
    """Follows one trajectory. `Filter.stream` makes it."""

    def __init__(
        self,
        ensemble: Ensemble,
        context: tuple[str, ...],
        loss: str | None,
        radius: Callable[[float], float],
        initial_state: ArrayLike | None,
        memory: float,
    ) -> None:
        """`radius` takes the number of usual steps that a result looks ahead."""
        method = self._method = ensemble.method
        ss = self._ss = method.ss
        self._ensemble, self._context, self._loss = ensemble, context, loss
        self._radius_ahead, self._radius = radius, np.float64(radius(0))
        self._layout: Layout = moment_layout(method)
        self._initial_state = _start(ss, initial_state)
        memory = seconds("memory", memory, "the seconds of rows to keep")
        self._memory = Memory(memory, method.n, ss.dt)
        self._first_rows: list[Floats] | None = []
        self._advance: Follower | None = None
        self._allocate()
        # Decided here, so that the usual step never touches torch.
        trial, repaired = finished(method, torch.eye(method.m).double(), loss)
        self._finishes = repaired is not None or bool(trial.isnan().any())
        self._extends = len(self._extended(np.ones_like(self._row) * ss.dt)) > len(self._row)
        self._divided_step = 1.5 * method.longest_step  # the shortest that `substeps` divides
        # A row with a shorter step than this goes straight to the follower.
        self._plain_step = -1.0 if self._extends or memory else self._divided_step

    def _allocate(self) -> None:
        """A packed row and views of its parts, and the room that `distances` works in."""
        ss = self._ss
        self._row = np.zeros(len(ss.observations) + 2 + len(ss.inputs) + len(self._context))
        if self._method.reads_variance:
            self._row = np.append(self._row, np.full(self._method.n, math.nan))
        parts = (
            part.numpy()
            for part in Row.unpack(ss, torch.from_numpy(self._row), self._method.reads_variance)
        )
        self._y, self._dt, _, self._u, self._side, _ = parts
        self._distances: Callable[..., None] | None = None

    def __deepcopy__(self, _: object = None) -> "Tracker":
        """A tracker that goes on from here by itself, as for another hypothesis."""
        other = object.__new__(Tracker)
        own = {
            name: copy.copy(getattr(self, name)) for name in ("_advance", "_memory", "_first_rows")
        }
        other.__dict__.update(self.__dict__, **own)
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
        self._y[:] = math.nan if y is None else vector("y", y, self._ss.observations, True)
        if self._method.system.channels.rotations:
            self._y[:] = unit_quaternions("y", self._y, self._method.system.channels)
        is_plain = self._fill(dt, controls, context) < self._plain_step
        out = np.empty(self._layout.size)
        if is_plain and self._first_rows is None and self._advance is not None:
            if not self._advance(self._row, out):
                raise _not_finite()
        else:
            self._check_early_rows()
            self._take_all([self._row.copy()], out)
        if self._finishes:
            return self._result(out, self._radius)
        return Step(out, self._layout, self._radius)

    def forecast(
        self, dt: float, *, controls: ArrayLike | None = None, context: ArrayLike | None = None
    ) -> Step:
        """The result of a step of `dt` with no observation. The tracker stays as it is."""
        self._y[:], out, before = math.nan, np.empty(self._layout.size), self._snapshot()
        ahead = self._fill(dt, controls, math.nan * self._side if context is None else context)
        try:
            self._take(self._row, out)
        finally:
            self._restore(before)
        return self._result(
            out, np.float64(self._radius_ahead(ahead / float(self._method.scales.dt)))
        )

    def distances(
        self,
        candidates: ArrayLike,
        *,
        dt: float | None = None,
        controls: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> Floats:
        """The squared Mahalanobis distances of (k, n) possible next observations.

        The right one's follows χ² with a degree of freedom for each channel that is not NaN. They
        are NaN before the tracker has started. The tracker stays as it is.
        """
        found = table("candidates", candidates, self._ss.observations)
        if self._method.system.channels.rotations:
            found = unit_quaternions("candidates", found, self._method.system.channels)
        if self._context and context is None:
            context = math.nan * self._side
        step, advance = self._fill(dt, controls, context), self._advance
        start = self._initial_state
        completes_start = advance is None and start is not None and np.isnan(start).any()
        if completes_start or not isinstance(self._method, KalmanMethod):
            return self._distances_by_trial(found)
        self._y[:], row, out = 0.0, self._row, np.empty(len(found))
        if advance is None:
            if self._initial_state is None:
                return np.full(len(found), math.nan)
            advance, row = self._begun(row)
        if step >= self._divided_step or self._extends:
            advance = copy.copy(advance)
            row = self._up_to_last_part(advance, row, np.empty(self._layout.size))
        if isinstance(advance, ScanFollower):
            return advance.distances(row, found)
        assert isinstance(advance, CompiledFollower)
        if self._distances is None:
            assert isinstance(self._ensemble, CompiledEnsemble)
            self._distances = self._ensemble.distances()
        self._distances(*advance.args, row, found, out)
        return out

    def revise(self, y: ArrayLike, *, age: float) -> Step:
        """Take in an observation that was made `age` seconds before the last row.

        It gives the latest result as it would have been, had `y` come in time. `stream` must have
        been given a `memory` of at least `age`. If this raises, the tracker is as it was.
        """
        late = unit_quaternions(
            "y", vector("y", y, self._ss.observations, True), self._method.system.channels
        )
        age = seconds("age", age, "the seconds before the last row")
        rows, count = self._memory.with_late(late, age)
        self._take_all(rows, out := np.empty(self._layout.size), replacing=count)
        return self._result(out, self._radius)

    def _fill(self, dt: Any, controls: Any, context: Any) -> float:
        """Put all but y into the row, and give the step."""
        ss = self._ss
        self._dt[0] = dt = ss.dt if dt is None else seconds("dt", dt)
        if controls is not None or ss.inputs:
            self._u[:] = vector("controls", controls, ss.inputs, False)
        if self._context:
            self._side[:] = vector("context", context, self._context, True)
        return dt

    def _result(self, out: Floats, radius: np.float64) -> Step:
        result = Step(out, self._layout, radius)
        if self._finishes:
            covariance, repaired = finished(
                self._method, torch.from_numpy(result.covariance), self._loss
            )
            result.covariance[:], result.repaired = covariance.numpy(), bool(repaired)
        return result

    def _check_early_rows(self) -> None:
        if (rows := self._first_rows) is None:
            return
        rows.append(self._row.copy())
        if len(rows) in CHECKED_ROWS:
            self._first_rows = None
            given = np.array(rows), np.zeros(len(rows), np.int64), self._loss is not None
            if not warn_if_unfamiliar(self._method, *given) and len(rows) < CHECKED_ROWS[-1]:
                self._first_rows = rows

    def _snapshot(self) -> Any:
        return None if self._advance is None else self._advance.snapshot()

    def _restore(self, snapshot: Any) -> None:
        if snapshot is None:
            self._advance = None
        else:
            self._advance = self._advance or self._ensemble.follow(
                np.zeros(self._method.state_layout.size)
            )
            self._advance.restore(snapshot)

    def _take_all(self, rows: list[Floats], out: Floats, replacing: int = 0) -> None:
        """All of the rows or none, in place of the last few that are remembered."""
        now, taken = self._snapshot(), []
        try:
            if replacing:
                self._restore(self._memory.past[-replacing].before)
            for row in rows:
                taken.append(Past(row, self._snapshot() if replacing else now))
                self._take(row, out)
        except BaseException:
            self._restore(now)
            raise
        self._memory.keep(taken, replacing)

    def _take(self, row: Floats, out: Floats) -> None:
        if self._advance is None:
            if self._initial_state is None and np.isnan(row[: self._method.n]).all():
                out[:] = math.nan
                return
            self._advance, row = self._begun(row)
        if not self._advance(self._up_to_last_part(self._advance, row, out), out):
            raise _not_finite()

    def _up_to_last_part(self, advance: Follower, row: Floats, out: Floats) -> Floats:
        """Take all parts of a long step but the last, and give that one."""
        n, row = self._method.n, row.copy()
        count = 1 if row[n + 1] else int(substeps(row[n], self._method.longest_step))
        row[n] /= count
        row = self._extended(row) if self._extends else row
        blind = np.concatenate([np.full(n, math.nan), row[n:]])
        if not all(advance(blind, out) for _ in range(count - 1)):
            raise _not_finite()
        return row

    def _extended(self, row: Floats) -> Floats:
        return self._method.extended(torch.from_numpy(row)[None])[0].numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def _begun(self, row: Floats) -> tuple[Follower, Floats]:
        """A follower at the start, and the first row as it must take it."""
        method, start, row = self._method, self._initial_state, row.copy()
        if start is None:
            row[method.n : method.n + 2], start = (self._ss.dt, 1.0), np.zeros(method.m)
        first = torch.from_numpy(self._extended(row))
        state = method.begin(method.origin(torch.from_numpy(start), first), first)
        return self._ensemble.follow(state.numpy()), row

    def _distances_by_trial(self, candidates: Floats) -> Floats:
        """Each candidate's `nis`: where the method gives no S, or the start depends on the row."""
        before, out = self._snapshot(), np.empty(self._layout.size)
        found = np.full(len(candidates), math.nan)
        if before is None and self._initial_state is None:
            return found
        for i, candidate in enumerate(candidates):
            if np.isinf(candidate).any() or np.isnan(candidate).all():
                continue
            self._y[:] = candidate
            try:
                self._take(self._row, out)
            finally:
                self._restore(before)
            if math.isnan(nis := self._layout.part(out, "nis")):
                raise PbknError(
                    "This method has no covariance of its innovations, so it gives no distances. "
                    "Fit bkn, ekf or ekf_tuned."
                )
            found[i] = nis
        return found


def _start(ss: StateSpace, initial_state: ArrayLike | None) -> Floats | None:
    """None for a start that is unknown, as one of NaN is in a Dataset."""
    if initial_state is None:
        return None
    required = system_of(ss).required_start
    given = np.full(len(ss.states), math.nan)
    names = ss.states
    with suppress(ValueError):  # `vector` refuses a ragged one
        names = required if np.shape(initial_state) == (len(required),) else names
    given[: len(names)] = vector("initial_state", initial_state, names, True)
    if np.isnan(given).all():
        return None
    vector("initial_state", given[: len(required)], required, False)
    return unit_quaternions("initial_state", given, system_of(ss).space)


def _not_finite() -> PbknError:
    return PbknError(
        "This row makes the estimate NaN or infinite, so it was not taken in. "
        "Check it, and that f and h are finite near the last estimate."
    )
