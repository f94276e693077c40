"""A part of a graph with named inputs and outputs: what the exports write out."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from pbkn.compiler.graph import Graph

Named = Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class Function:
    graph: Graph
    inputs: dict[str, list[int]]
    outputs: dict[str, list[int]]

    @classmethod
    def of(
        cls, traced: Graph, inputs: Named, outputs: Named, keeps_detach: bool = False
    ) -> "Function":
        """It has its own copy of the nodes, so `traced` may go on growing."""
        graph, place = traced.pruned([*joined(inputs), *joined(outputs)], keeps_detach)
        given, wanted = (
            {name: [place[node] for node in nodes] for name, nodes in named.items()}
            for named in (inputs, outputs)
        )
        return cls(graph, given, wanted)

    @cached_property
    def needed(self) -> list[int]:
        """The nodes on which the outputs depend, in order."""
        return self.graph.needed_for(joined(self.outputs))

    def with_outputs(self, outputs: Named) -> "Function":
        return Function.of(self.graph, self.inputs, outputs)


def joined(named: Named) -> list[int]:
    return [node for nodes in named.values() for node in nodes]


def schedule(graph: Graph, needed: Sequence[int]) -> list[tuple[str, list[int]]]:
    """Groups of like operations that do not depend on each other, each as late as it can be."""
    height = dict.fromkeys(needed, 0)
    groups = defaultdict(list)
    for index in reversed(needed):
        op, args, _ = graph.nodes[index]
        for arg in args:
            height[arg] = max(height[arg], height[index] + (op != "pick"))
        if op not in ("const", "input", "pick"):
            alone = index if op == "dense" else 0
            groups[-height[index], op, alone].append(index)
    return [(key[1], groups[key][::-1]) for key in sorted(groups)]
