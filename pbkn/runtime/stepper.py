"""A `Stepper` on the compiled programs: one row at a time, for one track or for many."""

import threading

import numpy as np

from pbkn.common.outline import roles
from pbkn.common.packing import Floats, Integers
from pbkn.compiler.lanes import LANES
from pbkn.runtime import loops
from pbkn.runtime.kernel import Kernel
from pbkn.runtime.placement import Placement

PAIRS_AT_ONCE = 4096  # of a track and a candidate, so that they stay in the cache
_NO_TAIL = np.empty((1, 0))


class CompiledStepper:
    """It holds the members' registers, a set for each thread. The callers hold the states."""

    def __init__(self, kernel: Kernel, constants: Floats, placement: Placement) -> None:
        self._kernel, self._constants, self.placement = kernel, constants, placement
        self.weights, self._local = placement.weights(kernel.weights), threading.local()
        self._plan = kernel.routine("filter").plan
        self.size = kernel.routine("filter").sizes["state"]

    def blocks(self, name: str) -> Floats:
        """This thread's registers for a routine, with the members in place."""
        if (blocks := getattr(self._local, name, None)) is None:
            routine, placement = self._kernel.routine(name), self.placement
            blocks = routine.program.registers(placement.blocks, routine.spare)
            blocks[:, routine.places("member") // LANES] = placement.to_lanes(self._constants)
            role = roles(len(self._constants))[:, : routine.sizes["role"]]
            own = placement.to_own_lanes(role)[..., : placement.span]
            blocks[:, routine.places("role") // LANES] = np.tile(own, LANES // placement.span)
            setattr(self._local, name, blocks := blocks.reshape(len(blocks), -1))
        return blocks

    def spread(self, states: Floats) -> Floats:
        shape = len(states), self.placement.blocks, states.shape[1], self.placement.span
        return np.broadcast_to(states[:, None, :, None], shape).copy()

    def step(self, state: Floats, row: Floats, out: Floats) -> bool:
        return loops.step(self._plan(row), self.blocks("filter"), self.weights, state, row, out)

    def advance(self, states: Floats, slots: Integers, rows: Floats, into: Floats | None) -> Floats:
        routine = self._kernel.routine(name := "forecast" if into is None else "filter")
        out, into = np.empty((len(rows), 1, routine.width)), states if into is None else into
        plans, which = routine.plans(rows, fewest=1)
        for number, plan in enumerate(plans):
            if len(tracks := (which == number).nonzero()[0]):
                machine = plan, self.blocks(name), self.weights
                loops.side_by_side(*machine, states, slots, tracks, rows, _NO_TAIL, into, out)
        return out[:, 0]

    def distances(
        self, states: Floats, slots: Integers, rows: Floats, tails: Floats, candidates: Floats
    ) -> Floats:
        routine, measure = self._kernel.routine("expect"), self._kernel.function("measure")
        machine = routine.general, self.blocks("expect"), self.weights, states
        found, count = np.empty((len(rows), len(candidates))), len(candidates)
        at_once = 5 * max(1, PAIRS_AT_ONCE // (5 * count))
        for first in range(0, len(rows), at_once):
            own = slice(first, first + at_once)
            tracks = np.arange(len(rows[own]))
            expected = np.empty((len(tracks), len(tails), routine.width))
            loops.side_by_side(*machine, slots[own], tracks, rows[own], tails, states, expected)
            expected = expected.reshape(-1, routine.width).repeat(count // len(tails), axis=0)
            found[own] = measure(expected, np.tile(candidates, (len(tracks), 1))).reshape(-1, count)
        return found
