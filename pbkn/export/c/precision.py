"""Which values stay doubles in single precision.

A float resolves a map coordinate to half a metre, and a Unix time to two minutes. Such values come
in as states, observations, inputs or context. They stay doubles while they are added, compared,
chosen between or scaled by a constant. Everything else reads them as floats, which are enough for
their differences, for the covariance and for the network.
"""

from pbkn.compiler.function import Function, joined
from pbkn.export.step import ExportedStep

_SUMS = ("add", "sub", "total")
_COMPARISONS = ("less", "equal")


def doubles_of(step: ExportedStep, advance: Function) -> set[int]:
    """The inputs that are stored as doubles, and the operations that work in double."""
    method, row, state = step.method, advance.inputs["row"], advance.inputs["state"]
    x = state[method.state_layout.slices["x"]]
    bounded = {x[index] for parts in method.system.space.rotations for index in parts}
    # dt and the mark of a start are left out: the process noise is a multiple of dt.
    measured = row[: method.n] + row[method.n + 2 : step.outline.row.slices["context"].stop]
    sources = {*x, *measured} - bounded
    moves = list(zip(state, advance.outputs["next_state"], strict=True))
    while True:  # a state that keeps such a value, or is subtracted from one, is one too
        far = _reached(advance, sources)
        pairs = (args for op, args, _ in advance.graph.nodes if op == "sub")
        taken = {subtracted for value, subtracted in pairs if value in far}
        if not (copies := {old for old, new in moves if new in far or old in taken} - sources):
            return _worth_it(advance, far) | sources | set(row)
        sources |= copies


def _reached(function: Function, sources: set[int]) -> set[int]:
    """The values that may be far from zero."""
    graph, far = function.graph, set(sources)
    for node in function.needed:
        op, args, _ = graph.nodes[node]
        is_scaling = op in ("mul", "div") and any(arg in graph.constants for arg in args)
        kept = args[1:] if op == "select" else args if op in _SUMS or is_scaling else ()
        if not far.isdisjoint(kept):
            far.add(node)
    return far


def _worth_it(function: Function, far: set[int]) -> set[int]:
    """A choice or a scaling whose result is only ever read as a float may as well be one."""
    doubles, read = set[int](), set(joined(function.outputs))
    for node in reversed(function.needed):
        op, args, _ = function.graph.nodes[node]
        if op in _COMPARISONS:
            is_double = not far.isdisjoint(args)
        else:
            is_double = node in far and (op in _SUMS or node in read)
        if is_double:
            doubles.add(node)
            read.update(args[1:] if op == "select" else args)
    # A member's constant may be a place too, such as a beacon's.
    return doubles | read.intersection(function.inputs["constants"])
