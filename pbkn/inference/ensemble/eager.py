"""An `Ensemble` on any `Scan`. It works in pieces of bounded size, however large the task."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pbkn.common.outline import roles
from pbkn.data.tracks import Integers, spans
from pbkn.data.values import Floats
from pbkn.filters.base import KalmanMethod, Member, Method
from pbkn.filters.scan import Scan, estimate_layout, fields
from pbkn.inference.ensemble.distances import expectation, squared_distances
from pbkn.inference.ensemble.moments import moment_layout, moments
from pbkn.inference.ensemble.runs import Prepared, begun
from pbkn.inference.program.guide import draw_members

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
    lengths, carried = given.lengths, 20 * given.states.shape[1]
    for group in _groups(lengths, lambda length: members * (min(length, steps) * width + carried)):
        state, longest = (
            torch.from_numpy(given.states[group]).expand(members, -1, -1),
            lengths[group[0]],
        )
        for step in range(0, longest, steps):
            group = group[lengths[group] > step]
            left = lengths[group] - step
            index, real = spans(given.offsets[group] + step, left, min(steps, longest - step))
            rows = torch.from_numpy(given.rows[index])
            state, found = scan(member(group, step), state[:, : len(group)], rows)
            yield index, real, found


class ScanEnsemble:
    """`scan` must read out the `estimates`."""

    def __init__(
        self, method: Method, scan: Scan, members: int, seed: int, fold: Tensor | None = None
    ) -> None:
        self.method, self.scan, self.members = method, scan, members
        self.layout = estimate_layout(method)

        @lru_cache(maxsize=1)
        def member(part: int) -> Member:
            draw = draw_members(method, members, seed, part, STEPS_AT_ONCE, fold)
            return method.member({site: value[:, None] for site, value in draw.items()})

        self._member = member

    def member(self, step: int = 0) -> Member:
        """For all tracks, from this step up to the next multiple of `STEPS_AT_ONCE`."""
        if not self.method.site_shape(1):
            return self._member(0)
        part, first = divmod(step, STEPS_AT_ONCE)
        return {site: value[:, :, first:] for site, value in self._member(part).items()}

    def moments(self, parts: dict[str, Tensor]) -> Floats:
        """From the members' fields, on the first axis."""
        role = torch.from_numpy(roles(self.members)).view(-1, *[1] * (parts["x"].ndim - 2), 4)
        return moments(self.method, parts, role, lambda each: each.sum(0, keepdim=True))[0].numpy()

    def advance(self, state: Tensor, rows: Floats, step: int) -> tuple[Tensor, Floats]:
        """One row for each of some states (member, state, packed): new states, and moments."""
        state, found = self.scan(self.member(step), state, torch.tensor(rows)[:, None])
        return state, self.moments(self.layout.unpack(found[:, :, 0]))

    @torch.inference_mode(False)
    @torch.no_grad()
    def filter(self, given: Prepared, out: Floats) -> None:
        pieces = in_pieces(
            self.scan, given, lambda _, step: self.member(step), self.members, out.shape[1]
        )
        for index, real, found in pieces:
            out[given.slots[index[real]]] = self.moments(self.layout.unpack(found))[real]

    @torch.inference_mode(False)
    @torch.no_grad()
    def smooth(self, given: Prepared, out: Floats) -> None:
        method, lengths = self.method, given.lengths
        assert isinstance(method, KalmanMethod)
        for group in _groups(lengths, lambda rows: rows * self.members * given.states.shape[1]):
            index, real = spans(given.offsets[group], lengths[group], lengths[group[0]])
            state, steps = torch.from_numpy(given.states[group]).expand(self.members, -1, -1), []
            for rows in (
                torch.from_numpy(given.rows[index]).expand(self.members, -1, -1, -1).unbind(2)
            ):
                state, estimate = method.advance(self.member(), state, rows)
                steps.append(estimate)
            later = method.nothing_later(steps[-1])
            for own, is_real in zip(index.T[::-1], real.T[::-1], strict=True):
                found, later = method.step_back(self.member(), steps.pop(), later)
                out[given.slots[own[is_real]]] = self.moments(fields(found))[is_real]
                counts = torch.tensor(is_real)[:, None]
                later = later.where(counts, 0.0)

    @torch.inference_mode(False)
    @torch.no_grad()
    def forecast(self, given: Prepared, blind: Floats, targets: Integers, out: Floats) -> None:
        lengths, size = given.lengths, self.members * 20 * given.states.shape[1]
        for group in _groups(lengths, lambda _: size):
            state = torch.from_numpy(given.states[group]).expand(self.members, -1, -1)
            waiting: list[tuple[Integers, Tensor]] = []
            for step in range(lengths[group[0]]):
                group = group[lengths[group] > step]
                rows = given.offsets[group] + step
                state, _ = self.advance(state[:, : len(group)], given.rows[rows], step)
                waiting.append((rows, state))
                if (
                    len(waiting) * len(group) * size > VALUES_AT_ONCE
                    or step + 1 == lengths[group[0]]
                ):
                    origins, states = zip(*waiting, strict=True)
                    at = np.concatenate(origins)
                    self._run_blind(
                        torch.cat(states, dim=1), at, targets[at], blind, given.slots, out
                    )
                    waiting = []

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

    def stepper(self, many: bool) -> "ScanStepper":
        return ScanStepper(self)


class ScanStepper:
    """A track's state is (member, packed), followed by the number of rows that it has taken."""

    def __init__(self, ensemble: ScanEnsemble) -> None:
        self.ensemble, self.method = ensemble, ensemble.method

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
        states, out = states[slots], np.empty((len(rows), moment_layout(self.method).size))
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
        role, given = torch.from_numpy(roles(members))[:, None], torch.tensor(rows)
        for tail, own in zip(tails, np.split(candidates, len(tails)), strict=True):
            given[:, rows.shape[1] - len(tail) :] = torch.tensor(tail)
            _, estimate = method.advance(
                self.ensemble.member(), state, given.expand(members, -1, -1)
            )
            y, S = expectation(method, estimate, role, lambda each: each.sum(0, keepdim=True))
            each, y = torch.broadcast_tensors(torch.tensor(own), y[0, :, None])
            found.append(squared_distances(method, each, y, S[0, :, None]).numpy())
        return np.hstack(found)
