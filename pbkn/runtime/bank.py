"""Many tracks of one filter, which take each frame together."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbkn.common import limits
from pbkn.common.errors import PbknError, listing
from pbkn.common.packing import Floats, Integers
from pbkn.runtime import arguments
from pbkn.runtime.live import LiveFilter, not_finite
from pbkn.runtime.step import Step


class Bank:
    """`Filter.tracks` makes it. Arrays have a row for each track, in the order of `ids`.

    `controls`, `context` and `variance` may also be one row for all. If a method raises, the bank
    is as it was.
    """

    def __init__(self, live: LiveFilter) -> None:
        self._live, self._outline = live, live.outline
        self._ids = self._slots = np.empty(0, np.int64)  # a slot is a track's place in `_states`
        self._states: Floats = np.empty(0)
        self._spare: Floats = np.empty(0)  # a step writes here, and then the two change places
        self._used = self._next_id = 0

    @property
    def ids(self) -> Integers:
        """The tracks' numbers, oldest first. No number is given twice."""
        return self._ids.copy()

    def __len__(self) -> int:
        return len(self._ids)

    def __repr__(self) -> str:
        return f"Bank of {len(self):,} tracks of {', '.join(self._outline.states)}"

    def __deepcopy__(self, _: object = None) -> "Bank":
        other = object.__new__(Bank)
        own = {name: copy.copy(vars(self)[name]) for name in ("_states", "_spare")}
        other.__dict__.update(self.__dict__, **own)
        return other

    __copy__ = __deepcopy__

    def __getstate__(self) -> dict[str, Any]:
        states = self._live.portable(self._states[self._slots]) if len(self) else None
        return vars(self) | {"_states": states, "_spare": None}

    def __setstate__(self, own: dict[str, Any]) -> None:
        vars(self).update(own, _slots=np.arange(count := len(own["_ids"])), _used=count)
        self._states = self._live.adopted(own["_states"]) if count else np.empty(0)
        self._spare = np.empty_like(self._states)

    def add(
        self,
        y: ArrayLike,
        context: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
        variance: ArrayLike | None = None,
    ) -> Integers:
        """Start a track at each of (k, n) first observations, and give their ids."""
        rows = self._rows(None, y, None, controls, context, variance)
        if (empty := np.isnan(self._outline.row.part(rows, "y")).all(axis=1)).any():
            raise PbknError(
                f"Row {empty.argmax()} of y is all NaN, but a track starts from an observation. "
                "Leave that row out."
            )
        count, live = len(rows), self._live
        if not count:
            return np.empty(0, np.int64)
        if self._used + count > len(self._states):
            needed = 2 * (len(self) + count) * live.begun(None, rows[:1])[0].size
            limits.check_memory("The tracks", needed, "Take fewer tracks or members.")
        states, rows = live.begun(None, rows)
        out = live.advance(states, np.arange(count), rows, new := np.empty_like(states))
        self._check(out, None)
        if self._used + count > len(self._states):
            self._make_room(count, new.shape[1:])
        self._states[self._used : self._used + count] = new
        ids = self._next_id + np.arange(count)
        self._slots = np.append(self._slots, self._used + np.arange(count))
        self._ids = np.append(self._ids, ids)
        self._used, self._next_id = self._used + count, self._next_id + count
        return ids

    def remove(self, ids: ArrayLike) -> None:
        """Drop the tracks with these ids."""
        given = np.ravel(list(ids) if isinstance(ids, set | frozenset) else ids)
        if len(given) and given.dtype.kind not in "iu":
            raise PbknError(
                f"remove takes ids, not values of type {given.dtype}. With a flag for each track, "
                "write bank.remove(bank.ids[flags])."
            )
        gone = set(given.tolist())
        if unknown := gone.difference(own := self._ids.tolist()):
            raise PbknError(f"The bank has no track {listing(unknown)}. Take ids from bank.ids.")
        kept = np.array([each not in gone for each in own], bool)
        self._ids, self._slots = self._ids[kept], self._slots[kept]

    def step(
        self,
        y: ArrayLike | None,
        dt: float | None = None,
        context: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
        variance: ArrayLike | None = None,
    ) -> Step:
        """Move every track on by `dt`, and take in its row of `y`: NaN if it was not seen."""
        rows = self._rows(self._ids, y, dt, controls, context, variance)
        out = self._advance(rows, self._spare)
        result = self._live.result(out)
        self._states, self._spare = self._spare, self._states
        self._slots, self._used = np.arange(len(self)), len(self)
        return result

    def forecast(
        self,
        dt: float | None = None,
        *,
        controls: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> Step:
        """The result of a step of `dt` with no observation. The tracks stay as they are."""
        rows = self._rows(self._ids, None, dt, controls, context, None)
        return self._live.result(self._advance(rows, None), self._seconds(dt))

    def distances(
        self,
        candidates: ArrayLike,
        dt: float | None = None,
        context: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
        variance: ArrayLike | None = None,
    ) -> Floats:
        """The squared Mahalanobis distances (track, candidate) of possible next observations.

        `context` and `variance` have a row for each candidate. The tracks stay as they are.
        """
        found, tails = arguments.candidates(self._outline, candidates, context, variance)
        rows = self._rows(self._ids, None, dt, controls, None, None)
        limits.check_memory("The distances", len(self) * len(found), "Give fewer candidates.")
        if not len(self) or not len(found):
            return np.empty((len(self), len(found)))
        return self._live.distances(self._states, self._slots, rows, tails, found)

    def _seconds(self, dt: Any) -> float:
        return self._outline.dt if dt is None else arguments.seconds("dt", dt)

    def _rows(
        self, ids: Integers | None, y: Any, dt: Any, controls: Any, context: Any, variance: Any
    ) -> Floats:
        """Packed, for the tracks with these `ids`; or for new ones."""
        outline, n = self._outline, len(self._outline.observations)
        if y is None and ids is not None:
            y = np.full((len(ids), n), math.nan)
        else:
            y = arguments.observations(outline, "y", y, arguments.RowTable(ids))
        table = arguments.RowTable(ids, len(y), may_share=True)
        rows = np.full((len(y), outline.row.size), math.nan)
        rows[:, :n], rows[:, n], rows[:, n + 1] = y, self._seconds(dt), 0.0
        parts = outline.row.slices
        if controls is not None or (outline.inputs and len(y)):
            rows[:, parts["controls"]] = table("controls", controls, outline.inputs, False)
        if outline.context and (context is not None or not np.isnan(y).all()):
            rows[:, parts["context"]] = table("context", context, outline.context, True)
        rows[:, parts["variance"]] = arguments.variances(outline, variance, table)
        return rows

    def _advance(self, rows: Floats, into: Floats | None) -> Floats:
        if not len(rows):
            return np.empty((0, self._outline.moments.size))
        out = self._live.advance(self._states, self._slots, rows, into)
        self._check(out, self._ids)
        return out

    def _check(self, out: Floats, ids: Integers | None) -> None:
        if not (finite := np.isfinite(out[:, : len(self._outline.states)]).all(axis=1)).all():
            place = int(finite.argmin())
            raise not_finite(f"Row {place}" if ids is None else f"The row of track {ids[place]}")

    def _make_room(self, count: int, shape: tuple[int, ...]) -> None:
        """Twice what is needed, so that adding a track seldom moves the others."""
        size = 2 * (len(self) + count)
        states, spare = np.empty((size, *shape)), np.empty((size, *shape))
        if len(self):
            states[: len(self)] = self._states[self._slots]
        self._states, self._spare = states, spare
        self._slots, self._used = np.arange(len(self)), len(self)
