"""Works out a `Function` in NumPy, so that an export can be checked without a compiler."""

from collections.abc import Container, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pbkn.compiler.graph import PRIMITIVES
from pbkn.data.values import Floats
from pbkn.export.function import Function, schedule


class Evaluation:
    """Values are (entry, lane), and `matrices` (lane, row, column).

    With `doubles`, every other node rounds its operands and its result to single precision.
    """

    def __init__(
        self,
        function: Function,
        lanes: int = 1,
        matrices: Sequence[Floats] = (),
        doubles: Container[int] | None = None,
    ) -> None:
        graph, self._function, self._matrices = function.graph, function, matrices
        self._groups = []
        for op, group in schedule(graph, function.needed):
            _, args, detail = graph.nodes[group[0]]
            operands = np.array([graph.nodes[node].args for node in group]).T
            made = graph.dense(detail[0], False, args, detail[2]) if op == "dense" else group
            self._groups.append((op, detail, np.array(made), operands))
        self._is_single = np.array(
            [[doubles is not None and node not in doubles] for node in range(len(graph.nodes))]
        )
        self._values = np.zeros((len(graph.nodes), lanes))
        self._values[list(graph.constants)] = np.array(list(graph.constants.values()))[:, None]

    @np.errstate(all="ignore")
    def __call__(self, given: Mapping[str, ArrayLike]) -> dict[str, Floats]:
        values = self._values
        for name, nodes in self._function.inputs.items():
            values[nodes] = given[name]
            values[nodes] = _rounded(values[nodes], self._is_single[nodes])
        for op, detail, made, operands in self._groups:
            is_single = self._is_single[made]
            args = _rounded(values[operands], is_single[:1] if op == "dense" else is_single)
            if op == "dense":
                found = np.einsum("lrc,cl->rl", self._matrices[detail[0]], args[:, 0])
            else:
                found = args[0].sum(-1, keepdims=True) if op == "total" else PRIMITIVES[op](*args)
            values[made] = _rounded(found, is_single)
        return {name: values[nodes] for name, nodes in self._function.outputs.items()}


def _rounded(values: Floats, is_single: ArrayLike) -> Floats:
    return np.where(is_single, values.astype(np.float32), values)
