"""A `Function` as C functions, which pass their values on through the struct `Work`."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

from pbkn.compiler.function import Function
from pbkn.export.c.phases import Output, Piece, Task, pieces_of
from pbkn.export.c.storage import Array, Value, literal

ROWS_AT_ONCE = 8  # of a dense layer; `multiply` in the source's template keeps that many sums
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<", "equal": "=="}
_OWN_FUNCTIONS = {"sigmoid": "logistic", "tanh": "quick_tanh"}


class Workspace(NamedTuple):
    shared: Array  # what all members read
    carried: Array  # a member's values, from one of its phases to a later one
    scratch: Array  # from one piece of a member's phase to a later one
    passed: Array  # the same in a phase that runs once


class CRoutine:
    """`places` has the inputs, and `precision` gives the type in which a node is worked out."""

    def __init__(
        self,
        name: str,
        function: Function,
        places: Mapping[int, Value],
        outputs: Iterable[Output],
        precision: Callable[[int], str],
        memory: Workspace,
        own: Collection[int] = (),
        fleeting: Collection[int] = (),
    ) -> None:
        self.name, self._graph, self._precision = name, function.graph, precision
        self._memory, self._places = memory, dict(places)
        self.calls: set[tuple[str, str, bool]] = set()  # each function, its type, and if of vectors
        self._locals: dict[int, Value] = {}
        pieces = pieces_of(function, own, fleeting, outputs)
        self._last_read = {
            node: (piece.phase, number)
            for number, piece in enumerate(pieces)
            for task in piece.tasks
            for node in task.reads
        }
        self._expiring: dict[int, list[tuple[Array, Value]]] = defaultdict(list)
        self.bodies = [(piece.phase, self._body(i, piece)) for i, piece in enumerate(pieces)]

    @property
    def phases(self) -> list[tuple[int, list[int]]]:
        """Each phase with the numbers of its pieces."""
        groups = groupby(range(len(self.bodies)), lambda number: self.bodies[number][0])
        return [(phase, list(numbers)) for phase, numbers in groups]

    def _body(self, number: int, piece: Piece) -> list[str]:
        self._locals.clear()
        lines = [line for task in piece.tasks for line in self._lines(task, piece.phase, number)]
        for array, slot in self._expiring.pop(number, []):
            array.release(slot)
        return lines

    def _lines(self, task: Task, phase: int, number: int) -> list[str]:
        node, kind = task.node, self._precision(task.node)
        op, args, detail = self._graph.nodes[node]
        if task.place is not None:
            stored = self._read(node, task.place.type, task.place.is_vector)
            return [f"{task.place.text} = {stored};"]
        if task.action == "clear":
            self._places[node] = self._memory.shared.take(kind).within("w->shared")
            return [f"{self._places[node].text} = 0;"]
        if task.action == "sum":
            return [f"{self._places[node].text} += SUM({self._read(args[0], kind, True)});"]
        if op == "dense":
            operands = ", ".join(self._read(arg, kind, True) for arg in args)
            sizes = f"{-(-detail[2] // ROWS_AT_ONCE) * ROWS_AT_ONCE}, {len(args)}"
            return [
                f"const v{kind} v{node}[] = {{{operands}}};",
                f"multiply(WEIGHTS(weights{detail[0]}), {sizes}, v{node}, w->layer{node});",
            ]
        is_own = bool(phase % 2)
        value = Value(f"v{node}", "int" if op in ("less", "equal") else kind, is_own)
        declared = f"{'v' * is_own}{value.type} {value.text}"
        lines = [f"const {declared} = {self._expression(node, kind, is_own)};"]
        self._locals[node] = value
        last_phase, last_piece = self._last_read[node]
        if last_piece > number:
            if last_phase == phase:
                array = self._memory.scratch if is_own else self._memory.passed
                slot = array.take(value.type)
                self._expiring[last_piece].append((array, slot))
                self._places[node] = slot.within("w->scratch" if is_own else "w->passed")
            elif phase % 2:
                slot = self._memory.carried.take(value.type)
                self._places[node] = slot.within("w->carried[i / LANES]")
            else:
                self._places[node] = self._memory.shared.take(value.type).within("w->shared")
            lines.append(f"{self._places[node].text} = {value.text};")
        return lines

    def _expression(self, node: int, kind: str, is_own: bool) -> str:
        op, args, detail = self._graph.nodes[node]
        if op == "input":
            return self._read(node, kind)
        if op == "pick":
            return f"w->layer{args[0]}[{detail}]"
        operands = [self._read(arg, kind, is_own and op not in _OPERATORS) for arg in args]
        if op == "select":
            flag = self._value(args[0])
            condition = flag.text if flag.type == "int" else f"{flag.text} != 0"
            if not flag.is_vector:
                return f"{condition} ? {operands[1]} : {operands[2]}"
            condition = condition if flag.type == "int" else f"TRUTH({condition})"
            return f"SELECT(v{kind}, {condition}, {operands[1]}, {operands[2]})"
        if op == "equal" and args[0] == args[1]:  # compilers warn of x == x
            operands[1] = f"({kind})INFINITY"
            text = " <= ".join(operands)
        elif op in _OPERATORS:
            text = f" {_OPERATORS[op]} ".join(operands)
        else:
            self.calls.add((op, kind, is_own))
            name = f"each_{op}" if is_own else _OWN_FUNCTIONS.get(op, op) + "f" * (kind == "float")
            return f"{name}({', '.join(operands)})"
        return f"TRUTH({text})" if is_own and op in ("less", "equal") else text

    def _value(self, node: int) -> Value:
        return self._locals.get(node) or self._places[node]

    def _read(self, node: int, kind: str, as_vector: bool = False) -> str:
        if node in self._graph.constants:
            return Value(literal(self._graph.constants[node], kind), kind).as_type(kind, as_vector)
        return self._value(node).as_type(kind, as_vector)
