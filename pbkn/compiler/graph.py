"""A graph of scalar operations that shares equal expressions and folds constants."""

import gc
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 6_000_000  # enough for the smoother of the largest model

# The primitives, each with its meaning. Truth values are 0.0 and 1.0.
PRIMITIVES: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "less": np.less,
    "equal": np.equal,
    "select": np.where,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "tanh": np.tanh,
    "sin": np.sin,
    "cos": np.cos,
    "atan2": np.arctan2,
    "floor": np.floor,
    "fmod": np.fmod,
    "detach": float,
}


class Untraceable(Exception):
    """The function does something that the graph cannot express."""


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """A graph has no cycles, but its many tuples set off searches of all of torch's objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Node(NamedTuple):
    """A primitive, or one of:

    ``const`` and ``input``, whose `detail` is the value or a serial number;
    ``dense``, a shared matrix times `args`, with detail (matrix, transposed, outputs);
    ``pick``, one output of a dense node;
    ``total``, the sum of its argument over all lanes;
    ``outer``, which adds an outer product of `args` to the gradient of the matrix in `detail`.
    """

    op: str
    args: tuple[int, ...] = ()
    detail: Any = None


class Graph:
    """Nodes are known by their position, and come after their arguments."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, float] = {}
        self._known: dict[tuple[Any, ...], int] = {}
        self._by_value: dict[float, int] = {}
        self.zero, self.one = self.const(0.0), self.const(1.0)

    def intern(self, node: Node) -> int:
        found = self._known.get(node)
        if found is None:
            found = self._known[node] = len(self.nodes)
            self.nodes.append(node)
            if found > MOST_NODES:
                raise Untraceable(f"one step has more than {MOST_NODES:,} scalar operations")
        return found

    def const(self, value: float, is_signed: bool = False) -> int:
        """−0.0 counts as 0.0, which folds a product, unless its sign matters."""
        if is_signed and value == 0 and math.copysign(1, value) < 0:
            zero = self._known.setdefault(("-0",), len(self.nodes))
            if zero == len(self.nodes):
                self.nodes.append(Node("const", (), -0.0))
                self.constants[zero] = -0.0
            return zero
        found = self._by_value.get(value)
        if found is None:
            value = float(value) if value == value else np.nan
            found = self._by_value[value] = self.intern(Node("const", (), value))
            self.constants[found] = value
        return found

    def input(self) -> int:
        return self.intern(Node("input", (), len(self.nodes)))

    def apply(self, op: str, *args: int) -> int:
        """Tracing spends most of its time here, hence the plain tests in place of loops."""
        a, b, constants = args[0], args[-1], self.constants
        if a in constants and b in constants and (len(args) < 3 or args[1] in constants):
            with np.errstate(all="ignore"):
                return self.const(float(PRIMITIVES[op](*(np.float64(constants[i]) for i in args))))
        if op == "mul" or op == "add":
            if a > b:  # zero and one, the first two nodes, come first
                args = a, b = b, a
            if a == self.zero:
                return a if op == "mul" else b
            if a == self.one and op == "mul":
                return b
        elif op == "select":
            if a in constants or args[1] == b:
                return b if constants.get(a) == 0 else args[1]
        elif op == "sub":
            if b == self.zero:
                return a
        elif op == "div" and (a == self.zero or b == self.one):
            return a
        return self._known.get((op, args, None)) or self.intern(Node(op, args))

    def inner(self, left: Sequence[int], right: Sequence[int]) -> int:
        """The sum of the products. Jacobians are mostly zeros, which are skipped."""
        total, apply = self.zero, self.apply
        for a, b in zip(left, right, strict=True):
            if a and b:
                total = apply("add", total, apply("mul", a, b))
        return total

    def dense(self, matrix: int, transposed: bool, args: Sequence[int], size: int) -> list[int]:
        whole = self.intern(Node("dense", tuple(args), (matrix, transposed, size)))
        return [self.intern(Node("pick", (whole,), row)) for row in range(size)]

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """The nodes on which `results` depend, in order."""
        needed = set(results)
        for index in range(max(needed, default=-1), -1, -1):
            if index in needed:
                needed.update(self.nodes[index].args)
        return sorted(needed)

    def pruned(
        self, results: Iterable[int], keeps_detach: bool = False
    ) -> tuple["Graph", dict[int, int]]:
        """A copy with only what `results` need and no ``detach``; and each node's new place."""
        graph, place = Graph(), dict[int, int]()
        for index in self.needed_for(results):
            op, args, detail = self.nodes[index]
            if op == "input":
                place[index] = graph.input()
                continue
            args = tuple(map(place.__getitem__, args))
            if op == "detach" and not keeps_detach:
                place[index] = args[0]
            elif op == "const":
                place[index] = graph.const(detail, is_signed=True)
            elif op in PRIMITIVES:
                place[index] = graph.apply(op, *args)
            else:
                place[index] = graph.intern(Node(op, args, detail))
        return graph, place


class Scalar:
    """A node with arithmetic operators, so that formulas, and NumPy's, build the graph."""

    __slots__ = ("graph", "index")

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    def lift(self, value: "Scalar | float") -> "Scalar":
        return value if isinstance(value, Scalar) else Scalar(self.graph, self.graph.const(value))

    def apply(self, op: str, *others: "Scalar | float") -> "Scalar":
        graph = self.graph
        rest = [o.index if isinstance(o, Scalar) else graph.const(o) for o in others]
        return Scalar(graph, graph.apply(op, self.index, *rest))

    def select(self, if_true: "Scalar | float", if_false: "Scalar | float") -> "Scalar":
        return self.apply("select", if_true, if_false)

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("add", other)

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Scalar":
        return self.lift(other) - self

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Scalar":
        return self.lift(other) / self

    def __neg__(self) -> "Scalar":
        return 0.0 - self

    def __lt__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("less", other)

    def __gt__(self, other: "Scalar | float") -> "Scalar":
        return self.lift(other) < self
