"""The compiled ensemble. Each lane is one member, and only their moments are kept."""

import math
from functools import partial

import numpy as np

from pbkn.data.tracks import Integers, Tracks
from pbkn.data.values import Floats
from pbkn.filters.base import Method
from pbkn.inference.ensemble import Advance, Moments, starts
from pbkn.networks.layers import Draw
from pbkn.runtime import threads
from pbkn.runtime.compiler import lanes
from pbkn.runtime.compiler.jit import kernel
from pbkn.runtime.compiler.lanes import LANES, dot, load, store
from pbkn.runtime.compiler.machine import Code, execute
from pbkn.runtime.tracing import flat, flat_draw, trace

# The machine is handed over as three arrays, because each argument of a call from Python costs
# 0.1 µs. `plan` starts with these sizes, then lists the registers of the row, the estimate and
# the state, flags the angles, and ends with the code.
_MEMBERS, _STATES, _ROW, _CARRIED, _HEADER = range(5)
# A block's registers are followed by each lane's weight, then by room for the members'
# deviations and for a copy of the state.


@kernel
def _advance(plan: Code, blocks: Floats, weights: Floats, row: Floats, out: Floats) -> None:
    m, members = plan[_STATES], plan[_MEMBERS]
    estimate = _HEADER + plan[_ROW]
    angles = estimate + m + m * m + 2 + plan[_CARRIED]
    share_at = blocks.shape[1] - LANES * (1 + m + plan[_CARRIED])
    deviation_at, mean_cov, spread, extras = share_at + LANES, m, m + m * m, m + 2 * m * m
    for i in range(len(out)):
        out[i] = 0.0
    for block in range(len(blocks)):
        registers = blocks[block]
        for i in range(plan[_ROW]):
            store(registers, plan[_HEADER + i], row[i])
        execute(plan[angles + m :], registers, weights, weights)
        share = load(registers, share_at)
        for i in range(m):
            # Measured from the first member, so that neither ±π nor a far origin disturbs them.
            deviation = load(registers, plan[estimate + i]) - blocks[0, plan[estimate + i]]
            if plan[angles + i]:
                deviation = deviation - math.tau * lanes.floor(deviation / math.tau + 0.5)
            store(registers, deviation_at + i * LANES, deviation)
            out[i] += dot(share, deviation)
            for j in range(i + 1):
                entry = j * m + i
                out[mean_cov + entry] += dot(share, load(registers, plan[estimate + m + entry]))
                other = load(registers, deviation_at + j * LANES)
                out[spread + entry] += dot(share * deviation, other)
        for i in range(2):
            out[extras + i] += dot(share, load(registers, plan[estimate + spread + i]))
    for i in range(m):
        for j in range(i + 1):
            part = (out[spread + j * m + i] - out[i] * out[j]) * members / max(members - 1, 1)
            out[spread + j * m + i] = out[spread + i * m + j] = part
            out[mean_cov + j * m + i] = out[mean_cov + i * m + j] = out[mean_cov + j * m + i] + part
    for i in range(m):
        out[i] += blocks[0, plan[estimate + i]]
        if plan[angles + i]:
            out[i] -= math.tau * np.floor(out[i] / math.tau + 0.5)


@kernel
def _run(
    plan: Code,
    blocks: Floats,
    weights: Floats,
    first_states: Floats,
    offsets: Integers,
    rows: Floats,
    out: Floats,
) -> None:
    m = plan[_STATES]
    state = _HEADER + plan[_ROW] + m + m * m + 2
    for track in range(len(first_states)):
        for block in range(len(blocks)):
            for i in range(plan[_CARRIED]):
                store(blocks[block], plan[state + i], first_states[track, i])
        for row in range(offsets[track], offsets[track + 1]):
            _advance(plan, blocks, weights, rows[row], out[row])


@kernel
def _advance_or_undo(plan: Code, blocks: Floats, weights: Floats, row: Floats, out: Floats) -> bool:
    m, carried = plan[_STATES], plan[_CARRIED]
    state, copy_at = _HEADER + plan[_ROW] + m + m * m + 2, blocks.shape[1] - LANES * carried
    for block in range(len(blocks)):
        for i in range(carried):
            store(blocks[block], copy_at + i * LANES, load(blocks[block], plan[state + i]))
    _advance(plan, blocks, weights, row, out)
    finite = True
    for i in range(m):
        finite &= math.isfinite(out[i])
    if not finite:
        for block in range(len(blocks)):
            for i in range(carried):
                store(blocks[block], plan[state + i], load(blocks[block], copy_at + i * LANES))
    return finite


class Kernel:
    """A fitted method's step, compiled once for any members."""

    def __init__(self, method: Method) -> None:
        self.method, self.step = method, trace(method, trainable=False)
        self.program = self.step.program(self.step.estimate)
        self.weights = flat(self.step.matrices)


class CompiledEnsemble:
    """An `Ensemble` on the kernel."""

    def __init__(self, compiled: Kernel, draw: Draw, members: int) -> None:
        self.compiled, self.method, self.members = compiled, compiled.method, members
        step, program = compiled.step, compiled.program
        self.draw = flat_draw(self.method, draw, (members,)).numpy()
        self.state = program.places(step.state)
        sizes = [members, self.method.m, len(step.row), len(step.state)]
        places = [program.places(step.row), program.outputs, self.state]
        angles = self.method.ss._state_is_angle.numpy()
        self.plan = np.concatenate([sizes, *places, angles, program.code]).astype(np.int32)

    def _blocks(self) -> Floats:
        program, count = self.compiled.program, -(-self.members // LANES)
        registers = program.registers(count, spare=1 + self.method.m + len(self.state))
        lane = np.arange(count * LANES).reshape(count, LANES)
        draws = self.draw[np.minimum(lane, self.members - 1)].transpose(0, 2, 1)
        registers[:, program.places(self.compiled.step.draw) // LANES] = draws
        registers[:, program.size] = (lane < self.members) / self.members
        return registers

    def run(self, tracks: Tracks) -> Floats:
        rows, first_states = starts(self.method, tracks)
        out = np.empty((len(rows), Moments.size(self.method.m)))
        # Parts of a fraction of a second, so that threads share them evenly and Ctrl-C is heard.
        marks = np.arange(0, len(rows), max(1, 200_000 // max(self.members, LANES)))
        edges = np.union1d(np.searchsorted(tracks.offsets, marks), [len(first_states)])

        def part(i: int) -> None:
            first, last, blocks = edges[i], edges[i + 1], self._blocks()
            given = first_states[first:last], tracks.offsets[first : last + 1], rows, out
            _run(self.plan, blocks.reshape(len(blocks), -1), self.compiled.weights, *given)

        threads.for_each(part, len(edges) - 1)
        return out

    def follow(self, state: Floats) -> Advance:
        blocks = self._blocks()
        blocks[:, self.state // LANES] = state[:, None]
        given = self.plan, blocks.reshape(len(blocks), -1), self.compiled.weights
        return _Follower(_advance_or_undo, *given)


class _Follower(partial[bool]):
    """A `partial`, because a method in Python costs more to call."""

    def __copy__(self) -> "_Follower":
        plan, blocks, weights = self.args
        return _Follower(self.func, plan, blocks.copy(), weights)
