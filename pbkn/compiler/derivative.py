"""Reverse-mode differentiation of a graph, within the same graph."""

from collections.abc import Callable, Iterable

from pbkn.compiler.graph import Graph, Node, Scalar

# For each primitive: (the result's gradient g, the result y, the arguments) to their gradients.
_RULES: dict[str, Callable[..., tuple[Scalar | None, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b * y)),
    "select": lambda g, y, c, a, b: (None, c.select(g, 0.0), c.select(0.0, g)),
    "sqrt": lambda g, y, a: ((y > 0.0).select(0.5 * g / y, 0.0),),  # as torch's norms do at 0
    # An overflow in a branch that is not chosen, as in softplus, must not give 0 · inf.
    "exp": lambda g, y, a: (g * (y > 1e308).select(1e308, y),),
    "log": lambda g, y, a: (g / a,),
    "sigmoid": lambda g, y, a: (g * (y - y * y),),
    "tanh": lambda g, y, a: (g * (1.0 - y * y),),
    "sin": lambda g, y, a: (g * a.apply("cos"),),
    "cos": lambda g, y, a: (-(g * a.apply("sin")),),
    "fmod": lambda g, y, a, b: (g, g * (y - a) / b),
    "atan2": lambda g, y, a, b: (g / (a * a + b * b) * b, -(g / (a * a + b * b) * a)),
}


def gradients(
    graph: Graph, seeds: Iterable[tuple[int, int]], leaves: Iterable[int]
) -> tuple[dict[int, int], list[int]]:
    """Propagate (node, its gradient) pairs back to `leaves` and to the shared matrices.

    Returns the gradient of every leaf, and the ``outer`` nodes that sum the matrices' gradients.
    """
    leaves = list(leaves)
    varying = set(leaves)
    for index, (op, args, _) in enumerate(graph.nodes):
        if op == "dense" or ((op in _RULES or op == "pick") and not varying.isdisjoint(args)):
            varying.add(index)

    found: dict[int, int] = {}

    def add(node: int, part: int) -> None:
        if node in varying:
            found[node] = _sum(graph, found.get(node, graph.zero), part)

    for node, seed in seeds:
        add(node, seed)
    outers = []
    for index in range(len(graph.nodes) - 1, -1, -1):
        op, args, detail = graph.nodes[index]
        if op == "dense":
            matrix, transposed, size = detail
            picks = graph.dense(matrix, transposed, args, size)
            incoming = tuple(found.get(pick, graph.zero) for pick in picks)
            if set(incoming) != {graph.zero}:
                outers.append(graph.intern(Node("outer", args + incoming, (matrix, False, size))))
                parts = graph.dense(matrix, True, incoming, len(args))
                for arg, part in zip(args, parts, strict=True):
                    add(arg, part)
        elif op in _RULES and index in found:
            operands = (Scalar(graph, node) for node in (found[index], index, *args))
            for arg, share in zip(args, _RULES[op](*operands), strict=True):
                if share is not None:
                    add(arg, share.index)
    return {leaf: found.get(leaf, graph.zero) for leaf in leaves}, outers


def _sum(graph: Graph, total: int, part: int) -> int:
    op, args, _ = graph.nodes[part]
    if op == "sub" and args[0] == graph.zero:  # adding a negative is one subtraction
        return graph.apply("sub", total, args[1])
    return graph.apply("add", total, part)
