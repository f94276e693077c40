"""The kernel that runs any program. It is compiled once and cached on disk, whatever the model.

Code is a list of groups: an operation, a length, then its instructions. An instruction is
four offsets into the registers: the result and three operands. Grouping keeps dispatch cheap.
Sums of products begin with their number of terms; each then has its result, its first value and
the terms' factors. A layer is a group by itself: where its rows begin, and then an offset into the
weights and a register for each column and each row.

Registers come in blocks of `LANES`. A block has `WIDTH` sets of dense weights, side by side, and
lane i uses set i % WIDTH. So the lanes of one block can belong to different folds.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from pbkn.common.packing import Floats
from pbkn.compiler import lanes
from pbkn.compiler.jit import OPTIONS, kernel
from pbkn.compiler.lanes import LANES, at, fma, if_equal, if_less, load, load_columns, store
from pbkn.compiler.listing import Code

OPERATIONS = (
    *("fma", "fms", "mul", "add", "sub", "div", "select", "less", "equal", "copy", "sqrt", "floor"),
    *("exp", "log", "sigmoid", "tanh", "sin", "cos", "atan2", "fmod", "dense", "outer", "total"),
)
FMA, FMS, MUL, ADD, SUB, DIV, SELECT, LESS, EQUAL, COPY, SQRT, FLOOR = range(12)
EXP, LOG, SIGMOID, TANH, SIN, COS, ATAN2, FMOD, DENSE, OUTER, TOTAL = range(12, len(OPERATIONS))


def _group(formula: Callable[..., Any]) -> Any:
    """The loop over one group's instructions. LLVM drops the loads that `formula` ignores."""
    compute = njit(forceinline=True)(formula)

    def loop(code: Code, start: int, end: int, registers: Floats) -> None:
        for i in range(start, end, 4):
            a = load(registers, at(code, i + 1))
            b = load(registers, at(code, i + 2))
            c = load(registers, at(code, i + 3))
            store(registers, at(code, i), compute(a, b, c))

    return njit(forceinline=True, **OPTIONS)(loop)


def _chains(formula: Callable[..., Any]) -> Any:
    """The loop over sums of products. A sum stays in the processor until it is complete."""
    compute = njit(forceinline=True)(formula)

    def loop(code: Code, start: int, end: int, registers: Floats) -> None:
        length = 2 + 2 * at(code, start)
        i = start + 1
        while i < end:
            total = load(registers, at(code, i + 1))
            for j in range(i + 2, i + length, 2):
                a, b = load(registers, at(code, j)), load(registers, at(code, j + 1))
                total = compute(a, b, total)
            store(registers, at(code, i), total)
            i += length

    return njit(forceinline=True, **OPTIONS)(loop)


_fma = _chains(lambda a, b, c: fma(a, b, c))
_fms = _chains(lambda a, b, c: lanes.fms(a, b, c))
_mul = _group(lambda a, b, c: a * b)
_add = _group(lambda a, b, c: a + b)
_sub = _group(lambda a, b, c: a - b)
_div = _group(lambda a, b, c: a / b)
_select = _group(lambda a, b, c: if_equal(a, 0.0, c, b))
_less = _group(lambda a, b, c: if_less(a, b, 1.0, 0.0))
_equal = _group(lambda a, b, c: if_equal(a, b, 1.0, 0.0))
_copy = _group(lambda a, b, c: a)
_sqrt = _group(lambda a, b, c: lanes.sqrt(a))
_floor = _group(lambda a, b, c: lanes.floor(a))
_exp = _group(lambda a, b, c: lanes.exp(a))
_log = _group(lambda a, b, c: lanes.log(a))
_sigmoid = _group(lambda a, b, c: lanes.sigmoid(a))
_tanh = _group(lambda a, b, c: lanes.tanh(a))


@kernel
def _lane_by_lane(op: int, code: Code, start: int, end: int, registers: Floats) -> None:
    for i in range(start, end, 4):
        x = load(registers, at(code, i + 1))
        if op <= COS and lanes.dot(x, x) < 1e12:
            store(registers, at(code, i), lanes.sine(x, 1.0 * (op == COS)))
            continue
        for lane in range(LANES):
            a, b = at(registers, code[i + 1] + lane), at(registers, code[i + 2] + lane)
            if op <= COS:
                value = math.sin(a) if op == SIN else math.cos(a)
            else:
                value = math.atan2(a, b) if op == ATAN2 else np.fmod(a, b)
            registers[code[i] + lane] = value


@kernel
def _dense(code: Code, start: int, end: int, registers: Floats, weights: Floats) -> None:
    """As many rows at a time as the processor can keep, so that each operand is loaded once."""
    rows = start + at(code, start)
    for row in range(rows, end, 8 if lanes.IS_WIDE else 4):
        i, j, k = min(row + 2, end - 2), min(row + 4, end - 2), min(row + 6, end - 2)
        offsets = at(code, row), at(code, i), at(code, j), at(code, k)
        a = b = c = d = lanes.splat(0.0)
        for column in range(start + 1, rows, 2):
            entry, x = at(code, column), load(registers, at(code, column + 1))
            a = fma(load_columns(weights, offsets[0] + entry), x, a)
            b = fma(load_columns(weights, offsets[1] + entry), x, b)
            if lanes.IS_WIDE:
                c = fma(load_columns(weights, offsets[2] + entry), x, c)
                d = fma(load_columns(weights, offsets[3] + entry), x, d)
        store(registers, at(code, row + 1), a)
        store(registers, at(code, i + 1), b)
        if lanes.IS_WIDE:
            store(registers, at(code, j + 1), c)
            store(registers, at(code, k + 1), d)


@kernel
def _outer(code: Code, start: int, end: int, registers: Floats, sums: Floats) -> None:
    rows = start + at(code, start)
    for row in range(rows, end, 2):
        own, g = at(code, row), load(registers, at(code, row + 1))
        for column in range(start + 1, rows, 2):
            x = load(registers, at(code, column + 1))
            lanes.add_product(sums, own + at(code, column), g, x)


@kernel
def execute(code: Code, end: int, registers: Floats, weights: Floats, sums: Floats) -> int:
    """Run one block from `end` on, up to the next group of totals, and give that group's place.

    `sums` gathers the gradients of `weights`.
    """
    while end < len(code):
        op, start = at(code, end), end + 2
        end = start + at(code, end + 1)
        if op == FMA:
            _fma(code, start, end, registers)
        elif op == FMS:
            _fms(code, start, end, registers)
        elif op == MUL:
            _mul(code, start, end, registers)
        elif op == ADD:
            _add(code, start, end, registers)
        elif op == SUB:
            _sub(code, start, end, registers)
        elif op == DIV:
            _div(code, start, end, registers)
        elif op == SELECT:
            _select(code, start, end, registers)
        elif op == LESS:
            _less(code, start, end, registers)
        elif op == EQUAL:
            _equal(code, start, end, registers)
        elif op == COPY:
            _copy(code, start, end, registers)
        elif op == SQRT:
            _sqrt(code, start, end, registers)
        elif op == FLOOR:
            _floor(code, start, end, registers)
        elif op == EXP:
            _exp(code, start, end, registers)
        elif op == LOG:
            _log(code, start, end, registers)
        elif op == SIGMOID:
            _sigmoid(code, start, end, registers)
        elif op == TANH:
            _tanh(code, start, end, registers)
        elif op == DENSE:
            _dense(code, start, end, registers, weights)
        elif op == OUTER:
            _outer(code, start, end, registers, sums)
        elif op == TOTAL:
            return start - 2
        else:
            _lane_by_lane(op, code, start, end, registers)
    return end


@kernel
def execute_together(code: Code, blocks: Floats, weights: Floats, by_part: bool) -> None:
    """Run a program on all blocks. They meet at its totals, which sum over all of their lanes.

    With `by_part`, each part of `WIDTH` lanes has totals of its own.
    """
    start = 0
    while start < len(code):
        stop = start
        for block in range(len(blocks)):
            stop = execute(code, start, blocks[block], weights[block], weights[block])
        if stop == len(code):
            return
        start = stop + 2 + at(code, stop + 1)
        for i in range(stop + 2, start, 4):
            values = load(blocks, at(code, i + 1))
            for block in range(1, len(blocks)):
                values = values + load(blocks[block], at(code, i + 1))
            total = lanes.within_parts(values) if by_part else lanes.splat(lanes.dot(values, 1.0))
            for block in range(len(blocks)):
                store(blocks[block], at(code, i), total)


@kernel
def scan(
    code: Code,
    registers: Floats,
    weights: Floats,
    sums: Floats,
    reads: Code,
    writes: Code,
    tape: Floats,
    backwards: bool,
) -> None:
    """Run a program at each step of `tape` (step, column, lane).

    `reads` and `writes` are pairs of a column and a register.
    """
    steps, columns, _ = tape.shape
    for count in range(steps):
        first = (steps - 1 - count if backwards else count) * columns
        for i in range(len(reads)):
            store(registers, reads[i, 1], load(tape, (first + reads[i, 0]) * LANES))
        execute(code, 0, registers, weights, sums)
        for i in range(len(writes)):
            store(tape, (first + writes[i, 0]) * LANES, load(registers, writes[i, 1]))
