"""What `Tracker.step` checks and decides around the filter's step, as graphs for every export."""

import math
from collections.abc import Iterable
from enum import IntEnum
from functools import reduce

from pbkn.common import limits
from pbkn.common.outline import Outline
from pbkn.common.readings import LENGTH_TOLERANCE, MOST_VARIANCE
from pbkn.compiler import formulas
from pbkn.compiler.function import Function
from pbkn.compiler.graph import Graph, Scalar


class Status(IntEnum):
    """Of a row. The positive ones are the codes that C returns."""

    WAITING = -1  # for the first observation, without an initial state
    OK = 0
    BAD_START = 1
    BAD_Y = 2
    BAD_DT = 3
    BAD_CONTROLS = 4
    BAD_CONTEXT = 5
    NOT_FINITE = 6


def is_nan(value: Scalar) -> Scalar:
    return value.apply("equal", value).select(0.0, 1.0)


def is_finite(value: Scalar) -> Scalar:
    return (value - value).apply("equal", 0.0)


def _is_not_infinite(value: Scalar) -> Scalar:
    return is_nan(value).select(1.0, is_finite(value))


def every(graph: Graph, flags: Iterable[Scalar]) -> Scalar:
    return reduce(lambda both, flag: both.select(flag, 0.0), flags, Scalar(graph, graph.one))


def _normalised(values: list[Scalar], rotations: list[list[int]]) -> tuple[list[Scalar], Scalar]:
    """As `unit_quaternions` gives them; and whether it would accept them."""
    graph, found = values[0].graph, list(values)
    is_valid = every(graph, map(_is_not_infinite, values))
    for parts in rotations:
        length = reduce(Scalar.__add__, (values[i] * values[i] for i in parts)).apply("sqrt")
        is_valid = (formulas.absolute(length - 1.0) > LENGTH_TOLERANCE).select(0.0, is_valid)
        for index in parts:
            found[index] = values[index] / length
    return found, is_valid


def admission(outline: Outline) -> Function:
    """From a step's arguments to a `status`, the `start`, and the `row` of each of its `parts`."""
    graph, n = Graph(), len(outline.observations)
    sizes = {"is_new": 1, "initial_state": len(outline.states), "y": n, "dt": 1}
    sizes |= {"controls": len(outline.inputs), "context": len(outline.context)}
    sizes["variance"] = n * outline.reads_variance
    inputs = {name: [graph.input() for _ in range(size)] for name, size in sizes.items()}
    (is_new,), start, y, (dt,), controls, context, variance = (
        [Scalar(graph, node) for node in nodes] for nodes in inputs.values()
    )

    is_unknown = every(graph, map(is_nan, start))
    start, is_valid_start = _normalised(start, outline.rotations_among(outline.states))
    y, is_valid_y = _normalised(y, outline.rotations_among(outline.observations))
    is_known = every(graph, map(is_finite, start[: outline.required])) * is_valid_start
    starts_here = is_new * is_unknown
    passes = {
        Status.BAD_START: is_new.select(is_unknown + is_known, 1.0),
        Status.BAD_Y: is_valid_y,
        Status.BAD_DT: (dt < 0.0).select(0.0, is_finite(dt)),
        Status.BAD_CONTROLS: every(graph, map(is_finite, controls)),
        Status.BAD_CONTEXT: every(graph, map(_is_not_infinite, context)),
        Status.WAITING: 1.0 - starts_here * every(graph, map(is_nan, y)),
    }
    status = dt.lift(Status.OK)
    for failure, is_passed in reversed(passes.items()):
        status = is_passed.select(status, failure)

    parts = dt.lift(1.0)
    if math.isfinite(outline.longest_step):  # as `substeps` has it
        nearest = (dt / outline.longest_step + 0.5).apply("floor")
        divided = formulas.clamp(nearest, parts, dt.lift(limits.SUBSTEPS))
        parts = (starts_here + formulas.truth(status)).select(1.0, divided)
    row = [*y, starts_here.select(outline.dt, dt / parts), starts_here, *controls, *context]
    most = dt.lift(MOST_VARIANCE)  # as `known_variance` has it
    row += [(each > 0.0).select(formulas.minimum(each, most), math.nan) for each in variance]
    outputs = {"status": [status], "start": start, "parts": [parts], "row": row}
    return Function.of(graph, inputs, {k: [v.index for v in own] for k, own in outputs.items()})


def with_soundness(advance: Function, checks_variances: bool) -> Function:
    """With the output `is_sound`. Where it is 0, the row must not be taken in."""
    graph, estimate = advance.graph, advance.outputs["estimate"]
    flags = [is_finite(Scalar(graph, node)) for node in estimate]
    if checks_variances:
        diagonal = advance.outputs["covariance"][:: len(estimate) + 1]
        variances = [Scalar(graph, node) for node in diagonal]
        flags += [(variance < 0.0).select(0.0, variance < math.inf) for variance in variances]
    return advance.with_outputs(advance.outputs | {"is_sound": [every(graph, flags).index]})
