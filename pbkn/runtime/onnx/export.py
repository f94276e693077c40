"""The ONNX model of one `stream` step. docs/deployment.md describes its inputs and outputs."""

import json
import math

import numpy as np
import torch

from pbkn.data.tracks import Row
from pbkn.filters import start
from pbkn.filters.base import Method
from pbkn.runtime.compiler.tracer import Tracer
from pbkn.runtime.kernel import CompiledEnsemble
from pbkn.runtime.onnx.writer import DOUBLE, Writer, onnx
from pbkn.runtime.tracing import example

OPSET, IR_VERSION = 17, 8


def export(ensemble: CompiledEnsemble, context: tuple[str, ...], radius: float) -> bytes:
    method, step, members = ensemble.method, ensemble.compiled.step, ensemble.members
    ss, m, carried, w = method.ss, method.m, len(step.state), Writer()
    extras = {"controls": len(ss.inputs), "context": len(context)}
    extras = {name: size for name, size in extras.items() if size}

    def any_of(flags: str) -> str:
        return w("Greater", w("ReduceMax", w("Cast", flags, to=DOUBLE)), 0.0)

    # The state's first value is 1 once the filter has started, so zeros stand for a new track.
    is_new = w("Equal", w("Slice", "state", [0], [1]), 0.0)
    placed = w("And", is_new, any_of(w("IsNaN", "initial_state")))
    dt = w("Where", placed, ss.dt, "dt")
    row = w("Unsqueeze", w("Concat", "y", dt, w("Cast", placed, to=DOUBLE), *extras, axis=0), [1])
    first, later = w.branch(), w.branch()
    begun = first("Expand", _begin(first, method, row), [carried, members])
    kept = later("Reshape", later("Slice", "state", [1], [1 + carried * members]), [-1, members])
    state = w(
        "If",
        is_new,
        then_branch=first.graph({}, {begun: [carried, members]}),
        else_branch=later.graph({}, {kept: [carried, members]}),
    )
    given = {state: step.state, w("Expand", row, [1, members]): step.row}
    given[w.constant(ensemble.draw.T)] = step.draw
    wanted = step.new_state, step.estimate[:m], step.estimate[m:-2], step.estimate[-2:-1]
    matrices = [matrix.detach().numpy() for matrix in step.matrices]
    new_state, *estimates = w.scalars(step.graph, given, wanted, matrices, members)
    results = _moments(w, method, members, *estimates)

    # Like `stream`, it leaves the state alone unless the row gives a finite estimate.
    unobserved = w("Not", any_of(w("Not", w("IsNaN", "y"))))
    bad_values = any_of(w("IsNaN", w("Concat", w("Mul", results["estimate"], 0.0), dt, axis=0)))
    refused = w("Or", w("Or", bad_values, w("Less", dt, 0.0)), w("And", placed, unobserved))
    for name, value in results.items():
        w("Where", refused, math.nan, value, name=name)
    moved_on = w("Concat", [1.0], w("Reshape", new_state, [-1]), axis=0)
    w("Where", refused, "state", moved_on, name="next_state")
    w("Identity", [radius], name="radius")

    size = [1 + carried * members]
    inputs = {"state": size, "initial_state": [m], "y": [method.n], "dt": [1]}
    outputs = {"next_state": size, "estimate": [m], "covariance": [m, m], "epistemic": [m, m]}
    model = onnx.helper.make_model(
        w.graph(
            inputs | {n: [k] for n, k in extras.items()}, outputs | {"nis": [1], "radius": [1]}
        ),
        opset_imports=[onnx.helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="pbkn",
    )
    names = {"states": ss.states, "observations": ss.observations, "inputs": ss.inputs}
    described = {**names, "context": context, "angles": ss.angles, "dt": ss.dt}
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in described.items()})
    return model.SerializeToString()


@torch.no_grad()
def _begin(w: Writer, method: Method, row: str) -> str:
    """The packed state before a first row, as one column."""
    initial_state, first_row = method.scales.centre[None].clone(), example(method, 0)[2]
    tracer = Tracer()
    given = {w("Unsqueeze", "initial_state", [1]): tracer.watch(initial_state).tolist()}
    given[row] = tracer.watch(first_row).tolist()
    with np.errstate(all="ignore"), tracer:
        unpacked = Row.unpack(method.ss, first_row)
        placed = start.place(method.ss, method.scales, unpacked)
        state = method.begin(
            torch.where(unpacked.starts_here > 0, placed, initial_state), first_row
        )
    return w.scalars(tracer.graph, given, [tracer.nodes(state)[0].tolist()], [], lanes=1)[0]


def _moments(
    w: Writer, method: Method, members: int, x: str, covariance: str, nis: str
) -> dict[str, str]:
    """From the members' values, each of shape (entry, member)."""
    turn = math.tau * method.ss._state_is_angle.numpy()[:, None]

    def wrapped(value: str) -> str:
        return w("Sub", value, w("Mul", turn, w("Floor", w("Add", w("Div", value, math.tau), 0.5))))

    def mean(value: str, *shape: int) -> str:
        return w("Reshape", w("ReduceMean", value, axes=[1]), list(shape))

    first = w("Slice", x, [0], [1], [1])
    offsets = wrapped(w("Sub", x, first))
    shift = mean(offsets, -1, 1)
    deviations = w("Sub", offsets, shift)
    squares = w("MatMul", deviations, w("Transpose", deviations))
    epistemic = w("Div", squares, max(members - 1.0, 1.0))
    return {
        "estimate": w("Reshape", wrapped(w("Add", first, shift)), [-1]),
        "covariance": w("Add", mean(covariance, method.m, method.m), epistemic),
        "epistemic": epistemic,
        "nis": mean(nis, 1),
    }
