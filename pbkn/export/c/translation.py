"""An exported step in the terms of C: its structs, its tables and its three routines."""

import math

import numpy as np

from pbkn.common.packing import Floats
from pbkn.compiler.function import Function, Named
from pbkn.export.c.phases import Output
from pbkn.export.c.routine import ROWS_AT_ONCE, CRoutine, Workspace
from pbkn.export.c.storage import BYTES, Array, Value, initialiser
from pbkn.export.step import ExportedStep


class Translation:
    """`doubles` are the nodes of `advance` that stay doubles in single precision; or None."""

    def __init__(self, step: ExportedStep, advance: Function, doubles: set[int] | None) -> None:
        self._step, self._advance, self._doubles = step, advance, doubles or set()
        self.real = "double" if doubles is None else "float"
        self.memory = Workspace(Array(), Array(of_vectors=True), Array(of_vectors=True), Array())
        self.state, self.constants = Array(of_vectors=True), Array()
        self.lanes = _lanes(step, 16 // BYTES[self.real])
        # So many folds have their weights side by side.
        self.abreast = self.lanes if step.fold.any() else 1
        degree = 12 if doubles is None else 6
        self.exp_series = [1 / math.factorial(k) for k in range(degree, -1, -1)]
        self._state = [self.state.take(self._precision(node)) for node in advance.inputs["state"]]
        needed = set(advance.needed)
        self._constants = {
            column: self.constants.take(self._precision(node))
            for column, node in enumerate(advance.inputs["constants"])
            if node in needed
        }
        self.routines = [self._admitting(), self._beginning(), self._advancing()]
        nodes = {node: advance.graph.nodes[node] for node in advance.needed}
        self.layers = {node: own.detail for node, own in nodes.items() if own.op == "dense"}
        calls = {call for routine in self.routines for call in routine.calls}
        self.calls = {(op, kind) for op, kind, is_own in calls if not is_own}
        self.lane_calls = sorted({op for op, _, is_own in calls if is_own})

    def _precision(self, node: int) -> str:
        return "double" if node in self._doubles else self.real

    def _admitting(self) -> CRoutine:
        admit = self._step.admit
        outputs = [Output(*pair) for pair in _in_work(admit.outputs)]
        return CRoutine("admit", admit, dict(_in_work(admit.inputs)), outputs, _double, self.memory)

    def _beginning(self) -> CRoutine:
        begin, places = self._step.begin, (slot.within("w->before") for slot in self._state)
        outputs = list(map(Output, begin.outputs["state"], places))
        return CRoutine("begin", begin, dict(_in_work(begin.inputs)), outputs, _double, self.memory)

    def _advancing(self) -> CRoutine:
        advance, results = self._advance, dict(self._advance.outputs)
        constants, state = advance.inputs["constants"], advance.inputs["state"]
        own = {
            constants[column]: Value(f"LOAD(v{kind}, constants.{text}[i])", kind, True)
            for column, (text, kind, _) in self._constants.items()
        }
        own |= {n: slot.within("w->before") for n, slot in zip(state, self._state, strict=True)}
        outputs = [
            Output(node, slot.within("w->member[i / LANES]"), is_own=True)
            for node, slot in zip(results.pop("next_state"), self._state, strict=True)
        ]
        outputs += [Output(*pair) for pair in _in_work({"is_sound": results.pop("is_sound")})]
        outputs.append(Output(results.pop("nis")[0], Value("w->result->nis", "double")))
        outputs += [Output(*pair) for pair in _in_work(results, "w->result->")]
        places = own | dict(_in_work({"row": advance.inputs["row"]}))
        return CRoutine(
            "advance", advance, places, outputs, self._precision, self.memory, own, set(state)
        )

    def member_constants(self) -> list[list[str]]:
        """For each array of `constants`, an initialiser for each of its entries."""
        entries = [(slot.type, self._step.constants[:, i]) for i, slot in self._constants.items()]
        return [
            [initialiser(values, kind) for own, values in entries if own == kind]
            for kind in self.constants.arrays
        ]

    def weights(self) -> dict[int, tuple[int, list[str]]]:
        """For each matrix in use, its size and an initialiser for each group of folds."""
        used = sorted({matrix for matrix, _, _ in self.layers.values()})
        packed = {matrix: _in_blocks(self._step.matrices[matrix], self.abreast) for matrix in used}
        return {
            matrix: (folds.shape[1], [initialiser(fold, self.real) for fold in folds])
            for matrix, folds in packed.items()
        }

    @property
    def work_bytes(self) -> int:
        """Nearly all of the stack that a step takes."""
        shared, carried, scratch, passed = (array.bytes for array in self.memory)
        layers = sum(rows for _, _, rows in self.layers.values()) * BYTES[self.real]
        turn, each = scratch + layers + self.state.bytes, self.state.bytes + carried
        return shared + passed + self.lanes * turn + self._step.members * each


def _lanes(step: ExportedStep, most: int) -> int:
    """Members can share a vector if they fill it, and are of one fold or of folds in a row."""
    if step.members % most:
        return 1
    groups = step.fold.reshape(-1, most)
    in_rows = (groups == groups[:, :1] // most * most + np.arange(most)).all()
    return most if in_rows or not groups.any() else 1


def _double(node: int) -> str:
    return "double"


def _in_work(named: Named, owner: str = "w->") -> list[tuple[int, Value]]:
    """Each node with its place in the array of doubles that has its name."""
    return [
        (node, Value(f"{owner}{name}[{index}]", "double"))
        for name, nodes in named.items()
        for index, node in enumerate(nodes)
    ]


def _in_blocks(matrices: Floats, abreast: int) -> Floats:
    """(fold, row, column) in the order that `multiply` reads, with rows of zeros to fill up."""
    folds, rows, columns = matrices.shape
    padded = np.pad(matrices, [(0, 0), (0, -rows % ROWS_AT_ONCE), (0, 0)])
    blocks = padded.reshape(folds // abreast, abreast, -1, ROWS_AT_ONCE, columns)
    return blocks.transpose(0, 2, 4, 3, 1).reshape(folds // abreast, -1)
