"""From a graph to code for the machine: fusing, scheduling and register allocation."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pbkn.compiler.graph import Graph, Node, without_garbage_collection
from pbkn.compiler.lanes import LANES
from pbkn.compiler.machine import OPERATIONS, Code, Floats

_NO_INSTRUCTION = ("const", "input", "pick")


@dataclass(frozen=True)
class Program:
    """Code, and where in the registers its values lie. Inputs that it ignores share a register."""

    code: Code
    size: int
    constants: dict[int, float]
    inputs: dict[int, int]  # by node of the traced graph
    outputs: Code

    def places(self, nodes: Iterable[int]) -> Code:
        return np.array([self.inputs.get(node, 0) for node in nodes], dtype=np.int32)

    def registers(self, blocks: int, spare: int = 0) -> Floats:
        """Registers (block, register, lane) with the constants in place, aligned to 64 bytes."""
        memory = np.zeros(blocks * (self.size + spare) * LANES + 8)
        start = -memory.ctypes.data % 64 // 8
        registers = memory[start : start - 8].reshape(blocks, -1, LANES)
        places = np.array(list(self.constants), dtype=np.int64) // LANES
        registers[:, places] = np.array(list(self.constants.values()))[:, None]
        return registers


@without_garbage_collection()
def assemble(
    traced: Graph,
    outputs: Sequence[int],
    updates: dict[int, int],
    matrix_shapes: Sequence[tuple[int, ...]],
    effects: Sequence[int] = (),
    given: Container[int] = (),
) -> Program:
    """A program that computes `outputs`, runs `effects`, and overwrites the inputs in `updates`.

    It takes the nodes that are `given` as inputs.
    """
    graph, place = traced.pruned([*outputs, *updates, *updates.values(), *effects], given)
    carried = {place[node] for node in updates}

    def settled(node: int) -> int:
        """The node; or a copy of it, if its register is about to be overwritten."""
        return graph.intern(Node("copy", (place[node],))) if place[node] in carried else place[node]

    results = [settled(node) for node in outputs]
    moves = {place[old]: settled(new) for old, new in updates.items() if place[old] != place[new]}
    kept = {*results, *moves.values(), *carried, *(place[node] for node in effects)}
    _fuse(graph, kept)
    needed = graph.needed_for(kept)
    groups = schedule(graph, needed)
    register, size = _allocate(graph, needed, groups, kept)

    starts = np.cumsum([0, *(rows * columns for rows, columns in matrix_shapes)])
    code: list[int] = []
    for op, group in groups:
        body: list[int] = []
        for index in group:
            _, args, detail = graph.nodes[index]
            operands = [register[arg] for arg in args]
            if op in ("dense", "outer"):
                matrix, transposed, rows = detail
                if op == "dense":
                    operands += [register.get(pick, 0) for pick in _picks(graph, index)]
                strides = (matrix_shapes[matrix][1], 1)[:: -1 if transposed else 1]
                body += [starts[matrix], rows, len(operands) - rows, *strides, *operands]
            else:
                body += [register[index], *operands, 0, 0][:4]
        code += [OPERATIONS.index(op), len(body), *body]
    code += [OPERATIONS.index("copy"), 4 * len(moves)]
    for old, new in moves.items():
        code += [register[old], register[new], 0, 0]

    is_input = (node for node in place if traced.nodes[node].op == "input" or node in given)
    return Program(
        code=np.array(code, dtype=np.int32),
        size=size,
        constants={register[i]: value for i, value in graph.constants.items() if i in register},
        inputs={node: register[place[node]] for node in is_input if place[node] in register},
        outputs=np.array([register[node] for node in results], dtype=np.int32),
    )


def _picks(graph: Graph, index: int) -> list[int]:
    return [graph.intern(Node("pick", (index,), row)) for row in range(graph.nodes[index][2][2])]


def _fuse(graph: Graph, kept: set[int]) -> None:
    """Merge each product that is used once into the sum or difference that uses it."""
    uses = Counter(arg for node in graph.nodes for arg in node.args)
    for index, (op, args, _) in enumerate(graph.nodes):
        for side in {"add": (1, 0), "sub": (1,)}.get(op, ()):
            product = graph.nodes[args[side]]
            if product.op == "mul" and uses[args[side]] == 1 and args[side] not in kept:
                fused = "fma" if op == "add" else "fms"
                graph.nodes[index] = Node(fused, (*product.args, args[1 - side]))
                break


def schedule(graph: Graph, needed: Sequence[int]) -> list[tuple[str, list[int]]]:
    """Groups of like operations that do not depend on each other, each as late as it can be.

    Late, because a value that is made just before its use is still in the cache.
    """
    height = dict.fromkeys(needed, 0)
    groups = defaultdict(list)
    for index in reversed(needed):
        op, args, _ = graph.nodes[index]
        for arg in args:
            height[arg] = max(height[arg], height[index] + (op != "pick"))
        if op not in _NO_INSTRUCTION:
            alone = index if op in ("dense", "outer") else 0
            groups[-height[index], op, alone].append(index)
    return [(key[1], groups[key][::-1]) for key in sorted(groups)]


def _allocate(
    graph: Graph, needed: Sequence[int], groups: list[tuple[str, list[int]]], kept: set[int]
) -> tuple[dict[int, int], int]:
    """Each value's offset in the registers, and their number. Register 0 takes what is unused."""
    fixed = [index for index in needed if graph.nodes[index].op in ("const", "input")]
    register = {index: LANES * number for number, index in enumerate(fixed, start=1)}
    size, free, lasting, wanted = len(fixed) + 1, list[int](), {*fixed, *kept}, set(needed)
    uses = Counter(arg for index in needed for arg in graph.nodes[index].args)
    for op, group in groups:
        for index in group:
            for made in _picks(graph, index) if op == "dense" else [index]:
                if made in wanted:
                    register[made], size = (free.pop(), size) if free else (LANES * size, size + 1)
            for arg in graph.nodes[index].args:
                uses[arg] -= 1
                if not uses[arg] and arg not in lasting:
                    free.append(register[arg])
    return register, size
