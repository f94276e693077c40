"""An `Ensemble` on the compiled programs."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from pbkn.common.packing import Floats, Integers
from pbkn.compiler.graph import Untraceable
from pbkn.compiler.lanes import LANES, PARTS
from pbkn.compiler.listing import Code
from pbkn.runtime import loops, threads
from pbkn.runtime.kernel import Kernel
from pbkn.runtime.placement import Placement
from pbkn.runtime.stepper import CompiledStepper

if TYPE_CHECKING:
    from pbkn.stepping.method import Stepping
    from pbkn.stepping.runs import Prepared

BACKENDS = ("auto", "torch", "compiled")
MOST_KEPT = 100  # members of an ensemble that is kept for the next call
MEMBER_ROWS_AT_ONCE = 200_000  # a fraction of a second: threads share evenly, and Ctrl-C is heard
TAPE_VALUES = 2**21  # of the states that the smoother keeps at once, if the track is not too long


class CompiledEnsemble:
    def __init__(self, kernel: Kernel, members: int, seed: int, fold: int | None = None) -> None:
        self.kernel, self.members = kernel, members
        draws, member = kernel.listings.draws(members, seed, fold), kernel.function("member")
        self.constants = member(np.empty((members, 0)), *(draws[site] for site in member.inputs))
        has_folds = "fold" in draws and kernel.listings.matrices
        self.fold = draws["fold"][:, 0].astype(np.int64) if has_folds else np.zeros(members, int)
        self._alone = CompiledStepper(kernel, self.constants, Placement(self.fold))

    @property
    def method(self) -> "Stepping":
        return self.kernel.listings.method

    def stepper(self, many: bool) -> CompiledStepper:
        return self._together if many else self._alone

    @cached_property
    def _together(self) -> CompiledStepper:
        """Tracks share blocks, unless a track fills its own."""
        placement = Placement(self.fold, depth=1)
        if placement.blocks >= PARTS * self._alone.placement.blocks:
            return self._alone
        return CompiledStepper(self.kernel, self.constants, placement)

    def begin(self, start: Floats, rows: Floats) -> Floats:
        kernel = self.kernel
        if not kernel.listings.starts_in_torch:
            with suppress(Untraceable):  # the model's own `start` may be, although its step is not
                starts_here = kernel.listings.row.part(rows, "starts_here")
                if np.isnan(start).any() or starts_here.any():
                    start = kernel.function("origin")(start, rows)
                return kernel.function("begin")(start, rows)
        from pbkn.stepping.runs import begun  # which imports torch

        return begun(self.method, start, rows)

    def _in_parts(self, given: "Prepared", work: Callable[[int, int], None], cost: int = 1) -> None:
        """`work` takes a range of tracks."""
        rows = max(1, MEMBER_ROWS_AT_ONCE // (cost * max(self.members, LANES)))
        marks = np.searchsorted(given.offsets, np.arange(0, len(given.rows), rows))
        edges = np.union1d(marks, [len(given.states)])
        threads.for_each(lambda i: work(edges[i], edges[i + 1]), len(edges) - 1)

    def _plans(self, name: str, rows: Floats) -> tuple[Code, Integers]:
        return self.kernel.routine(name).stacked_plans(rows)

    def _states(self, count: int, part: str = "state", routine: str = "filter") -> Floats:
        size = self.kernel.routine(routine).sizes[part]
        return np.zeros((count, self._alone.placement.blocks, size, LANES))

    def filter(self, given: "Prepared", out: Floats) -> None:
        self.forecast(given, given.rows[:0], np.empty(0, np.int64), out)

    def forecast(self, given: "Prepared", blind: Floats, targets: Integers, out: Floats) -> None:
        if not len(given.rows):
            return
        plans, which = self._plans("filter", np.concatenate([given.rows, blind]))

        def work(first: int, last: int) -> None:
            machine = plans, self._alone.blocks("filter"), self._alone.weights, self._states(2)
            tracks = given.states[first:last], given.offsets[first : last + 1]
            loops.run(*machine, *tracks, given.rows, blind, which, given.slots, targets, out)

        self._in_parts(given, work, 1 + int((targets - np.arange(len(targets))).max(initial=0)))

    def smooth(self, given: "Prepared", out: Floats) -> None:
        """A track is taped a stretch at a time, from states that a first pass has kept."""
        if not len(given.rows):
            return
        name = "link" if out.shape[1] > self.kernel.listings.moments.size else "step_back"
        there, forward = self._plans("record", given.rows)
        back, backward = self._plans(name, given.rows)
        stepper, size = self._alone, self._states(1).size

        def work(first: int, last: int) -> None:
            longest = int(given.lengths[first:last].max())
            length = max(1, min(longest, TAPE_VALUES // size), math.isqrt(longest))
            tape = self._states(length + 1)

            def record(rows: slice) -> None:
                machine = stepper.blocks("record"), stepper.weights
                loops.record(there, forward[rows], *machine, given.rows[rows], tape)

            for track in range(first, last):
                begin, end = given.offsets[track : track + 2]
                stretches = [slice(at, min(at + length, end)) for at in range(begin, end, length)]
                kept = [given.states[track, :, None]]
                (later,) = self._states(1, "later", name)
                for rows in stretches[:-1]:
                    tape[0] = kept[-1]
                    record(rows)
                    kept.append(tape[-1].copy())
                for rows in reversed(stretches):
                    tape[0] = kept.pop()
                    record(rows)
                    machine = back, backward[rows], stepper.blocks(name), stepper.weights
                    loops.replay(*machine, given.rows[rows], tape, later, given.slots[rows], out)

        self._in_parts(given, work)


def ensembles(kernel: Kernel) -> Callable[[int, int, int | None], CompiledEnsemble]:
    """From the members, the seed and any one fold. The last few are kept for new tracks."""
    kept = lru_cache(maxsize=4)(new := partial(CompiledEnsemble, kernel))
    return lambda members, *rest: (kept if members <= MOST_KEPT else new)(members, *rest)
