"""From a graph to code for the machine: fusing, folding, scheduling and register allocation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbkn.common import limits
from pbkn.common.packing import Floats
from pbkn.compiler import machine, passes
from pbkn.compiler.graph import Graph, Node, without_garbage_collection
from pbkn.compiler.lanes import LANES, SPACING
from pbkn.compiler.listing import KINDS, Code, Listing, Shapes

_NAMES = (*machine.OPERATIONS, "pick", "const", "input")
_OPS = np.array([_NAMES.index("copy" if kind == "detach" else kind) for kind in KINDS], np.int32)


@dataclass(frozen=True)
class Program:
    """Code, and where in the registers its values lie. Inputs that it lacks share register 0."""

    code: Code
    size: int
    constants: dict[int, float]
    inputs: dict[int, int]  # by node
    outputs: Code
    late: int = 0  # where the code begins that depends on the late inputs

    def places(self, nodes: Iterable[int]) -> Code:
        return np.array([self.inputs.get(node, 0) for node in nodes], dtype=np.int32)

    def registers(self, blocks: int, spare: int = 0) -> Floats:
        """Registers (block, register, lane) with the constants in place, aligned to 64 bytes."""
        count = blocks * (self.size + spare) * LANES
        limits.check_memory("The ensemble", count, "Take fewer members.")
        memory = np.zeros(count + 8)
        start = -memory.ctypes.data % 64 // 8
        registers = memory[start : start - 8].reshape(blocks, -1, LANES)
        places = np.array(list(self.constants), dtype=np.int64) // LANES
        registers[:, places] = np.array(list(self.constants.values()))[:, None]
        return registers


class Assembler:
    """Makes programs of one listing. All have its constants and inputs in the same registers.

    Products are fused here, once, so that all of them round alike.
    """

    def __init__(self, listing: Listing, shapes: Shapes) -> None:
        self.listing = listing
        zero = len(listing.kinds)  # the constants 0, 1 and NaN are added at the end
        ops = self._ops = np.append(_OPS[listing.kinds], np.full(3, passes.CONST, np.int32))
        counts = np.append(listing.counts, [0] * 3)
        details = np.append(listing.details, [0, 1, np.nan])
        is_layer = (ops == machine.DENSE) | (ops == machine.OUTER)
        room = np.where(is_layer | (ops >= passes.PICK), counts, 3)
        self._first = np.append(0, room.cumsum()).astype(np.int32)
        self._operands = np.full(self._first[-1], zero, np.int32)
        shift = np.repeat(self._first[:-1] - (counts.cumsum() - counts), counts)
        self._operands[shift + np.arange(len(shift))] = listing.operands
        self._fuse()

        self._values = np.where(ops == passes.CONST, details, np.nan)
        self._details = np.where(is_layer | (ops == passes.PICK), details, 0).astype(np.int32)
        self._same = np.arange(len(ops), dtype=np.int32)
        is_zero = (details == 0) & ~np.signbit(details)
        for node, is_it in enumerate((is_zero, details == 1, np.isnan(details)), start=zero):
            self._same[(ops == passes.CONST) & is_it] = node
        starts = np.cumsum([0, *(rows * columns for rows, columns in shapes)])
        layers = [
            [start, columns, columns, 1, start, rows, 1, columns]  # as it is, and transposed
            for start, (rows, columns) in zip(starts, shapes, strict=False)
        ]
        self._layers = np.array(layers, np.int32).reshape(-1, 4)
        is_fixed = ops >= passes.CONST
        self._register = (SPACING * LANES * is_fixed.cumsum() * is_fixed).astype(np.int32)
        self._fixed = SPACING * (int(is_fixed.sum()) + 1)
        constants, inputs = ((ops == op).nonzero()[0] for op in (passes.CONST, passes.INPUT))
        self._constants = {int(self._register[node]): float(details[node]) for node in constants}
        self._inputs = dict(zip(inputs.tolist(), self._register[inputs].tolist(), strict=True))

    def _fuse(self) -> None:
        """Merge each product that is used once into the sum or difference that uses it."""
        ops, first, operands = self._ops, self._first, self._operands
        read = np.concatenate([operands, *self.listing.outputs.values()])
        is_single = (ops == machine.MUL) & (np.bincount(read, minlength=len(ops)) == 1)
        for op, side in ((machine.ADD, 1), (machine.ADD, 0), (machine.SUB, 1)):
            (nodes,) = (ops == op).nonzero()
            at = first[nodes := nodes[is_single[operands[first[nodes] + side]]]]
            product, operands[at + 2] = first[operands[at + side]], operands[at + 1 - side]
            operands[at], operands[at + 1] = operands[product], operands[product + 1]
            ops[nodes] = machine.FMA if op == machine.ADD else machine.FMS

    def program(
        self,
        outputs: Code,
        known: Mapping[int, float] | None = None,
        numbers: Sequence[int] = (),
        late: Sequence[int] = (),
    ) -> Program:
        """A program for `outputs`, where some inputs are `known` to be 0, 1 or NaN.

        `numbers` are inputs that are not NaN. What depends on the `late` inputs comes last, and
        can be run again by itself.
        """
        ops = self._ops.copy()
        first = self._first
        operands = self._operands.copy()
        count = len(self._ops)
        is_number, is_late = np.zeros((2, count), bool)
        if known or len(late):
            same = self._same.copy()
            is_number[list(numbers)] = is_late[list(late)] = True
            for node, value in (known or {}).items():
                same[node] = count - (3 if value == 0 else 2 if value == 1 else 1)
            passes.fold(ops, first, operands, self._values.copy(), is_number, is_late, same)
            outputs = same[outputs]
        uses, height, links, terms = np.zeros((4, count), np.int32)
        uses[outputs] = 1
        passes.count_uses(ops, first, operands, is_late, uses, height, links, terms)

        # Like operations that do not depend on each other form a group, as late as it can be:
        # a value that is made just before its use is still in the cache.
        (order,) = ((uses > 0) & (ops < passes.PICK) & (terms >= 0)).nonzero()
        order = order[np.lexsort((terms[order], ops[order], -height[order]))].astype(np.int32)
        register, free = self._register.copy(), np.zeros(count + 2, np.int32)
        free[0] = self._fixed
        parts = []
        nodes = ops, first, operands, self._details, self._layers
        for own in (order[~is_late[order]], order[is_late[order]]):
            code = np.empty(7 * count + 2 * len(operands), np.int32)
            length = passes.emit(own, *nodes, links, terms, uses, register, free, code)
            parts.append(code[:length])
        code, size = np.concatenate(parts), int(free[0])
        return Program(code, size, self._constants, self._inputs, register[outputs], len(parts[0]))


@without_garbage_collection()
def assemble(
    traced: Graph,
    outputs: Sequence[int],
    updates: dict[int, int],
    matrix_shapes: Shapes,
    effects: Sequence[int] = (),
) -> Program:
    """A program that computes `outputs`, runs `effects`, and overwrites the inputs in `updates`."""
    graph, place = traced.pruned([*outputs, *updates, *updates.values(), *effects])
    carried = {place[node] for node in updates}

    def settled(node: int) -> int:
        """The node; or a copy of it, if its register is about to be overwritten."""
        return graph.intern(Node("copy", (place[node],))) if place[node] in carried else place[node]

    moves = {place[old]: settled(new) for old, new in updates.items() if place[old] != place[new]}
    wanted = [*map(settled, outputs), *moves.values(), *(place[node] for node in effects)]
    listing = Listing.whole(graph, {}, {"wanted": wanted})
    program = Assembler(listing, matrix_shapes).program(listing.outputs["wanted"])
    copies = np.zeros((len(moves), 4), np.int32)
    copies[:, 0] = program.places(moves)
    copies[:, 1] = program.outputs[len(outputs) :][: len(moves)]
    heading = [machine.COPY, copies.size]
    code = np.concatenate([program.code, heading, copies.ravel()], dtype=np.int32)
    given = [node for node in place if traced.nodes[node].op == "input"]
    inputs = {node: program.inputs[place[node]] for node in given}
    return replace(program, code=code, inputs=inputs, outputs=program.outputs[: len(outputs)])
