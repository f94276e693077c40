"""What a tracker and a bank of tracks share: from packed rows to states and results."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.common.outline import Outline
from pbkn.common.packing import Floats, Integers
from pbkn.common.readings import substeps
from pbkn.runtime.step import Step
from pbkn.runtime.stepper import CompiledStepper

if TYPE_CHECKING:
    from pbkn.stepping.runs import Ensemble


class LiveFilter:
    """The rows of one call all have the same dt. No method changes the states that it is given."""

    def __init__(
        self,
        outline: Outline,
        ensemble: "Ensemble",
        loss: str | None,
        radius: Callable[[float], float],
        many: bool,
        recipe: tuple[Any, ...],
    ) -> None:
        """`radius` takes the number of usual steps that a result looks ahead.

        `recipe` is for pickle, and builds another one like it.
        """
        self._recipe = recipe
        self.outline, self._ensemble, self._loss, self._radius = outline, ensemble, loss, radius
        self.stepper, self.radius = ensemble.stepper(many), np.float64(radius(0))
        self._n = len(outline.observations)
        # The shortest step that is divided, or that needs torch for its further columns.
        self.divided_step = -1.0 if outline.extends else 1.5 * outline.longest_step

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe

    def portable(self, states: Floats) -> Floats:
        """For a pickle, as torch's stepper holds them: the filter may come back on any backend."""
        if not isinstance(self.stepper, CompiledStepper):
            return states
        by_member = self.stepper.placement.from_lanes(states.swapaxes(0, 1))
        return np.pad(by_member.swapaxes(0, 1), [(0, 0), (0, 0), (0, 1)])

    def adopted(self, states: Floats) -> Floats:
        """The inverse of `portable`."""
        if states.shape[-1] != self.stepper.size + 1:
            states = _with_whole_covariance(states, len(self.outline.states), self.stepper.size)
        if not isinstance(self.stepper, CompiledStepper):
            return states
        placement = self.stepper.placement
        by_block = placement.to_lanes(states[..., :-1].swapaxes(0, 1))
        return np.ascontiguousarray(by_block[..., : placement.span].swapaxes(0, 1))

    def begun(self, start: Floats | None, rows: Floats) -> tuple[Floats, Floats]:
        """The states before the first rows, and those rows as they must be taken."""
        if start is None:
            rows, start = rows.copy(), np.full(len(self.outline.states), math.nan)
            rows[:, self._n : self._n + 2] = self.outline.dt, 1.0
        states = self._ensemble.begin(np.tile(start, (len(rows), 1)), self._extended(rows))
        return self.stepper.spread(states), rows

    def advance(self, states: Floats, slots: Integers, rows: Floats, into: Floats | None) -> Floats:
        """The packed moments after each row. The new states go `into` an array, if there is one."""
        return self.stepper.advance(*self._up_to_last_part(states, slots, rows), into)

    def distances(
        self, states: Floats, slots: Integers, rows: Floats, tails: Floats, candidates: Floats
    ) -> Floats:
        """`tails` hold the context and the variances: one row for all candidates, or one each."""
        if not self.outline.is_kalman:
            return self.by_trial(
                lambda own: self.advance(states, slots, own, None), rows, tails, candidates
            )
        rows = rows.copy()
        rows[:, : self._n] = 0.0
        rows[:, rows.shape[1] - tails.shape[1] :] = tails if len(tails) == 1 else math.nan
        states, slots, rows = self._up_to_last_part(states, slots, rows)
        return self.stepper.distances(states, slots, rows, tails, candidates)

    def by_trial(
        self, take: Callable[[Floats], Floats], rows: Floats, tails: Floats, candidates: Floats
    ) -> Floats:
        """Each candidate's `nis`: where the method gives no S, or the start depends on the row."""
        found, rows = np.full((len(rows), len(candidates)), math.nan), rows.copy()
        for i, candidate in enumerate(candidates):
            if np.isinf(candidate).any() or np.isnan(candidate).all():
                continue
            rows[:, : self._n] = candidate
            rows[:, rows.shape[1] - tails.shape[1] :] = tails[i % len(tails)]
            found[:, i] = self.outline.moments.part(take(rows), "nis")
            if np.isnan(found[:, i]).all():
                raise PbknError(
                    "This method has no covariance of its innovations, so it gives no distances. "
                    "Fit bkn, ekf_robust, ekf_tuned or ekf."
                )
        return found

    def result(self, packed: Floats, seconds_ahead: float = 0.0) -> Step:
        radius = np.float64(self._radius(seconds_ahead / self.outline.usual_step))
        result = Step(packed, self.outline.moments, radius)
        if self.outline.finishes:
            import torch  # only some of the published methods need it

            own = torch.from_numpy(result.covariance)
            covariance, repaired = self._ensemble.method.finished(own, self._loss)
            result.covariance[:] = covariance.numpy()
            result.repaired = False if repaired is None else repaired.tolist()
        return result

    def _up_to_last_part(
        self, states: Floats, slots: Integers, rows: Floats
    ) -> tuple[Floats, Integers, Floats]:
        """Take all parts of a long step but the last, and give that one."""
        n = self._n
        if not len(rows) or rows[0, n] < self.divided_step:
            return states, slots, rows
        count = 1 if rows[0, n + 1] else int(substeps(rows[0, n], self.outline.longest_step))
        rows = rows.copy()
        rows[:, n] /= count
        blind = (rows := self._extended(rows)).copy()
        blind[:, :n] = math.nan
        for _ in range(count - 1):
            new = np.empty((len(rows), *states.shape[1:]))
            self.stepper.advance(states, slots, blind, new)
            states, slots = new, np.arange(len(rows))
        return states, slots, rows

    def _extended(self, rows: Floats) -> Floats:
        if not self.outline.extends:
            return rows
        import torch  # only ekf with a function for Q needs it

        return self._ensemble.method.extended(torch.from_numpy(rows)).numpy()


def _with_whole_covariance(states: Floats, m: int, size: int) -> Floats:
    """An `ekf` that is saved as weights comes back with all of P in its state, not a triangle."""
    d = math.isqrt(size - m)
    places = np.zeros((d, d), np.int64)
    places[np.triu_indices(d)] = np.arange(m, states.shape[-1] - 1)
    return states[..., [*range(m), *np.maximum(places, places.T).flat, -1]]


def not_finite(whose: str = "This row") -> PbknError:
    return PbknError(
        f"{whose} makes the estimate NaN or infinite, so it was not taken in. "
        "Check it, and that f and h are finite near the last estimate."
    )
