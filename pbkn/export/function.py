"""A part of a graph with named inputs and outputs: what the exports write out."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pbkn.compiler.graph import Graph

Named = Mapping[str, Sequence[int]]


class Function(NamedTuple):
    graph: Graph
    inputs: dict[str, list[int]]
    outputs: dict[str, list[int]]
    needed: list[int]  # the nodes on which the outputs depend, in order

    @classmethod
    def of(cls, traced: Graph, inputs: Named, outputs: Named) -> "Function":
        """It has its own copy of the nodes, so `traced` may go on growing."""
        graph, place = traced.pruned([*joined(inputs), *joined(outputs)])
        given, wanted = (
            {name: [place[node] for node in nodes] for name, nodes in named.items()}
            for named in (inputs, outputs)
        )
        return cls(graph, given, wanted, graph.needed_for(joined(wanted)))

    def with_outputs(self, outputs: Named) -> "Function":
        return Function.of(self.graph, self.inputs, outputs)


def joined(named: Named) -> list[int]:
    return [node for nodes in named.values() for node in nodes]
