"""A `Function` as C functions, which pass their values on through the struct `Work`."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

from pbkn.export.c.phases import Output, Piece, Task, pieces_of
from pbkn.export.c.storage import Bank, Value, literal
from pbkn.export.function import Function

ROWS_AT_ONCE = 8  # of a dense layer; `multiply` in the source's template keeps that many sums
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<", "equal": "=="}
_OWN_FUNCTIONS = {"sigmoid": "logistic", "tanh": "quick_tanh"}


class Memory(NamedTuple):
    shared: Bank  # what all members read
    carried: Bank  # a member's values, from one of its phases to a later one
    scratch: Bank  # from one piece of a phase to a later one


class Routine:
    """`places` has the inputs, and `precision` gives the type in which a node is worked out."""

    def __init__(
        self,
        name: str,
        function: Function,
        places: Mapping[int, Value],
        outputs: Iterable[Output],
        precision: Callable[[int], str],
        memory: Memory,
        own: Collection[int] = (),
        fleeting: Collection[int] = (),
    ) -> None:
        self.name, self._graph, self._precision = name, function.graph, precision
        self._memory, self._places = memory, dict(places)
        self._locals: dict[int, Value] = {}
        pieces = pieces_of(function, own, fleeting, outputs)
        self._last_read = {
            node: (piece.phase, number)
            for number, piece in enumerate(pieces)
            for task in piece.tasks
            for node in task.reads
        }
        self._expiring: dict[int, list[Value]] = defaultdict(list)
        self.bodies = [(piece.phase, self._body(i, piece)) for i, piece in enumerate(pieces)]

    @property
    def phases(self) -> list[tuple[int, list[int]]]:
        """Each phase with the numbers of its pieces."""
        groups = groupby(range(len(self.bodies)), lambda number: self.bodies[number][0])
        return [(phase, list(numbers)) for phase, numbers in groups]

    def _body(self, number: int, piece: Piece) -> list[str]:
        self._locals.clear()
        lines = [line for task in piece.tasks for line in self._lines(task, piece.phase, number)]
        for slot in self._expiring.pop(number, []):
            self._memory.scratch.release(slot)
        return lines

    def _lines(self, task: Task, phase: int, number: int) -> list[str]:
        node, kind = task.node, self._precision(task.node)
        op, args, detail = self._graph.nodes[node]
        if task.place is not None:
            return [f"{task.place.text} = {self._read(node, task.place.type)};"]
        if task.action == "clear":
            self._places[node] = self._memory.shared.take(kind).within("w->shared")
            return [f"{self._places[node].text} = 0;"]
        if task.action == "sum":
            return [f"{self._places[node].text} += {self._read(args[0], kind)};"]
        if op == "dense":
            operands = ", ".join(self._read(arg, kind) for arg in args)
            sizes = f"{-(-detail[2] // ROWS_AT_ONCE) * ROWS_AT_ONCE}, {len(args)}"
            return [
                f"const {kind} v{node}[] = {{{operands}}};",
                f"multiply(weights{detail[0]}[fold[i]], {sizes}, v{node}, w->layer{node});",
            ]
        value = Value(f"v{node}", "int" if op in ("less", "equal") else kind)
        lines = [f"const {value.type} {value.text} = {self._expression(node, kind)};"]
        self._locals[node] = value
        last_phase, last_piece = self._last_read[node]
        if last_piece > number:
            if last_phase == phase:
                self._expiring[last_piece].append(slot := self._memory.scratch.take(value.type))
                self._places[node] = slot.within("w->scratch")
            elif phase % 2:
                self._places[node] = self._memory.carried.take(value.type).within("w->carried[i]")
            else:
                self._places[node] = self._memory.shared.take(value.type).within("w->shared")
            lines.append(f"{self._places[node].text} = {value.text};")
        return lines

    def _expression(self, node: int, kind: str) -> str:
        op, args, detail = self._graph.nodes[node]
        if op == "input":
            return self._read(node, kind)
        if op == "pick":
            return f"w->layer{args[0]}[{detail}]"
        operands = [self._read(arg, kind) for arg in args]
        if op == "select":
            flag = self._value(args[0])
            condition = flag.text if flag.type == "int" else f"{flag.text} != 0"
            return f"{condition} ? {operands[1]} : {operands[2]}"
        if op == "equal" and args[0] == args[1]:
            return f"!isnan({operands[0]})"
        if op in _OPERATORS:
            return f" {_OPERATORS[op]} ".join(operands)
        name = _OWN_FUNCTIONS.get(op, op) + "f" * (kind == "float")
        return f"{name}({', '.join(operands)})"

    def _value(self, node: int) -> Value:
        return self._locals.get(node) or self._places[node]

    def _read(self, node: int, kind: str) -> str:
        if node in self._graph.constants:
            return literal(self._graph.constants[node], kind)
        return self._value(node).as_type(kind)
