"""Works out a `Function` in NumPy, without the machine."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pbkn.common.packing import Floats
from pbkn.compiler.function import Function, schedule
from pbkn.compiler.graph import PRIMITIVES


class Call(NamedTuple):
    arguments: Sequence[int]
    results: Sequence[int]  # inputs of the graph
    compute: Callable[[Floats], Floats]


class Evaluation:
    """Values are (entry, ..., member), and matrices (..., member, row, column).

    The `calls` are in the order in which they need each other. With `doubles`, every other node
    rounds its operands and its result to single precision.
    """

    def __init__(
        self, function: Function, doubles: Container[int] | None = None, calls: Sequence[Call] = ()
    ) -> None:
        graph = function.graph
        self._function = function
        self.size = len(graph.nodes)
        needed, used = set(function.needed), list[Call]()
        for call in reversed(calls):
            if not needed.isdisjoint(call.results):
                used.insert(0, call)
                needed.update(graph.needed_for(call.arguments))
        self._groups: list[tuple[str, Any, Any, Any]] = []  # op, detail, results and operands
        self._done: set[int] = set()
        for arguments, results, compute in used:
            self._add_groups(graph.needed_for(arguments))
            self._groups.append(("call", compute, np.array(results), np.array(arguments)))
        self._add_groups(function.needed)
        self._is_single = None
        if doubles is not None:
            self._is_single = np.array([[node not in doubles] for node in range(len(graph.nodes))])

    def _add_groups(self, needed: list[int]) -> None:
        graph = self._function.graph
        for op, whole in schedule(graph, needed):
            if group := [node for node in whole if node not in self._done]:
                _, args, detail = graph.nodes[group[0]]
                operands = np.array([graph.nodes[node].args for node in group]).T
                made = graph.dense(detail[0], False, args, detail[2]) if op == "dense" else group
                self._groups.append((op, detail, np.array(made), operands))
        self._done.update(needed)

    @np.errstate(all="ignore")
    def __call__(
        self, given: Mapping[str, ArrayLike], matrices: Sequence[Floats] = ()
    ) -> dict[str, Floats]:
        function = self._function
        lanes = np.broadcast_shapes(*(np.shape(own)[1:] for own in given.values()))
        values, constants = np.zeros((len(function.graph.nodes), *lanes)), function.graph.constants
        values[list(constants)] = np.reshape(list(constants.values()), (-1, *[1] * len(lanes)))
        for name, own in given.items():
            values[function.inputs[name]] = self._rounded(np.asarray(own), function.inputs[name])
        for op, detail, made, operands in self._groups:
            args = self._rounded(values[operands], made[:1] if op == "dense" else made)
            if op == "dense":
                found = np.einsum("...rc,c...->r...", matrices[detail[0]], args[:, 0])
            elif op == "total":
                found = args[0].sum(-1, keepdims=True)
            else:
                found = detail(args) if op == "call" else PRIMITIVES[op](*args)
            values[made] = self._rounded(found, made)
        return {name: values[nodes] for name, nodes in function.outputs.items()}

    def _rounded(self, values: Floats, nodes: Any) -> Floats:
        if self._is_single is None:
            return values
        return np.where(self._is_single[nodes], values.astype(np.float32), values)
