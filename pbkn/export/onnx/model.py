"""The ONNX model of one `stream` step. docs/deployment.md describes its inputs and outputs."""

import json
import math

import numpy as np

from pbkn.common.files import PathLike, replacing
from pbkn.export.checks import with_soundness
from pbkn.export.onnx.writer import BOOL, DOUBLE, INT64, Writer, onnx
from pbkn.export.step import ExportedStep

OPSET, IR_VERSION = 17, 8
RESULTS = ("estimate", "covariance", "epistemic", "nis")
# These follow `radius`, so that the other outputs have the same places in every model.
OPTIONAL_RESULTS = ("rotation_covariance", "fault")


def write_onnx(step: ExportedStep, path: PathLike) -> None:
    ss, w, layout = step.method.ss, Writer(), step.method.moment_layout
    shapes = {
        name: list(layout.shapes[name]) or [1]
        for name in RESULTS + OPTIONAL_RESULTS
        if name in layout.shapes
    }
    size = [1 + len(step.advance.inputs["state"]) * step.members]
    arguments = {n: [len(own)] for n, own in step.admit.inputs.items() if own and n != "is_new"}

    # The state's first value is 1 once the filter has started, so zeros stand for a new track.
    is_new = w("Equal", w("Slice", "state", [0], [1]), 0.0)
    given = _given(w, step, is_new, list(arguments))
    admitted = w.scalars(step.admit, given)
    state = _state_before(w, step, is_new, admitted["start"], admitted["row"])
    found = _advanced(w, step, state, admitted, list(shapes))

    # Like `stream`, it leaves the state alone unless the row gives a finite estimate.
    is_taken = w("And", w("Equal", admitted["status"], 0.0), w("Equal", found["is_sound"], 1.0))
    is_taken = w("Reshape", is_taken, [1])
    for name, shape in shapes.items():
        w("Where", is_taken, w("Reshape", found[name], shape), math.nan, name=name)
    moved_on = w("Concat", [1.0], w("Reshape", found["next_state"], [-1]), axis=0)
    w("Where", is_taken, moved_on, "state", name="next_state")
    w("Identity", [step.radius], name="radius")

    outputs = {"next_state": size, **{name: shapes[name] for name in RESULTS}, "radius": [1]}
    model = onnx.helper.make_model(
        w.graph({"state": size} | arguments, outputs | shapes),
        opset_imports=[onnx.helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="pbkn",
    )
    names = {"states": ss.states, "observations": ss.observations, "inputs": ss.inputs}
    described = {**names, "context": step.outline.context, "angles": ss.angles, "dt": ss.dt}
    described |= {"rotations": ss.rotations, "sensors": step.method.sensors}
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in described.items()})
    with replacing(path) as scratch:
        scratch.write_bytes(model.SerializeToString())


def _given(w: Writer, step: ExportedStep, is_new: str, arguments: list[str]) -> dict[str, str]:
    """The arguments as columns. NaN in a state that a start needs makes all of it unknown."""
    required = w("Slice", "initial_state", [0], [len(step.method.system.required_start)])
    is_unknown = w("Greater", w("ReduceSum", w("Cast", w("IsNaN", required), to=DOUBLE)), 0.0)
    given = {name: name for name in arguments} | {
        "is_new": w("Cast", is_new, to=DOUBLE),
        "initial_state": w("Where", is_unknown, math.nan, "initial_state"),
        # A track that starts from its first observation has no earlier row to measure dt from.
        "dt": w("Where", w("And", is_new, is_unknown), step.method.ss.dt, "dt"),
    }
    return {name: w("Unsqueeze", value, [1]) for name, value in given.items()}


def _state_before(w: Writer, step: ExportedStep, is_new: str, start: str, row: str) -> str:
    """The members' states (entry, member) before the row."""
    first, later = w.branch(), w.branch()
    shape = [len(step.advance.inputs["state"]), step.members]
    begun = first.scalars(step.begin, {"start": start, "row": row})["state"]
    begun = first("Expand", begun, shape)
    kept = later("Reshape", later("Slice", "state", [1], [1 + math.prod(shape)]), shape)
    then, otherwise = first.graph({}, {begun: shape}), later.graph({}, {kept: shape})
    return w("If", is_new, then_branch=then, else_branch=otherwise)


def _advanced(
    w: Writer, step: ExportedStep, state: str, admitted: dict[str, str], results: list[str]
) -> dict[str, str]:
    """A loop over the row's parts. It gives the last one's outputs, or the first unsound one's."""
    wanted = {name: step.advance.outputs[name] for name in ("next_state", *results)}
    advance = with_soundness(step.advance.with_outputs(wanted), checks_variances=False)
    shapes = {name: [len(nodes), 1] for name, nodes in advance.outputs.items()}
    shapes["next_state"][1] = step.members
    parts = w("Cast", w("Squeeze", admitted["parts"]), to=INT64)

    body = w.branch()
    part, goes_on, *before = (body.new_name() for _ in range(2 + len(shapes)))
    is_last = body("Equal", body("Add", part, 1), parts)
    is_y = np.arange(len(advance.inputs["row"]))[:, None] < step.method.n
    row = body("Where", body("And", body("Not", is_last), is_y), math.nan, admitted["row"])
    given = {"state": before[0], "row": body("Expand", row, [1, step.members])}
    given["constants"] = body.constant(step.constants.T)
    matrices = [body("Gather", W.transpose(1, 2, 0), step.fold, axis=2) for W in step.matrices]
    found = body.scalars(advance, given, step.members, matrices)
    # Each member has the same moments, so the first one's will do.
    after = [body("Slice", found[name], [0], shape[1:], [1]) for name, shape in shapes.items()]
    is_sound = body("Equal", body("Squeeze", after[-1]), 1.0)
    graph = body.graph(
        {part: [], goes_on: [], **dict(zip(before, shapes.values(), strict=True))},
        {is_sound: [], **dict(zip(after, shapes.values(), strict=True))},
        types={part: INT64, goes_on: BOOL, is_sound: BOOL},
    )
    first = [state, *(np.zeros(shape) for shape in list(shapes.values())[1:])]
    last = {name: w.new_name() for name in shapes}
    w.node("Loop", [parts, True, *first], list(last.values()), body=graph)
    return last
