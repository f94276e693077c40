"""ONNX nodes, written as expressions. A value is its name; anything else becomes a constant."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pbkn.common.errors import import_extra
from pbkn.data.values import Floats
from pbkn.runtime.compiler.graph import Graph
from pbkn.runtime.compiler.program import schedule

onnx = import_extra("onnx", "onnx", "Exporting to ONNX")
DOUBLE, FLOAT = onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT
_SAME_NAME = ("add", "sub", "mul", "div", "sqrt", "exp", "log", "tanh", "sin", "floor")


class Writer:
    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._numbers = numbers or itertools.count()

    def branch(self) -> "Writer":
        """A writer for a subgraph, which may use this one's values."""
        return Writer(self._numbers)

    def __call__(self, op: str, *inputs: Any, name: str = "", **attributes: Any) -> str:
        name = name or f"v{next(self._numbers)}"
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        # Named, because nodes that onnxruntime derives from unnamed ones collide before 1.26.
        self.nodes.append(onnx.helper.make_node(op, names, [name], f"{op}_{name}", **attributes))
        return name

    def constant(self, value: Any) -> str:
        name = f"c{next(self._numbers)}"
        self.constants.append(onnx.numpy_helper.from_array(np.asarray(value), name))
        return name

    def graph(
        self, inputs: Mapping[str, Sequence[int]], outputs: Mapping[str, Sequence[int]]
    ) -> Any:
        """`inputs` and `outputs` give float64 values' shapes by name."""
        declared = (
            [onnx.helper.make_tensor_value_info(n, DOUBLE, shape) for n, shape in values.items()]
            for values in (inputs, outputs)
        )
        name = f"pbkn{next(self._numbers)}"
        return onnx.helper.make_graph(self.nodes, name, *declared, self.constants)

    def scalars(
        self,
        traced: Graph,
        given: Mapping[str, Sequence[int]],
        wanted: Sequence[Sequence[int]],
        matrices: Sequence[Floats],
        lanes: int,
    ) -> list[str]:
        """Work out a graph, one group of like operations at a time.

        Every value has the shape (node, lane). `given` lists the input nodes that each holds.
        """
        graph, place = traced.pruned(node for nodes in wanted for node in nodes)
        needed = graph.needed_for(place[node] for nodes in wanted for node in nodes)
        home: dict[int, tuple[str, int]] = {}
        sizes: dict[str, int] = {}

        def settle(value: str, nodes: Sequence[int]) -> None:
            sizes[value] = len(nodes)
            home.update({node: (value, row) for row, node in enumerate(nodes)})

        def gathered(nodes: Sequence[int]) -> str:
            sources = list(dict.fromkeys(home[node][0] for node in nodes))
            starts = dict(zip(sources, np.cumsum([0, *map(sizes.get, sources)]), strict=False))
            rows = [starts[home[node][0]] + home[node][1] for node in nodes]
            whole = sources[0] if len(sources) == 1 else self("Concat", *sources, axis=0)
            is_all = rows == list(range(sum(sizes[source] for source in sources)))
            return whole if is_all else self("Gather", whole, rows)

        for value, nodes in given.items():
            settle(value, [place.get(node, -1) for node in nodes])
        constants = np.array(list(graph.constants.values()))[:, None]
        settle(self.constant(constants.repeat(lanes, axis=1)), list(graph.constants))
        for op, group in schedule(graph, needed):
            _, args, detail = graph.nodes[group[0]]
            if op == "dense":
                matrix, _, size = detail
                picks = graph.dense(matrix, False, args, size)
                settle(self("MatMul", matrices[matrix], gathered(args)), picks)
            else:
                columns = zip(*(graph.nodes[node].args for node in group), strict=True)
                settle(self._primitive(op, *map(gathered, columns)), group)
        return [gathered([place[node] for node in nodes]) for nodes in wanted]

    def _primitive(self, op: str, *args: str) -> str:
        if op in _SAME_NAME:
            return self(op.capitalize(), *args)
        if op in ("less", "equal"):
            return self("Cast", self(op.capitalize(), *args), to=DOUBLE)
        if op == "select":
            return self("Where", self("Equal", args[0], 0.0), args[2], args[1])
        if op == "sigmoid":
            return self("Div", 1.0, self("Add", 1.0, self("Exp", self("Neg", *args))))
        if op == "cos":  # many runtimes lack it in float64
            return self("Sin", self("Add", *args, math.pi / 2))
        return self._atan2(*args)

    def _atan2(self, y: str, x: str) -> str:
        """Runtimes have the arctangent in float32 only; one Newton step restores the rest."""
        ratio = self("Where", self("Equal", y, 0.0), 0.0, self("Div", y, x))
        rough = self("Cast", self("Atan", self("Cast", ratio, to=FLOAT)), to=DOUBLE)
        half_turn = self("Where", self("Less", y, 0.0), -math.pi, math.pi)
        rough = self("Where", self("Less", x, 0.0), self("Add", rough, half_turn), rough)
        sin, cos = self("Sin", rough), self._primitive("cos", rough)
        across = self("Sub", self("Mul", y, cos), self("Mul", x, sin))
        along = self("Add", self("Mul", x, cos), self("Mul", y, sin))
        return self("Add", rough, self("Div", across, self("Max", along, 1e-300)))
