"""An `Ensemble` in eager torch. It works in pieces of bounded size, however large the task."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pbkn.common.outline import roles
from pbkn.common.packing import Floats, Integers
from pbkn.data.tracks import spans
from pbkn.stepping.draws import draw_members
from pbkn.stepping.method import Draw, Member, Stepping
from pbkn.stepping.runs import Prepared, begun
from pbkn.stepping.scan import Scan, Sweep

STEPS_AT_ONCE = 128
VALUES_AT_ONCE = 4_000_000


def _groups(lengths: Integers, values: Callable[[int], int]) -> Iterator[Integers]:
    """Tracks of like length, longest first. `values` is the memory that one of a length takes."""
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(order):
        group, order = np.split(order, [max(1, VALUES_AT_ONCE // values(int(lengths[order[0]])))])
        yield group


def in_pieces(
    scan: Scan,
    given: Prepared,
    member: Callable[[Integers, int], Member],
    members: int,
    width: int,
    steps: int = STEPS_AT_ONCE,
) -> Iterator[tuple[Integers, NDArray[np.bool_], Tensor]]:
    """Row numbers (track, step), which of them are real, and the members' readouts there.

    `member` gives the members for some tracks from some step on. `width` is a readout's size.
    """
    lengths, carried = given.lengths, 20 * given.states.shape[-1]
    for group in _groups(lengths, lambda length: members * (min(length, steps) * width + carried)):
        state = torch.from_numpy(given.states[..., group, :]).expand(members, -1, -1)
        longest = lengths[group[0]]
        for step in range(0, longest, steps):
            group = group[lengths[group] > step]
            left = lengths[group] - step
            index, real = spans(given.offsets[group] + step, left, min(steps, longest - step))
            rows = torch.from_numpy(given.rows[index])
            state, found = scan(member(group, step), state[:, : len(group)], rows)
            yield index, real, found


def eager_sweep(scan: Scan) -> Sweep:
    @torch.no_grad()
    def sweep(member: Member, lanes: int, given: Prepared, places: Integers) -> Tensor:
        own = {name: each[:, None] for name, each in member.items()}
        out = torch.empty(lanes, int(places.max(initial=-1)) + 2, dtype=torch.float64)
        for index, real, found in in_pieces(scan, given, lambda *_: own, lanes, places.shape[1]):
            out[:, places[index[real]]] = found[:, torch.from_numpy(real)]
        return out[:, :-1].contiguous()

    return sweep


class EagerEnsemble:
    """Its members lie on the first axis, and its tracks on the second."""

    def __init__(
        self,
        method: Stepping,
        members: int,
        seed: int,
        fold: Tensor | None = None,
        drawn: Draw | None = None,
    ) -> None:
        """`drawn` holds the members, unless they are to be drawn here."""
        self.method, self.members = method, members
        self.role = torch.from_numpy(roles(members))[:, None]

        @lru_cache(maxsize=1)
        def member(part: int) -> Member:
            draw = drawn or draw_members(method, members, seed, part, STEPS_AT_ONCE, fold)
            return method.member({site: value[:, None] for site, value in draw.items()})

        self._member = member

    def member(self, step: int = 0) -> Member:
        """For all tracks, at this step."""
        if not self.method.site_shape(1):
            return self._member(0)
        part, place = divmod(step, STEPS_AT_ONCE)
        return {site: value[:, :, place] for site, value in self._member(part).items()}

    def _each(self, values: Floats) -> Tensor:
        return torch.tensor(values).expand(self.members, -1, -1)

    def advance(self, state: Tensor, rows: Floats, step: int) -> tuple[Tensor, Floats]:
        """One row for each of some states (member, state, packed): new states, and moments."""
        state, moments = self.method.together(self.member(step), self.role, state, self._each(rows))
        return state, moments.numpy()

    def _forwards(
        self, given: Prepared, group: Integers
    ) -> Iterator[tuple[Integers, Tensor, Tensor, Floats]]:
        """At each step of tracks that grow shorter: rows, states before and after, and moments."""
        state = self._each(given.states[group])
        for step in range(given.lengths[group[0]]):
            group = group[given.lengths[group] > step]
            rows, before = given.offsets[group] + step, state[:, : len(group)]
            state, moments = self.advance(before, given.rows[rows], step)
            yield rows, before, state, moments

    @torch.inference_mode(False)
    @torch.no_grad()
    def filter(self, given: Prepared, out: Floats) -> None:
        for group in _groups(given.lengths, lambda _: self.members * 20 * given.states.shape[1]):
            for rows, _, _, moments in self._forwards(given, group):
                out[given.slots[rows]] = moments

    @torch.inference_mode(False)
    @torch.no_grad()
    def smooth(self, given: Prepared, out: Floats) -> None:
        size = self.members * given.states.shape[1]
        for group in _groups(given.lengths, lambda rows: rows * size):
            later = None
            for rows, before in reversed([each[:2] for each in self._forwards(given, group)]):
                if later is not None:  # nothing comes after the last row of a shorter track
                    later = torch.nn.functional.pad(later, (0, 0, 0, len(rows) - later.shape[1]))
                own = self.member(), self.role, before, self._each(given.rows[rows])
                later, moments = self.method.back(*own, later)
                out[given.slots[rows]] = moments.numpy()[:, : out.shape[1]]

    @torch.inference_mode(False)
    @torch.no_grad()
    def forecast(self, given: Prepared, blind: Floats, targets: Integers, out: Floats) -> None:
        size = self.members * 20 * given.states.shape[1]
        for group in _groups(given.lengths, lambda _: size):
            steps = self._forwards(given, group)
            while waiting := list(islice(steps, 1 + VALUES_AT_ONCE // (len(group) * size))):
                origins, _, states, _ = zip(*waiting, strict=True)
                at = np.concatenate(origins)
                self._run_blind(torch.cat(states, dim=1), at, targets[at], blind, given.slots, out)

    def _run_blind(
        self,
        states: Tensor,
        at: Integers,
        targets: Integers,
        blind: Floats,
        slots: Integers,
        out: Floats,
    ) -> None:
        """Many forecasts side by side."""
        while (going := at < targets).any():
            at, targets = at[going] + 1, targets[going]
            states, found = self.advance(states[:, torch.tensor(going)], blind[at], int(at[0]))
            out[slots[at[at == targets]]] = found[at == targets]

    def begin(self, start: Floats, rows: Floats) -> Floats:
        return begun(self.method, start, rows)

    def stepper(self, many: bool) -> "EagerStepper":
        return EagerStepper(self)


class EagerStepper:
    """A track's state is (member, packed), followed by the number of rows that it has taken."""

    def __init__(self, ensemble: EagerEnsemble) -> None:
        self.ensemble, self.method = ensemble, ensemble.method
        self.size = self.method.state_layout.size

    def spread(self, states: Floats) -> Floats:
        return np.pad(states, [(0, 0), (0, 1)])[:, None].repeat(self.ensemble.members, axis=1)

    def step(self, state: Floats, row: Floats, out: Floats) -> bool:
        new = np.empty_like(state[None])
        (out[:],) = self.advance(state[None], np.zeros(1, np.int64), row[None], new)
        if finite := bool(np.isfinite(out[: self.method.m]).all()):
            state[:] = new[0]
        return finite

    @torch.inference_mode(False)
    @torch.no_grad()
    def advance(self, states: Floats, slots: Integers, rows: Floats, into: Floats | None) -> Floats:
        states, out = states[slots], np.empty((len(rows), self.method.moment_layout.size))
        ages = states[:, 0, -1].astype(np.int64) * bool(self.method.site_shape(1))
        for age in np.unique(ages).tolist():  # sites that change by step differ with the age
            (own,) = (ages == age).nonzero()
            before = torch.from_numpy(states[own, :, :-1]).transpose(0, 1)
            after, out[own] = self.ensemble.advance(before, rows[own], age)
            if into is not None:
                into[own, :, :-1], into[own, :, -1] = after.transpose(0, 1).numpy(), age + 1
        return out

    @torch.inference_mode(False)
    @torch.no_grad()
    def distances(
        self, states: Floats, slots: Integers, rows: Floats, tails: Floats, candidates: Floats
    ) -> Floats:
        method, members, found = self.method, self.ensemble.members, []
        state = torch.from_numpy(states[slots, :, :-1]).transpose(0, 1)
        given = torch.tensor(rows)
        for tail, own in zip(tails, np.split(candidates, len(tails)), strict=True):
            given[:, rows.shape[1] - len(tail) :] = torch.tensor(tail)
            y, S = method.expected(
                self.ensemble.member(), self.ensemble.role, state, given.expand(members, -1, -1)
            )
            each, y = torch.broadcast_tensors(torch.tensor(own), y[:, None])
            found.append(method.squared_distances(each, y, S[:, None]).numpy())
        return np.hstack(found)
