"""Which channels make up a sensor."""

import numpy as np
import pytest
import torch

import pbkn


def model(observations=("a", "b", "c"), inputs=("u", "v"), **settings):
    return pbkn.StateSpace(
        lambda x, u: x + u.sum(-1, keepdim=True),
        lambda x: torch.cat([x] * len(observations), dim=-1),
        states=["x"],
        observations=list(observations),
        inputs=list(inputs),
        Q=0.1,
        R=1.0,
        **settings,
    )


def sensors_of(ss, slow=()):
    """The `slow` channels have only every other row."""
    data = pbkn.simulate(ss, trajectories=2, steps=6, controls=np.zeros((6, len(ss.inputs))))
    data.observed[:, 1::2, list(slow)] = np.nan
    return pbkn.fit(ss, data, method="ekf").sensors


@pytest.mark.parametrize(
    ("settings", "slow", "wanted"),
    [
        ({}, [], ("a_b_c", "u", "v")),
        ({}, [0, 2], ("a_c", "b", "u", "v")),
        ({"observations": "abcde"}, [], ("a_to_e", "u", "v")),
        ({"observations": "au"}, [0], ("a", "obs_u", "u_u", "v")),
        ({"sensors": {"left": ["c"], "right": ["a", "b"]}}, [0], ("left", "right", "u", "v")),
        ({"sensors": {"imu": ["b", "u", "v"]}}, [], ("imu", "a_c")),
        ({"sensors": {"u": ["a", "b", "c"]}}, [], ("u", "u_", "v")),
        (
            {"observations": "au", "sensors": {"s": ["u_u"], "t": ["obs_u"]}},
            [],
            ("s", "t", "a", "v"),
        ),
    ],
)
def test_declared_sensors_come_first_and_the_rest_are_what_comes_together(settings, slow, wanted):
    assert sensors_of(model(**settings), slow) == wanted


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("odometry", {"gps", "wheels", "gyro"}),
        ("attitude", {"accelerometer", "magnetometer", "gyro"}),
        ("inertial", {"gps", "accelerometer", "gyro"}),
    ],
)
def test_the_built_in_models_name_theirs(name, wanted):
    assert set(getattr(pbkn.models, name)().sensors) == wanted


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensors": ["a"]}, "must map names"),
        ({"sensors": {"gps": []}}, "'gps'"),
        ({"sensors": {"gps": "ab"}}, "'gps'"),
        ({"sensors": {1: ["a"]}}, "sensors"),
        ({"sensors": {"gps": ["x"]}}, "neither an observation nor an input"),
        ({"sensors": {"gps": ["a"], "other": ["obs_a"]}}, "obs_a twice"),
        ({"observations": "au", "sensors": {"gps": ["u"]}}, "Write 'obs_u' or 'u_u'"),
    ],
)
def test_bad_sensors(settings, message):
    with pytest.raises(pbkn.PbknError, match=message):
        model(**settings)


def test_a_rotation_belongs_to_one_sensor():
    names = ["qw", "qx", "qy", "qz"]
    given = {"states": names, "observations": names, "rotations": [names]}
    with pytest.raises(pbkn.PbknError, match="divides the rotation"):
        pbkn.StateSpace(lambda x: x, lambda x: x, **given, sensors={"half": names[:2]})


def test_bkn_gives_a_probability_for_each_sensor(robot_filter, robot_data):
    filt = robot_filter()
    found = filt.predict(robot_data)
    assert found.fault.dims == ("trajectory", "step", "sensor")
    assert tuple(found.sensor.values) == filt.sensors
    assert (found.fault.notnull() == found.estimate.notnull().all("state")).all()
    assert 0 <= found.fault.min() < found.fault.max() <= 1
    assert filt.smooth(robot_data).fault.equals(found.fault)
    assert "fault" not in robot_filter("ekf_tuned").predict(robot_data)
