"""The loops that run a program on an ensemble. Each lane is one member.

A program is handed over as one array, because each argument of a call from Python costs 0.1 µs.
That `plan` starts with where its parts begin: lists of registers, and then the code. A track's
state (block, entry, lane) lies outside of the registers, which all tracks and programs share.
"""

import math

import numpy as np

from pbkn.common.packing import Floats, Integers
from pbkn.compiler.jit import kernel
from pbkn.compiler.lanes import LANES, WIDTH, at, load, load_columns, store, store_part
from pbkn.compiler.listing import Code
from pbkn.compiler.machine import execute_together
from pbkn.compiler.program import Program

_ROW, _STATE, _LATER, _OUTPUTS, _CARRIED, _CODE, _LATE, _END, _CHECKED, _HEADER = range(10)


def plan_of(program: Program, inputs: list[Code], outputs: int, checked: int) -> Code:
    """`inputs` are the registers of the row, the state, and what later rows say in a smoother.

    The program's first `outputs` are the same in all lanes, and the first `checked` must be finite.
    The rest is carried on to the next row.
    """
    results = np.split(program.outputs, [outputs])
    parts = [*inputs, *results, *np.split(program.code, [program.late])]
    starts = _HEADER + np.cumsum([0, *map(len, parts)])
    return np.concatenate([starts, [checked], *parts]).astype(np.int32)


@kernel
def _load(plan: Code, part: int, blocks: Floats, values: Floats) -> None:
    for block in range(len(blocks)):
        registers, own = blocks[block], values[block]
        for i in range(plan[part + 1] - plan[part]):
            store(registers, at(plan, plan[part] + i), load(own, i * LANES))


@kernel
def _carry(plan: Code, blocks: Floats, values: Floats) -> None:
    for block in range(len(blocks)):
        registers, own = blocks[block], values[block]
        for i in range(plan[_CODE] - plan[_CARRIED]):
            store(own, i * LANES, load(registers, at(plan, plan[_CARRIED] + i)))


@kernel
def _advance(
    plan: Code, blocks: Floats, weights: Floats, state: Floats, row: Floats, out: Floats
) -> None:
    _load(plan, np.int64(_STATE), blocks, state)
    for block in range(len(blocks)):
        for i in range(plan[_STATE] - plan[_ROW]):
            store(blocks[block], plan[plan[_ROW] + i], row[i])
    execute_together(plan[plan[_CODE] : plan[_END]], blocks, weights, np.bool_(False))
    for i in range(plan[_CARRIED] - plan[_OUTPUTS]):
        out[i] = at(blocks, at(plan, plan[_OUTPUTS] + i))


@kernel
def step(
    plan: Code, blocks: Floats, weights: Floats, state: Floats, row: Floats, out: Floats
) -> bool:
    """The state moves on only if the result is finite."""
    _advance(plan, blocks, weights, state, row, out)
    for i in range(plan[_CHECKED]):
        if not math.isfinite(out[i]):
            return False
    _carry(plan, blocks, state)
    return True


@kernel
def run(
    plans: Code,
    blocks: Floats,
    weights: Floats,
    scratch: Floats,
    states: Floats,
    offsets: Integers,
    rows: Floats,
    blind: Floats,
    which: Integers,
    slots: Integers,
    targets: Integers,
    out: Floats,
) -> None:
    """Filter some tracks; or with `targets`, forecast.

    `which` has the plan of each row, and then that of each blind row.
    """
    state, ahead = scratch[0], scratch[1]
    for track in range(len(states)):
        for block in range(len(blocks)):
            for i in range(states.shape[1]):
                store(state[block], i * LANES, states[track, i])
        for row in range(offsets[track], offsets[track + 1]):
            plan, own = plans[which[row]], out[-1 if len(targets) else slots[row]]
            _advance(plan, blocks, weights, state, rows[row], own)
            _carry(plan, blocks, state)
            for later in range(row + 1, targets[row] + 1 if len(targets) else 0):
                _carry(plan, blocks, ahead)
                plan, own = plans[which[len(rows) + later]], out[slots[targets[row]]]
                _advance(plan, blocks, weights, ahead, blind[later], own)


@kernel
def sweep(
    plans: Code,
    which: Integers,
    blocks: Floats,
    weights: Floats,
    states: Floats,
    offsets: Integers,
    rows: Floats,
    places: Integers,
    out: Floats,
) -> None:
    """Filter some tracks on one block, in their `states` (track, entry, lane).

    Each lane's outputs go to ``out[places[row]]``, where those are not −1.
    """
    for track in range(len(states)):
        state = states[track : track + 1]
        for row in range(offsets[track], offsets[track + 1]):
            plan = plans[which[row]]
            _load(plan, np.int64(_STATE), blocks, state)
            for i in range(plan[_STATE] - plan[_ROW]):
                store(blocks[0], plan[plan[_ROW] + i], rows[row, i])
            execute_together(plan[plan[_CODE] : plan[_END]], blocks, weights, np.bool_(False))
            for i in range(places.shape[1]):
                if places[row, i] >= 0:
                    store(out, places[row, i] * LANES, load(blocks, at(plan, plan[_OUTPUTS] + i)))
            _carry(plan, blocks, state)


@kernel
def record(
    plans: Code, which: Integers, blocks: Floats, weights: Floats, rows: Floats, tape: Floats
) -> None:
    """From the state in ``tape[0]``, write the state after each row."""
    for row in range(len(rows)):
        _advance(plans[which[row]], blocks, weights, tape[row], rows[row], rows[row])
        _carry(plans[which[row]], blocks, tape[row + 1])


@kernel
def replay(
    plans: Code,
    which: Integers,
    blocks: Floats,
    weights: Floats,
    rows: Floats,
    tape: Floats,
    later: Floats,
    slots: Integers,
    out: Floats,
) -> None:
    """Go back through a tape."""
    for row in range(len(rows) - 1, -1, -1):
        plan = plans[which[row]]
        _load(plan, np.int64(_LATER), blocks, later)
        _advance(plan, blocks, weights, tape[row], rows[row], out[slots[row]])
        _carry(plan, blocks, later)


@kernel
def side_by_side(
    plan: Code,
    blocks: Floats,
    weights: Floats,
    states: Floats,
    slots: Integers,
    tracks: Integers,
    rows: Floats,
    tails: Floats,
    into: Floats,
    out: Floats,
) -> None:
    """One row for each of the `tracks`, whose state is ``states[slots[track]]``.

    A state (block, entry, lane) may span all lanes, or one part of them: then several tracks run
    at once. The program's late code runs for each of `tails`, which stand for a row's last values.
    `out` is (track, tail, value).
    """
    span, width = states.shape[3], rows.shape[1]
    seats, kept = LANES // span, width - tails.shape[1]
    for first in range(0, len(tracks), seats):
        count = min(seats, len(tracks) - first)
        for lane in range(0, LANES, WIDTH):  # seats that are left over repeat the last track
            track = tracks[first + min(lane // span, count - 1)]
            for block in range(len(blocks)):
                registers, own = blocks[block], states[slots[track], block]
                for i in range(plan[_LATER] - plan[_STATE]):
                    value = load_columns(own, i * span + lane % span)
                    store_part(registers, at(plan, plan[_STATE] + i) + lane, value)
                for i in range(width):
                    store_part(registers, at(plan, plan[_ROW] + i) + lane, rows[track, i])
        execute_together(plan[plan[_CODE] : plan[_LATE]], blocks, weights, seats > 1)
        for tail in range(len(tails)):
            for block in range(len(blocks)):
                for i in range(kept, width):
                    store(blocks[block], at(plan, plan[_ROW] + i), tails[tail, i - kept])
            execute_together(plan[plan[_LATE] : plan[_END]], blocks, weights, seats > 1)
            for seat in range(count):
                found = out[tracks[first + seat], tail]
                for i in range(plan[_CARRIED] - plan[_OUTPUTS]):
                    found[i] = at(blocks, at(plan, plan[_OUTPUTS] + i) + seat * span)
        for lane in range(0, count * span if plan[_CODE] > plan[_CARRIED] else 0, WIDTH):
            for block in range(len(blocks)):
                registers, own = blocks[block], into[tracks[first + lane // span], block]
                for i in range(plan[_CODE] - plan[_CARRIED]):
                    value = load_columns(registers, at(plan, plan[_CARRIED] + i) + lane)
                    store_part(own, i * span + lane % span, value)


@kernel
def each(plan: Code, blocks: Floats, given: Floats, out: Floats) -> None:
    """A function without members, on one block: each lane takes a row of `given`."""
    for first in range(0, len(given), LANES):
        count = min(LANES, len(given) - first)
        for lane in range(count):
            for i in range(given.shape[1]):
                blocks[0, at(plan, plan[_ROW] + i) + lane] = given[first + lane, i]
        execute_together(plan[plan[_CODE] : plan[_END]], blocks, blocks, np.bool_(False))
        for lane in range(count):
            for i in range(out.shape[1]):
                out[first + lane, i] = at(blocks, at(plan, plan[_OUTPUTS] + i) + lane)
