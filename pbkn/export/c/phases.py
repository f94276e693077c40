"""The order of a function's work, when members take turns and meet at its totals.

Even phases run once, and odd ones for each member. What all members share, such as a function of
the row or of totals, is in an even phase. A total is summed in one phase and read in the next.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from pbkn.compiler.function import Function
from pbkn.export.c.storage import Value

# A compiler's time and a function's stack grow faster than its length, so phases come in pieces.
LONGEST_PIECE = 400


class Output(NamedTuple):
    node: int
    place: Value
    is_own: bool = False  # each member has one


class Task(NamedTuple):
    """Work out `node`; or store it in `place`; or, for a total, clear it or add to it."""

    action: str
    node: int
    reads: tuple[int, ...]
    place: Value | None = None


class Piece(NamedTuple):
    phase: int
    tasks: list[Task]


def pieces_of(
    function: Function, own: Collection[int], fleeting: Collection[int], outputs: Iterable[Output]
) -> list[Piece]:
    """`own` are the inputs that differ by member. The `fleeting` ones last for phase 1 only."""
    nodes, phase = function.graph.nodes, dict[int, int]()
    for node in function.needed:
        op, args, _ = nodes[node]
        latest = max((phase[arg] for arg in args), default=0)
        is_own = node in own or op == "dense" or any(phase[arg] % 2 for arg in args)
        phase[node] = (latest | 1) + 1 if op == "total" else latest | is_own

    # What follows from a value comes right after it, so that it need not be kept.
    following = defaultdict(list)
    for node, place, is_own in outputs:
        following[node].append((phase[node] | is_own, Task("store", node, (node,), place)))
    tasks, read_late = defaultdict(list), set[int]()
    for node in function.needed:
        op, args, _ = nodes[node]
        if op == "total":
            tasks[phase[node] - 2].append(Task("clear", node, ()))
            following[args[0]].append((phase[node] - 1, Task("sum", node, args)))
        elif phase[node] > 1:
            read_late.update(args)
    for node in function.needed:
        op, args, _ = nodes[node]
        if op not in ("const", "input", "total") or (node in fleeting and node in read_late):
            tasks[phase[node]].append(Task("work out", node, args))
        for when, task in following[node]:
            tasks[when].append(task)
    return [Piece(when, own) for when in sorted(tasks) for own in _divided(tasks[when])]


def _divided(tasks: list[Task]) -> list[list[Task]]:
    return [tasks[first : first + LONGEST_PIECE] for first in range(0, len(tasks), LONGEST_PIECE)]
