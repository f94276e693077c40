"""One observation at a time, for a control loop."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbkn.common.outline import Outline
from pbkn.common.packing import Floats
from pbkn.runtime import arguments
from pbkn.runtime.arguments import seconds, unit_quaternions, vector
from pbkn.runtime.familiar import warn_if_unfamiliar
from pbkn.runtime.live import LiveFilter, not_finite
from pbkn.runtime.memory import KeptRow, RewindBuffer
from pbkn.runtime.step import Step

CHECKED_ROWS = (3, 10)  # after so many rows, they are compared with the training data
_ONLY = np.zeros(1, np.int64)  # the slot of its state


class Tracker:
    """Follows one trajectory. `Filter.stream` makes it."""

    def __init__(self, live: LiveFilter, initial_state: ArrayLike | None, memory: float) -> None:
        self._live = live
        self._outline = outline = live.outline
        self._initial_state = _start(outline, initial_state)
        memory = seconds("memory", memory, "the seconds of rows to keep")
        self._memory = RewindBuffer(memory, outline)
        self._first_rows: list[Floats] | None = []
        self._state: Floats | None = None
        # A row with a shorter step than this goes straight to the stepper.
        self._plain_step = -1.0 if memory or outline.finishes else live.divided_step
        self._is_y_plain = not (outline.virtual or outline.rotations_among(outline.observations))
        self._allocate()

    def _allocate(self) -> None:
        """A packed row, and views of its parts."""
        self._row = np.zeros(self._outline.row.size)
        parts = self._outline.row.unpack(self._row).values()
        self._y, self._dt, _, self._u, self._context, self._variance = parts

    def __deepcopy__(self, _: object = None) -> "Tracker":
        """A tracker that goes on from here by itself, as for another hypothesis."""
        other = object.__new__(Tracker)
        own = {name: copy.copy(vars(self)[name]) for name in ("_state", "_memory", "_first_rows")}
        other.__dict__.update(self.__dict__, **own)
        other._allocate()
        return other

    __copy__ = __deepcopy__

    def __getstate__(self) -> dict[str, Any]:
        other = copy.copy(self)
        other._convert_states(self._live.portable)
        return vars(other)

    def __setstate__(self, own: dict[str, Any]) -> None:
        vars(self).update(own)
        self._convert_states(self._live.adopted)
        self._allocate()

    def _convert_states(self, convert: Callable[[Floats], Floats]) -> None:
        def converted(state: Floats | None) -> Floats | None:
            return None if state is None else convert(state)

        self._state = converted(self._state)
        past = self._memory.past
        past.items = [KeptRow(row, converted(before)) for row, before in past.items]

    def step(
        self,
        y: ArrayLike | None,
        *,
        dt: float | None = None,
        controls: ArrayLike | None = None,
        context: ArrayLike | None = None,
        variance: ArrayLike | None = None,
    ) -> Step:
        """Move on by `dt` (by default the model's) and take in `y`, with any reported `variance`.

        NaN in `y` is a channel that gave nothing, and None is a row with no observation. Without
        an initial state, the results are NaN until the first observation. If this raises, the
        tracker is as it was.
        """
        live, outline = self._live, self._outline
        self._y[:] = math.nan if y is None else self._observation(y)
        is_plain = self._fill(dt, controls, context, variance) < self._plain_step
        if is_plain and self._first_rows is None and self._state is not None:
            out = np.empty(outline.moments.size)
            if not live.stepper.step(self._state[0], self._row, out):
                raise not_finite()
            return Step(out, outline.moments, live.radius)
        self._check_early_rows()
        return live.result(self._take_all([self._row.copy()]))

    def forecast(
        self, dt: float, *, controls: ArrayLike | None = None, context: ArrayLike | None = None
    ) -> Step:
        """The result of a step of `dt` with no observation. The tracker stays as it is."""
        self._y[:] = math.nan
        dt = self._fill(dt, controls, math.nan * self._context if context is None else context)
        return self._live.result(self._take(self._state, self._row)[1], dt)

    def distances(
        self,
        candidates: ArrayLike,
        *,
        dt: float | None = None,
        controls: ArrayLike | None = None,
        context: ArrayLike | None = None,
        variance: ArrayLike | None = None,
    ) -> Floats:
        """The squared Mahalanobis distances of (k, n) possible next observations.

        The right one's follows χ² with a degree of freedom for each channel that is not NaN. They
        are NaN before the tracker has started. `context` and `variance` may have a row for each
        candidate. The tracker stays as it is.
        """
        live, state, start = self._live, self._state, self._initial_state
        found, tails = arguments.candidates(self._outline, candidates, context, variance)
        self._fill(dt, controls, math.nan * self._context)
        self._y[:] = 0.0
        rows = self._row[None]
        if not len(found) or (state is None and start is None):
            return np.full(len(found), math.nan)
        if state is None and start is not None and np.isnan(start).any():
            trials = live.by_trial(lambda own: self._take(None, own[0])[1], rows, tails, found)
            return trials[0]
        if state is None:
            state, rows = live.begun(start, rows)
        return live.distances(state, _ONLY, rows, tails, found)[0]

    def revise(self, y: ArrayLike, *, age: float, variance: ArrayLike | None = None) -> Step:
        """Take in an observation that was made `age` seconds before the last row.

        It gives the latest result as it would have been, had `y` come in time. `stream` must have
        been given a `memory` of at least `age`. If this raises, the tracker is as it was.
        """
        late, reported = self._observation(y), arguments.variances(self._outline, variance)
        age = seconds("age", age, "the seconds before the last row")
        return self._live.result(self._take_all(*self._memory.with_late(late, reported, age)))

    def _observation(self, y: ArrayLike) -> Floats:
        if self._is_y_plain:
            return vector("y", y, self._outline.observations, True)
        return arguments.observations(self._outline, "y", y, vector)

    def _fill(self, dt: Any, controls: Any, context: Any, variance: Any = None) -> float:
        """Put all but y into the row, and give the step."""
        outline = self._outline
        self._dt[0] = dt = outline.dt if dt is None else seconds("dt", dt)
        if controls is not None or outline.inputs:
            self._u[:] = vector("controls", controls, outline.inputs, False)
        if outline.context:
            self._context[:] = vector("context", context, outline.context, True)
        if outline.reads_variance:
            self._variance[:] = arguments.variances(outline, variance)
        return dt

    def _check_early_rows(self) -> None:
        if (rows := self._first_rows) is None:
            return
        rows.append(self._row.copy())
        if len(rows) in CHECKED_ROWS:
            self._first_rows, track = None, np.zeros(len(rows), np.int64)
            has_warned = warn_if_unfamiliar(self._outline, np.array(rows), track)
            if not has_warned and len(rows) < CHECKED_ROWS[-1]:
                self._first_rows = rows

    def _take_all(self, rows: list[Floats], replacing: int = 0) -> Floats:
        """All of the rows or none, in place of the last few that are remembered."""
        state = self._memory.past.items[-replacing].before if replacing else self._state
        taken = []
        for row in rows:
            taken.append(KeptRow(row, state))
            state, out = self._take(state, row)
        self._memory.keep(taken, replacing)
        self._state = state
        return out

    def _take(self, state: Floats | None, row: Floats) -> tuple[Floats | None, Floats]:
        """The state after the row, and the packed moments."""
        live, out = self._live, np.full(self._outline.moments.size, math.nan)
        if state is None:
            if self._initial_state is None and np.isnan(row[: len(self._y)]).all():
                return None, out
            state, (row,) = live.begun(self._initial_state, row[None])
        if row[len(self._y)] < live.divided_step:
            live.stepper.step((new := state.copy())[0], row, out)
        else:
            (out,) = live.advance(state, _ONLY, row[None], new := np.empty_like(state))
        if not np.isfinite(out[: len(self._outline.states)]).all():
            raise not_finite()
        return new, out


def _start(outline: Outline, initial_state: ArrayLike | None) -> Floats | None:
    """None for a start that is unknown, as one of NaN is in a Dataset."""
    if initial_state is None:
        return None
    names, required = outline.states, outline.states[: outline.required]
    given = np.full(len(names), math.nan)
    with suppress(ValueError):  # `vector` refuses a ragged one
        names = required if np.shape(initial_state) == (len(required),) else names
    given[: len(names)] = vector("initial_state", initial_state, names, True)
    if np.isnan(given).all():
        return None
    vector("initial_state", given[: len(required)], required, False)
    return unit_quaternions(outline, "initial_state", given, outline.states)
