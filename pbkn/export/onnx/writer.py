"""ONNX nodes, written as expressions. A value is its name; anything else becomes a constant."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pbkn.common.errors import import_extra
from pbkn.compiler.function import Function, schedule

onnx = import_extra("onnx", "onnx", "Exporting to ONNX")
DOUBLE, FLOAT = onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT
BOOL, INT64 = onnx.TensorProto.BOOL, onnx.TensorProto.INT64
_SAME_NAME = ("add", "sub", "mul", "div", "sqrt", "exp", "log", "tanh", "sin", "floor")


class Writer:
    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._numbers = numbers or itertools.count()

    def branch(self) -> "Writer":
        """A writer for a subgraph, which may use this one's values."""
        return Writer(self._numbers)

    def new_name(self) -> str:
        return f"v{next(self._numbers)}"

    def __call__(self, op: str, *inputs: Any, name: str = "", **attributes: Any) -> str:
        name = name or self.new_name()
        self.node(op, inputs, [name], **attributes)
        return name

    def node(self, op: str, inputs: Sequence[Any], outputs: list[str], **attributes: Any) -> None:
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        # Named, because nodes that onnxruntime derives from unnamed ones collide before 1.26.
        label = f"{op}_{outputs[0]}"
        self.nodes.append(onnx.helper.make_node(op, names, outputs, label, **attributes))

    def constant(self, value: Any) -> str:
        name = f"c{next(self._numbers)}"
        self.constants.append(onnx.numpy_helper.from_array(np.asarray(value), name))
        return name

    def graph(
        self,
        inputs: Mapping[str, Sequence[int]],
        outputs: Mapping[str, Sequence[int]],
        types: Mapping[str, int] | None = None,
    ) -> Any:
        """`inputs` and `outputs` give shapes by name. Values are float64 unless `types` says."""
        declare, types = onnx.helper.make_tensor_value_info, types or {}
        declared = (
            [declare(name, types.get(name, DOUBLE), shape) for name, shape in values.items()]
            for values in (inputs, outputs)
        )
        name = f"pbkn{next(self._numbers)}"
        return onnx.helper.make_graph(self.nodes, name, *declared, self.constants)

    def scalars(
        self,
        function: Function,
        given: Mapping[str, str],
        lanes: int = 1,
        matrices: Sequence[str] = (),
    ) -> dict[str, str]:
        """Work out a function, one group of like operations at a time.

        Every value has the shape (node, lane), and each of `matrices` (row, column, lane).
        """
        graph = function.graph
        home: dict[int, tuple[str, int]] = {}
        sizes: dict[str, int] = {}

        def locate(value: str, nodes: Sequence[int]) -> None:
            sizes[value] = len(nodes)
            home.update({node: (value, row) for row, node in enumerate(nodes)})

        def gathered(nodes: Sequence[int]) -> str:
            sources = list(dict.fromkeys(home[node][0] for node in nodes))
            starts = dict(zip(sources, np.cumsum([0, *map(sizes.get, sources)]), strict=False))
            rows = [starts[home[node][0]] + home[node][1] for node in nodes]
            whole = sources[0] if len(sources) == 1 else self("Concat", *sources, axis=0)
            is_all = rows == list(range(sum(sizes[source] for source in sources)))
            return whole if is_all else self("Gather", whole, rows)

        for name, value in given.items():
            locate(value, function.inputs[name])
        constants = np.array(list(graph.constants.values()))[:, None]
        locate(self.constant(constants.repeat(lanes, axis=1)), list(graph.constants))
        for op, group in schedule(graph, function.needed):
            _, args, detail = graph.nodes[group[0]]
            if op == "dense":
                # Not MatMul, which needs a Transpose: onnxruntime before 1.26 fuses the two into
                # an operator without float64.
                matrix, _, size = detail
                products = self("Mul", matrices[matrix], gathered(args))
                sums = self("ReduceSum", products, [1], keepdims=0)
                locate(sums, graph.dense(matrix, False, args, size))
                continue
            columns = zip(*(graph.nodes[node].args for node in group), strict=True)
            operands = [gathered(column) for column in columns]
            if op == "total":
                locate(self("Expand", self("ReduceSum", *operands, [1]), [1, lanes]), group)
            else:
                locate(self._primitive(op, *operands), group)
        return {name: gathered(nodes) for name, nodes in function.outputs.items()}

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
        return self("Mod", *args, fmod=1) if op == "fmod" else self._atan2(*args)

    def _is_negative(self, x: str) -> str:
        """As −0.0 is."""
        return self("Or", self("Less", x, 0.0), self("Less", self("Div", 1.0, x), 0.0))

    def _atan2(self, y: str, x: str) -> str:
        """Runtimes have the arctangent in float32 only; one Newton step restores the rest."""
        ratio = self("Where", self("Equal", y, 0.0), 0.0, self("Div", y, x))
        rough = self("Cast", self("Atan", self("Cast", ratio, to=FLOAT)), to=DOUBLE)
        half_turn = self("Where", self._is_negative(y), -math.pi, math.pi)
        rough = self("Where", self._is_negative(x), self("Add", rough, half_turn), rough)
        sin, cos = self("Sin", rough), self._primitive("cos", rough)
        across = self("Sub", self("Mul", y, cos), self("Mul", x, sin))
        along = self("Add", self("Mul", x, cos), self("Mul", y, sin))
        return self("Add", rough, self("Div", across, self("Max", along, 1e-300)))
