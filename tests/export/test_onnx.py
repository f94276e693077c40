import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import pbkn
from tests.export.cases import (
    CASES,
    SETTINGS,
    assert_close,
    bad_rows,
    case,
    streamed,
    tracks,
)


def opened(filt, folder):
    filt.export_onnx(path := folder / "step.onnx", **SETTINGS)
    onnx.checker.check_model(path)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    names = [result.name for result in session.get_outputs()]

    def run(state, start, row):
        feed = row | {"state": state, "initial_state": start, "dt": np.array([row["dt"]])}
        return dict(zip(names, session.run(None, feed), strict=True))

    return session, run, np.zeros(session.get_inputs()[0].shape)


def all_nodes(graph):
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from all_nodes(attribute.g)


@pytest.mark.parametrize("name", CASES)
def test_onnxruntime_equals_stream(name, tmp_path):
    filt, data = case(name)
    session, run, new = opened(filt, tmp_path)
    described = session.get_modelmeta().custom_metadata_map
    assert json.loads(described["states"]) == list(filt.ss.states)
    outputs = ["next_state", "estimate", "covariance", "epistemic", "nis", "radius"]
    outputs += ["rotation_covariance"] * bool(filt.ss.rotations)
    outputs += ["fault"] * (filt.method == "bkn" and "format1" not in name)
    for start, rows in tracks(filt, data):
        state = new
        for row, wanted in zip(rows, streamed(filt, start, rows), strict=True):
            found = run(state, start, row)
            assert list(found) == outputs
            state = found.pop("next_state")
            assert_close(found, wanted)
        for _, row in bad_rows(filt.ss, rows[-1]):
            found = run(state, start, row)
            np.testing.assert_array_equal(found["next_state"], state)
            assert np.isnan(found["estimate"]).all()

    # What onnxruntime before 1.26 cannot load.
    nodes = list(all_nodes(onnx.load(tmp_path / "step.onnx").graph))
    assert len({node.name for node in nodes} - {""}) == len(nodes)
    assert "Transpose" not in {node.op_type for node in nodes}


def test_a_start_with_any_nan_is_unknown_and_reads_no_dt(tmp_path):
    filt, _ = case("line-ekf")
    _, run, new = opened(filt, tmp_path)
    found = run(new, np.array([5.0, np.nan]), {"y": np.array([2.0]), "dt": np.nan})
    assert_close({"estimate": found["estimate"]}, filt.stream().step([2.0]))


def test_a_row_that_overflows_is_not_taken_in(tmp_path):
    _, run, new = opened(case("line-ekf")[0], tmp_path)
    found = run(new, np.array([0.0, 1e300]), {"y": np.array([2.0]), "dt": 1e300})
    assert np.isnan(found["estimate"]).all()
    assert not found["next_state"].any()


def test_a_bearing_along_a_negated_axis(tmp_path):
    """The negation turns a zero into −0.0."""
    ss = pbkn.StateSpace(
        lambda x: x,
        lambda x: torch.atan2(x[..., :1], -x[..., 1:]),
        states=["north", "west"],
        observations=["bearing"],
        Q=0.01,
        R=0.01,
    )
    data = pbkn.simulate(ss, trajectories=2, steps=5, initial_state=[5.0, 1.0])
    filt, start = pbkn.fit(ss, data, method="ekf"), np.array([5.0, 0.0])
    _, run, new = opened(filt, tmp_path)
    found = run(new, start, {"y": np.array([1.6]), "dt": ss.dt})
    assert_close({"estimate": found["estimate"]}, filt.stream(initial_state=start).step([1.6]))


def test_other_methods_are_refused(tmp_path):
    with pytest.raises(pbkn.PbknError, match="ONNX export is for"):
        case("line-rkn")[0].export_onnx(tmp_path / "step.onnx")
    assert not list(tmp_path.iterdir())
