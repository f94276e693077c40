"""A fitted method's programs, whether its listings were traced or come from a file.

| Listing | Inputs | Outputs |
|---|---|---|
| member | each latent site | member: the constants that set it apart |
| origin | start, row | origin: the start, completed from the first row |
| begin | origin, row | state |
| step | member, role, state, row | next_state, the moments, expected (y and S) |
| step_back | the same, and later | the moments, link, earlier |
| measure | expected, candidate | distance |

From before the members meet, `step` also gives own_state, own (x and P) and own_expected.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from pbkn.common.packing import Floats, Integers, Layout
from pbkn.compiler.listing import Code, Listing
from pbkn.compiler.program import Assembler, Program
from pbkn.runtime import loops

if TYPE_CHECKING:
    from pbkn.stepping.method import Stepping

MOST_PATTERNS = 64  # of missing values that get a program of their own
FEWEST_ROWS = 30  # with one pattern in a batch, for which that is worth its time
_NONE = np.empty(0, np.int32)


class Listings(Protocol):
    moments: Layout
    row: Layout
    starts_in_torch: bool
    matrices: list[Floats]  # (fold, row, column)

    @property
    def method(self) -> "Stepping": ...

    def listing(self, name: str) -> Listing: ...

    def draws(self, members: int, seed: int, fold: int | None) -> dict[str, Floats]:
        """Each latent site's values (member, entry)."""


class Routine:
    """Some outputs of a step. A row with missing values gets a program without their work."""

    def __init__(
        self, assembler: Assembler, row: Layout, outputs: Sequence[str], carried: Sequence[str]
    ) -> None:
        listing = assembler.listing
        self._assembler = assembler
        self._row = listing.inputs["row"]
        self._flag = row.slices["starts_here"].start
        self._outputs = np.concatenate([listing.outputs[name] for name in (*outputs, *carried)])
        self.width = sum(len(listing.outputs[name]) for name in outputs)
        self._checked = len(listing.outputs["estimate"]) if "estimate" in outputs else 0
        # Candidates for one track may differ in their context and their variances.
        late = self._row[row.slices["context"].start : row.size] if "expected" in outputs else ()
        self.program = assembler.program(self._outputs, late=list(late))
        self.spare = self.program.size // 8 * 2  # registers, for programs with another schedule
        self.sizes = {name: len(nodes) for name, nodes in listing.inputs.items()}
        self.general = self._plan(self.program)
        self._plans: dict[bytes, Code] = {}

    def places(self, name: str) -> Code:
        return self.program.places(self._assembler.listing.inputs.get(name, _NONE).tolist())

    def _plan(self, program: Program) -> Code:
        inputs = [self.places(name) for name in ("row", "state", "later")]
        return loops.plan_of(program, inputs, self.width, self._checked)

    def plan(self, row: Floats) -> Code:
        """For the rows that lack what this one lacks."""
        missing = np.isnan(row)
        if row[self._flag]:
            return self.general
        if (plan := self._plans.get(key := missing.tobytes())) is not None:
            return plan
        if len(self._plans) >= MOST_PATTERNS:
            return self.general
        known = dict.fromkeys(self._row[missing].tolist(), np.nan) | {int(self._row[self._flag]): 0}
        program = self._assembler.program(self._outputs, known, self._row[~missing].tolist())
        fits = program.size <= self.program.size + self.spare
        return self._plans.setdefault(key, self._plan(program) if fits else self.general)

    def plans(self, rows: Floats, fewest: int = FEWEST_ROWS) -> tuple[list[Code], Integers]:
        """Some plans, and which of them each row takes."""
        if rows.shape[1] != len(self._row):  # the kernels check no index
            raise ValueError(f"A row has {rows.shape[1]} values, not {len(self._row)}.")
        flags = np.isnan(rows)
        flags[:, self._flag] = rows[:, self._flag]
        packed = np.packbits(flags, axis=1)
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, pattern, counts = np.unique(keys, True, True, True)
        common = np.argsort(-counts)[: min(MOST_PATTERNS, np.count_nonzero(counts >= fewest))]
        number = np.full(len(counts), len(common))
        number[common] = np.arange(len(common))
        return [*(self.plan(rows[first[own]]) for own in common), self.general], number[pattern]

    def stacked_plans(self, rows: Floats) -> tuple[Code, Integers]:
        """`plans`, as the rows of one array."""
        plans, which = self.plans(rows)
        longest = max(map(len, plans))
        return np.array([np.pad(plan, (0, longest - len(plan))) for plan in plans]), which


class KernelFunction:
    """A listing without members. It takes and gives a row for each of any number of cases."""

    def __init__(self, listing: Listing) -> None:
        (outputs,) = listing.outputs.values()
        self.inputs = listing.inputs
        self._program = Assembler(listing, ()).program(outputs)
        self._width = len(outputs)
        self._places = self._program.places(np.concatenate([_NONE, *self.inputs.values()]).tolist())
        self._plan = loops.plan_of(self._program, [self._places, _NONE, _NONE], self._width, 0)
        self._idle: list[Floats] = []  # registers that no thread is using

    def __call__(self, *given: Floats) -> Floats:
        values = np.ascontiguousarray(np.concatenate(given, axis=1, dtype=np.float64))
        if values.shape[1] != len(self._places):  # the kernels check no index
            raise ValueError(f"A function takes {len(self._places)} values, not {values.shape[1]}.")
        try:
            blocks = self._idle.pop()
        except IndexError:
            blocks = self._program.registers(1).reshape(1, -1)
        loops.each(self._plan, blocks, values, out := np.empty((len(values), self._width)))
        self._idle.append(blocks)
        return out


class Kernel:
    """Each program is made when it is first needed, and serves any members."""

    def __init__(self, listings: Listings) -> None:
        self.listings = listings
        self._step = self._assembler("step")
        self._routines: dict[str, Routine] = {}
        self._functions: dict[str, KernelFunction] = {}

    def _assembler(self, name: str) -> Assembler:
        shapes = [matrix.shape[1:] for matrix in self.listings.matrices]
        return Assembler(self.listings.listing(name), shapes)

    def routine(self, name: str) -> Routine:
        if name not in self._routines:
            moments = list(self.listings.moments.shapes)
            outputs, carried = {
                "filter": (moments, ["next_state"]),
                "forecast": (moments, []),
                "expect": (["expected"], []),
                "record": ([], ["next_state"]),
                "step_back": (moments, ["earlier"]),
                "link": ([*moments, "link"], ["earlier"]),
            }[name]
            assembler = self._assembler("step_back") if "earlier" in carried else self._step
            self._routines.setdefault(name, Routine(assembler, self.listings.row, outputs, carried))
        return self._routines[name]

    def function(self, name: str) -> KernelFunction:
        if name not in self._functions:
            self._functions[name] = KernelFunction(self.listings.listing(name))
        return self._functions[name]

    @cached_property
    def weights(self) -> Floats:
        """The dense layers' entries, (fold, entry); without any, one empty row."""
        flat = [matrix.reshape(len(matrix), -1) for matrix in self.listings.matrices]
        return np.hstack(flat) if flat else np.empty((1, 0))
