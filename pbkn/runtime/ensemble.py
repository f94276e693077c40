"""An `Ensemble` on the compiled programs."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from pbkn.compiler.lanes import LANES
from pbkn.compiler.program import Program
from pbkn.data.tracks import Integers
from pbkn.data.values import Floats
from pbkn.inference.ensemble.moments import roles
from pbkn.inference.ensemble.runs import Follower, Prepared
from pbkn.networks.layers import Draw
from pbkn.runtime import loops, threads
from pbkn.runtime.kernel import Kernel
from pbkn.runtime.seating import Seating

MEMBER_ROWS_AT_ONCE = 200_000  # a fraction of a second: threads share evenly, and Ctrl-C is heard
SHORTEST_TAPE = 64  # rows


class CompiledEnsemble:
    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, kernel: Kernel, draw: Draw, members: int) -> None:
        self.kernel, self.method, self.members = kernel, kernel.method, members
        self.fold = draw.get("fold", torch.zeros(members, dtype=torch.int64)).numpy()
        self.constants = kernel.step.member_layout.pack(self.method.member(draw), [members]).numpy()
        self.seating = Seating(self.fold)
        self.weights = self.seating.weights(kernel.step.weights())

    def _blocks(self, program: Program) -> Floats:
        """Registers (block, register, lane), with the members in place."""
        step, seating = self.kernel.step, self.seating
        blocks = program.registers(seating.blocks, spare=len(step.state))
        blocks[:, program.places(step.member) // LANES] = seating.to_lanes(self.constants)
        blocks[:, program.places(self.kernel.role) // LANES] = seating.to_own_lanes(
            roles(self.members)
        )
        return blocks

    def _in_parts(self, given: Prepared, work: Callable[[int, int], None], cost: int = 1) -> None:
        """`work` takes a range of tracks."""
        rows = max(1, MEMBER_ROWS_AT_ONCE // (cost * max(self.members, LANES)))
        marks = np.searchsorted(given.offsets, np.arange(0, len(given.rows), rows))
        edges = np.union1d(marks, [len(given.states)])
        threads.for_each(lambda i: work(edges[i], edges[i + 1]), len(edges) - 1)

    def filter(self, given: Prepared, out: Floats) -> None:
        self.forecast(given, given.rows, np.empty(0, np.int64), out)

    def forecast(self, given: Prepared, blind: Floats, targets: Integers, out: Floats) -> None:
        program, plan = self.kernel.filtering

        def work(first: int, last: int) -> None:
            tracks = (
                given.states[first:last],
                given.offsets[first : last + 1],
                given.rows,
                given.slots,
            )
            loops.run(
                plan, _flat(self._blocks(program)), self.weights, *tracks, blind, targets, out
            )

        self._in_parts(
            given, work, cost=1 + int((targets - np.arange(len(targets))).max(initial=0))
        )

    def smooth(self, given: Prepared, out: Floats) -> None:
        """A track is taped a stretch at a time, from states that a first pass has kept."""
        forward, backward, taped, later = self.kernel.smoothing
        state = forward.program.places(self.kernel.step.state) // LANES

        def work(first: int, last: int) -> None:
            there, back = self._blocks(forward.program), self._blocks(backward.program)
            length = max(SHORTEST_TAPE, math.isqrt(int(given.lengths[first:last].max())))
            tape = np.empty((length, len(there), taped * LANES))
            record = partial(loops.record, forward.plan, _flat(there), self.weights)
            for track in range(first, last):
                begin, end = given.offsets[track : track + 2]
                stretches = [
                    slice(row, min(row + length, end)) for row in range(begin, end, length)
                ]
                there[:, state] = given.states[track, :, None]
                kept = [there[:, state]]
                for rows in stretches[:-1]:
                    record(given.rows[rows], tape[:0])
                    kept.append(there[:, state])
                back[:, backward.program.places(later) // LANES] = 0.0
                for rows in reversed(stretches):
                    there[:, state] = kept.pop()
                    record(given.rows[rows], tape)
                    loops.replay(
                        backward.plan, _flat(back), self.weights, tape, given.slots[rows], out
                    )

        self._in_parts(given, work)

    def follow(self, state: Floats) -> Follower:
        program, plan = self.kernel.filtering
        blocks, places = self._blocks(program), program.places(self.kernel.step.state) // LANES
        blocks[:, places] = state[:, None]
        follower = CompiledFollower(loops.advance_or_undo, plan, _flat(blocks), self.weights)
        follower.places = places
        return follower

    def distances(self) -> Callable[..., None]:
        """It takes a follower's `args`, a row, the candidates, and where to write."""
        expect, measure, size = self.kernel.gating
        lanes = _flat(measure.program.registers(1))
        return partial(
            loops.distances,
            expect.plan,
            _flat(self._blocks(expect.program)),
            measure.plan,
            lanes,
            np.empty(size),
        )


def _flat(blocks: Floats) -> Floats:
    return blocks.reshape(len(blocks), -1)


class CompiledFollower(partial[bool]):
    """A `partial`, because a method in Python costs more to call."""

    places: np.ndarray  # the state's registers

    def _blocks(self) -> Floats:
        return self.args[1].reshape(len(self.args[1]), -1, LANES)

    def snapshot(self) -> Floats:
        return self._blocks()[:, self.places]

    def restore(self, snapshot: Floats) -> None:
        self._blocks()[:, self.places] = snapshot

    def __copy__(self) -> "CompiledFollower":
        plan, blocks, weights = self.args
        other = CompiledFollower(self.func, plan, blocks.copy(), weights)
        other.places = self.places
        return other
