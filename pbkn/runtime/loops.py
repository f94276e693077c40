"""The loops that run a program on an ensemble. Each lane is one member.

A program is handed over as one array, because each argument of a call from Python costs 0.1 µs.
That `plan` starts with where its lists begin. They are the registers of the row, of the outputs,
of the state and of what is taped; then comes the code. A block's registers are followed by room
for a copy of the state.
"""

import math
from collections.abc import Sequence

import numpy as np

from pbkn.compiler.jit import kernel
from pbkn.compiler.lanes import LANES, load, store
from pbkn.compiler.machine import Code, execute_together
from pbkn.compiler.program import Program
from pbkn.data.tracks import Integers
from pbkn.data.values import Floats

_ROW, _OUTPUTS, _STATE, _TAPED, _CODE, _CHECKED, _HEADER = range(7)


def plan_of(
    program: Program,
    row: Sequence[int],
    outputs: Code,
    state: Sequence[int],
    taped: Code,
    checked: int = 0,
) -> Code:
    """`row` and `state` are input nodes. The first `checked` outputs must be finite."""
    lists = [program.places(row), outputs, program.places(state), taped, program.code]
    starts = _HEADER + np.cumsum([0, *map(len, lists[:-1])])
    return np.concatenate([starts, [checked], *lists]).astype(np.int32)


@kernel
def _advance(plan: Code, blocks: Floats, weights: Floats, row: Floats, out: Floats) -> None:
    for block in range(len(blocks)):
        for i in range(plan[_OUTPUTS] - plan[_ROW]):
            store(blocks[block], plan[plan[_ROW] + i], row[i])
    execute_together(plan[plan[_CODE] :], blocks, weights)
    for i in range(plan[_STATE] - plan[_OUTPUTS]):
        out[i] = blocks[0, plan[plan[_OUTPUTS] + i]]


@kernel
def _copy_state(plan: Code, blocks: Floats, back: bool) -> None:
    count = plan[_TAPED] - plan[_STATE]
    for block in range(len(blocks)):
        registers = blocks[block]
        for i in range(count):
            own, copy = plan[plan[_STATE] + i], blocks.shape[1] - (i + 1) * LANES
            store(registers, own if back else copy, load(registers, copy if back else own))


@kernel
def advance_or_undo(plan: Code, blocks: Floats, weights: Floats, row: Floats, out: Floats) -> bool:
    _copy_state(plan, blocks, False)
    _advance(plan, blocks, weights, row, out)
    finite = True
    for i in range(plan[_CHECKED]):
        finite &= math.isfinite(out[i])
    if not finite:
        _copy_state(plan, blocks, True)
    return finite


@kernel
def run(
    plan: Code,
    blocks: Floats,
    weights: Floats,
    states: Floats,
    offsets: Integers,
    rows: Floats,
    slots: Integers,
    blind: Floats,
    targets: Integers,
    out: Floats,
) -> None:
    """Filter some tracks; or with `targets`, forecast."""
    for track in range(len(states)):
        for block in range(len(blocks)):
            for i in range(states.shape[1]):
                store(blocks[block], plan[plan[_STATE] + i], states[track, i])
        for row in range(offsets[track], offsets[track + 1]):
            _advance(plan, blocks, weights, rows[row], out[-1 if len(targets) else slots[row]])
            if len(targets) and targets[row] >= 0:
                _copy_state(plan, blocks, False)
                for later in range(row + 1, targets[row] + 1):
                    _advance(plan, blocks, weights, blind[later], out[slots[targets[row]]])
                _copy_state(plan, blocks, True)


@kernel
def record(plan: Code, blocks: Floats, weights: Floats, rows: Floats, tape: Floats) -> None:
    """Go through the rows, and write the tape (row, block, values) unless it is empty."""
    for row in range(len(rows)):
        _advance(plan, blocks, weights, rows[row], rows[row])
        for block in range(len(blocks) if len(tape) else 0):
            for i in range(plan[_CODE] - plan[_TAPED]):
                store(tape[row, block], i * LANES, load(blocks[block], plan[plan[_TAPED] + i]))


@kernel
def replay(
    plan: Code, blocks: Floats, weights: Floats, tape: Floats, slots: Integers, out: Floats
) -> None:
    """Go back through a tape."""
    for row in range(len(slots) - 1, -1, -1):
        for block in range(len(blocks)):
            for i in range(plan[_CODE] - plan[_TAPED]):
                store(blocks[block], plan[plan[_TAPED] + i], load(tape[row, block], i * LANES))
        _advance(plan, blocks, weights, out[0], out[slots[row]])


@kernel
def distances(
    expect: Code,
    own_blocks: Floats,
    measure: Code,
    lanes: Floats,
    expected: Floats,
    plan: Code,
    blocks: Floats,
    weights: Floats,
    row: Floats,
    candidates: Floats,
    out: Floats,
) -> None:
    """`expect` runs on the state in `blocks`. Then `measure` takes a candidate in each lane."""
    for block in range(len(blocks)):
        for i in range(plan[_TAPED] - plan[_STATE]):
            value = load(blocks[block], plan[plan[_STATE] + i])
            store(own_blocks[block], expect[expect[_STATE] + i], value)
    _advance(expect, own_blocks, weights, row, expected)
    for first in range(0, len(candidates), LANES):
        count = min(LANES, len(candidates) - first)
        for lane in range(count):
            for i in range(candidates.shape[1]):
                lanes[0, measure[measure[_STATE] + i] + lane] = candidates[first + lane, i]
        _advance(measure, lanes, weights, expected, expected)
        for lane in range(count):
            out[first + lane] = lanes[0, measure[measure[_TAPED]] + lane]
