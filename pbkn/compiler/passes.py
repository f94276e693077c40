"""The assembler's passes over a graph. They are kernels, quick enough to run between two rows.

Node i has the operands ``operands[first[i] : first[i + 1]]``. All but a layer have three, of which
the unused ones are zero. The last three nodes are the constants 0, 1 and NaN.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pbkn.common.packing import Floats
from pbkn.compiler import machine as m
from pbkn.compiler.jit import kernel
from pbkn.compiler.lanes import LANES, SPACING, WIDTH
from pbkn.compiler.listing import Code

MOST_TERMS = 12  # of a sum; longer ones would fall into too many groups
Flags = NDArray[np.bool_]
PICK, CONST, INPUT = range(len(m.OPERATIONS), len(m.OPERATIONS) + 3)  # these have no instruction


@kernel
def _exact(op: int, a: float, b: float) -> float:
    """The result of constants, where it is sure to have the machine's last digit; or NaN."""
    if op == m.ADD or op == m.SUB or op == m.MUL or op == m.DIV:
        return a + b if op == m.ADD else a - b if op == m.SUB else a * b if op == m.MUL else a / b
    if op == m.LESS or op == m.EQUAL:
        return 1.0 if (a < b if op == m.LESS else a == b) else 0.0
    if op == m.SQRT or op == m.FLOOR:
        return math.sqrt(a) if op == m.SQRT else np.floor(a)
    if a == 0 and (op == m.EXP or op == m.COS):
        return 1.0
    if a == 0 and (op == m.TANH or op == m.SIN or op == m.TOTAL):
        return 0.0
    return 0.0 if a == 1 and op == m.LOG else math.nan


@kernel
def fold(
    ops: Code,
    first: Code,
    operands: Code,
    values: Floats,
    is_number: Flags,
    late: Flags,
    same: Code,
) -> None:
    """Simplify in place. No finite result changes, not even in its last digit.

    `values` is NaN where it is not known. `same` names a node that stands for each, and is filled
    in for the inputs. `is_number` flags inputs that are not NaN. `late` spreads from some inputs.
    """
    zero, one, nan = len(ops) - 3, len(ops) - 2, len(ops) - 1
    for i in range(zero):
        for j in range(first[i], first[i + 1]):
            operands[j] = same[operands[j]]
            late[i] |= late[operands[j]]
        op, at = ops[i], first[i]
        if op == m.DENSE or op >= PICK:
            continue
        a, b, c = operands[at], operands[at + 1], operands[at + 2]
        if op == m.SELECT:
            if b == c or a == nan or not math.isnan(values[a]):
                same[i] = c if values[a] == 0 else b
            continue
        if a == nan or b == nan or c == nan:
            same[i] = zero if op == m.LESS or op == m.EQUAL else nan
            continue
        if op == m.FMA or op == m.FMS:
            if a == zero or b == zero:
                same[i] = c
                continue
            if a == one or b == one:
                op, a, b, c = m.ADD if op == m.FMA else m.SUB, c, b if a == one else a, zero
            elif op == m.FMA and c == zero:
                op = m.MUL
            ops[i], operands[at], operands[at + 1], operands[at + 2] = op, a, b, c
        if not (math.isnan(values[a]) or math.isnan(values[b])):
            values[i] = _exact(op, values[a], values[b])
            same[i] = zero if values[i] == 0 else one if values[i] == 1 else i
        elif (op == m.MUL and b == zero) or ((op == m.MUL or op == m.DIV) and a == zero):
            same[i] = zero
        elif (op == m.MUL and a == one) or (op == m.ADD and a == zero):
            same[i] = b
        elif b == (one if op == m.MUL or op == m.DIV else zero) and m.MUL <= op <= m.DIV:
            same[i] = a
        elif op == m.EQUAL and a == b and is_number[a]:
            same[i] = one


@kernel
def count_uses(
    ops: Code,
    first: Code,
    operands: Code,
    late: Flags,
    uses: Code,
    height: Code,
    links: Code,
    terms: Code,
) -> None:
    """Go on from the outputs' `uses`. A node's height is the longest way from it to an output.

    A sum of products takes in the sums that only it reads. `terms` counts them, and is −1 for one
    that is taken in. `links` leads from such a one to the whole sum; and from a layer through its
    picks. A value that the late code reads is given one use too many, so that it keeps its register
    while that code is run again.
    """
    for i in range(len(ops) - 1, -1, -1):
        if not uses[i]:
            continue
        op, whole = ops[i], links[i]
        if op == PICK:
            links[i], links[operands[first[i]]] = links[operands[first[i]]], i
        elif op <= m.MUL:
            fits = op == ops[whole] or (op == m.MUL and ops[whole] == m.FMA)
            if whole and fits and uses[i] == 1 and terms[whole] < MOST_TERMS:
                terms[i], height[i] = -1, height[whole]
                terms[whole] += 1
            elif op != m.MUL:
                terms[i], whole = 1, i
            if op != m.MUL and ops[operands[first[i] + 2]] <= m.MUL:
                links[operands[first[i] + 2]] = whole
        for j in range(first[i], first[i + 1]):
            own = operands[j]
            uses[own] += 1 + (late[i] and not late[own])
            height[own] = max(height[own], height[i] + (op != PICK))


@kernel
def _read(node: int, ops: Code, uses: Code, register: Code, free: Code) -> int:
    """The node's register, which is free after its last use."""
    uses[node] -= 1
    if uses[node] == 0 and ops[node] < CONST:
        free[2 + free[1]] = register[node]
        free[1] += 1
    return register[node]


@kernel
def _taken(free: Code) -> int:
    """A register. `free` holds how many there are, how many are free, and those."""
    if free[1] == 0:
        free[0] += SPACING
        return LANES * (free[0] - SPACING)
    free[1] -= 1
    return free[2 + free[1]]


@kernel
def emit(
    order: Code,
    ops: Code,
    first: Code,
    operands: Code,
    details: Code,
    layers: Code,
    links: Code,
    terms: Code,
    uses: Code,
    register: Code,
    free: Code,
    code: Code,
) -> int:
    """Write the nodes in `order` as code, give them registers, and return the code's length.

    `layers` has each matrix's start, its number of columns, and its two strides.
    """
    end = group = length = 0
    for i in order:
        op, at, is_layer = ops[i], first[i], ops[i] == m.DENSE or ops[i] == m.OUTER
        if end == 0 or op != code[group] or is_layer or terms[i] != length:
            group, length, code[end], code[end + 2] = end, terms[i], op, terms[i]
            end += 2 + (length > 0)
        if is_layer:
            start, columns, row_stride, column_stride = layers[details[i]]
            head, end = end, end + 1
            for k in range(first[i + 1] - at):
                if operands[at + k] != len(ops) - 3:  # a zero adds nothing
                    row = start + (k - columns) * row_stride
                    code[end] = WIDTH * (k * column_stride if k < columns else row)
                    code[end + 1], end = register[operands[at + k]], end + 2
                if k < columns:
                    code[head] = end - head
            pick = links[i]
            while pick:
                register[pick] = _taken(free)
                code[end] = WIDTH * (start + details[pick] * row_stride)
                code[end + 1] = register[pick]
                end, pick = end + 2, links[pick]
            for j in range(at, first[i + 1]):
                _read(operands[j], ops, uses, register, free)
        else:
            node = i
            for k in range(length, 0, -1):  # a sum's terms, from the last to the first
                for j in range(2):
                    factor = operands[first[node] + j]
                    code[end + 2 * k + j] = _read(factor, ops, uses, register, free)
                node = operands[first[node] + 2]
            for j in range(1 if length else 3):
                own = node if length else operands[at + j]
                code[end + 1 + j] = _read(own, ops, uses, register, free)
            register[i] = code[end] = _taken(free)
            end += 2 + 2 * length if length else 4
        code[group + 1] = end - group - 2
    return end
