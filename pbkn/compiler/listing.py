"""A finished function as flat arrays: what is assembled, and what a saved filter holds."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbkn.compiler.function import Function, Named
from pbkn.compiler.graph import PRIMITIVES, Graph, Node, without_garbage_collection

Code = NDArray[np.int32]
Shapes = Sequence[tuple[int, ...]]  # the rows and columns of each shared matrix

# Saved files hold a kind's place in this tuple, up to pick, so those must keep their places.
KINDS = (
    *("const", "input", "add", "sub", "mul", "div", "less", "equal", "select", "sqrt", "exp"),
    *("log", "sigmoid", "tanh", "sin", "cos", "atan2", "floor", "fmod", "detach"),
    *("total", "dense", "pick", "outer", "copy"),
)
_NUMBERS = {kind: number for number, kind in enumerate(KINDS)}


def _as_number(op: str, detail: Any) -> float:
    if op in ("dense", "outer"):
        return 2 * detail[0] + detail[1]
    return 0 if detail is None else detail


class Listing(NamedTuple):
    """The nodes of a `Graph`, with named inputs and outputs."""

    kinds: NDArray[np.uint8]
    counts: Code  # of each node's operands
    operands: Code  # those of all nodes, end to end
    # A constant's value; a pick's row; twice a layer's matrix, and 1 more if it is transposed.
    details: NDArray[np.float64]
    inputs: dict[str, Code]
    outputs: dict[str, Code]

    @classmethod
    @without_garbage_collection()
    def of(
        cls, traced: Graph, inputs: Named, outputs: Named, keeps_detach: bool = False
    ) -> "Listing":
        """Only what the outputs need."""
        function = Function.of(traced, inputs, outputs, keeps_detach)
        return cls.whole(function.graph, function.inputs, function.outputs)

    @classmethod
    def whole(cls, graph: Graph, inputs: Named, outputs: Named) -> "Listing":
        ops, args, details = zip(*graph.nodes, strict=True)
        return cls(
            np.fromiter(map(_NUMBERS.__getitem__, ops), np.uint8),
            np.fromiter(map(len, args), np.int32),
            np.fromiter(chain.from_iterable(args), np.int32),
            np.fromiter(map(_as_number, ops, details), np.float64),
            {name: np.array(nodes, np.int32) for name, nodes in inputs.items()},
            {name: np.array(nodes, np.int32) for name, nodes in outputs.items()},
        )

    def new_inputs(self, graph: Graph) -> dict[str, list[int]]:
        """Inputs of `graph` with the names and sizes of its own."""
        return {name: [graph.input() for _ in nodes] for name, nodes in self.inputs.items()}

    def nodes(self) -> Iterator[tuple[str, list[int], float]]:
        operands = iter(self.operands.tolist())
        columns = self.kinds.tolist(), self.counts.tolist(), self.details.tolist()
        for kind, count, detail in zip(*columns, strict=True):
            yield KINDS[kind], list(islice(operands, count)), detail

    @without_garbage_collection()
    def added_to(self, graph: Graph, given: Named, shapes: Shapes = ()) -> dict[str, list[int]]:
        """The outputs' nodes in `graph`, where the inputs are the nodes that are `given`."""
        place = [graph.zero] * len(self.kinds)
        for name, own in self.inputs.items():
            for node, other in zip(own.tolist(), given[name], strict=True):
                place[node] = other
        for node, (op, operands, detail) in enumerate(self.nodes()):
            args = tuple(map(place.__getitem__, operands))
            if op in PRIMITIVES:
                place[node] = graph.apply(op, *args)
            elif op == "const":
                place[node] = graph.const(detail, is_signed=True)
            elif op == "dense":
                matrix = int(detail) // 2
                place[node] = graph.intern(Node(op, args, (matrix, False, shapes[matrix][0])))
            elif op != "input":
                place[node] = graph.intern(Node(op, args, int(detail) if op == "pick" else None))
        return {name: [place[node] for node in own.tolist()] for name, own in self.outputs.items()}
