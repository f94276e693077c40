import json

import numpy as np
import onnx
import onnxruntime
import pytest

import pbkn
from tests.systems import ROBOT, rows_of


@pytest.mark.parametrize(
    "which", [("bkn", "mc_dropout"), ("bkn", "gaussian"), ("ekf_tuned",)], ids="-".join
)
def test_onnxruntime_equals_stream(robot_filter, robot_data, which, tmp_path):
    filt, path = robot_filter(*which), tmp_path / "step.onnx"
    filt.export_onnx(path, members=5, seed=1)
    onnx.checker.check_model(path)
    session = onnxruntime.InferenceSession(path)
    assert json.loads(session.get_modelmeta().custom_metadata_map["states"]) == list(ROBOT.states)
    shapes = {given.name: given.shape for given in session.get_inputs()}
    names = [result.name for result in session.get_outputs()]
    for index in (0, 1):  # a known start, and an unknown one after empty rows
        rows, start = rows_of(robot_data, index)
        tracker, state = filt.stream(**start, members=5, seed=1), np.zeros(shapes["state"])
        for row in rows:
            feed = row | {"state": state, "dt": np.array([row["dt"] or ROBOT.dt])}
            feed["initial_state"] = robot_data.initial_state.values[index]
            feed = {name: feed[name] for name in shapes}
            refused = session.run(["next_state"], feed | {"y": np.array([np.inf, 0, 0])})[0]
            np.testing.assert_array_equal(refused, state)
            found, wanted = (
                dict(zip(names, session.run(None, feed), strict=True)),
                tracker.step(**row),
            )
            state = found.pop("next_state")
            for name, value in found.items():
                np.testing.assert_allclose(value, getattr(wanted, name), 1e-6, 1e-7, err_msg=name)


def test_other_methods_are_refused(robot_filter, tmp_path):
    with pytest.raises(pbkn.PbknError, match="ONNX export is for"):
        robot_filter("rkn").export_onnx(tmp_path / "step.onnx")
    assert not list(tmp_path.iterdir())


def test_it_avoids_what_onnxruntime_before_1_26_cannot_load(robot_filter, tmp_path):
    robot_filter().export_onnx(tmp_path / "step.onnx", members=2)
    nodes = onnx.load(tmp_path / "step.onnx").graph.node
    assert len({node.name for node in nodes} - {""}) == len(nodes)
    assert "Transpose" not in {node.op_type for node in nodes}
