"""Initial states from a table, states that start by themselves, and quaternions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import pbkn
from pbkn.data import layout
from tests.data.turning import POSE

NAN = np.nan
LINE = pbkn.models.constant_velocity(["x"])


def labelled(quaternions):
    truth = np.hstack([np.zeros((len(quaternions), 6)), quaternions])
    return pbkn.dataset(POSE, observed=truth[:, :3], truth=truth)


def test_start_columns_on_a_first_row_give_the_initial_state():
    table = pd.DataFrame({"track": list("aab"), "time": [2, 1, 1], "obs_x": 0})
    data = pbkn.read_table(table.assign(start_x=[NAN, 5, NAN], start_vx=[NAN, 1, NAN]), LINE)
    assert_array_equal(data.initial_state, [[5, 1], [NAN, NAN]])
    with pytest.raises(pbkn.PbknError, match=r"row 0, column 'start_x'.*first row"):
        pbkn.read_table(table.assign(start_x=[5, NAN, NAN], start_vx=[1, NAN, NAN]), LINE)
    with pytest.warns(pbkn.PbknWarning, match="lacks start_vx"):
        assert "initial_state" not in pbkn.read_table(table.assign(start_x="Turin"), LINE)


def test_further_states_need_no_start_and_no_truth():
    start = [1, 2, 3, 0, 0, 0, 1, 0, 0, 0]
    columns = {f"start_{name}": [value] for name, value in zip(POSE.states, start, strict=False)}
    table = pd.DataFrame(columns | {"obs_x": 0, "obs_y": 0, "obs_z": 0})
    arrays = pbkn.dataset(POSE, observed=[[0, 0, 0]], truth=[start], initial_state=start)
    short = arrays.isel(state=slice(10))
    unnamed = short.drop_vars("state")
    for data in (
        arrays,
        pbkn.read_table(table, POSE),
        *(layout.checked(POSE, d) for d in (short, unnamed)),
    ):
        assert_array_equal(data.initial_state, [[*start, NAN]])
    assert_array_equal(arrays.truth, [[[*start, NAN]]])
    with pytest.raises(pbkn.PbknError, match="state 'x'"):
        pbkn.dataset(POSE, observed=[[0, 0, 0]], initial_state=[NAN, *start[1:]])


def test_quaternions_are_normalised_and_missing_as_a_whole():
    data = labelled([[0.61, 0, 0, 0.81], [1, NAN, 0, 0]])
    assert_allclose(
        data.truth[0, :, 6:10], [np.array([0.61, 0, 0, 0.81]) / 1.014002, [NAN] * 4], 1e-6
    )
    assert_array_equal(data.quaternion_part, [-1] * 6 + [0, 1, 2, 3, -1])
    assert "quaternion_part" not in pbkn.dataset(LINE, observed=[[0]]).coords
    assert layout.checked(POSE, data).identical(data)


@pytest.mark.parametrize(
    ("q", "message"), [([2, 0, 0, 0], "length 2"), ([0] * 4, "leave it empty")]
)
def test_a_quaternion_far_from_unit_length_is_refused(q, message):
    with pytest.raises(pbkn.PbknError, match=f"truth at trajectory 0, step 1.*{message}"):
        labelled([[1, 0, 0, 0], q])


def test_only_the_wrong_order_gets_a_warning():
    rng = np.random.default_rng(0)
    wobble = Rotation.from_rotvec(0.05 * rng.normal(size=(200, 3)))
    driving = Rotation.from_rotvec(np.outer(np.linspace(0, 3, 200), [0, 0, 1])) * wobble
    turned_round = Rotation.from_rotvec([0, 0, np.pi]) * wobble
    upside_down = driving * Rotation.from_rotvec([np.pi, 0, 0])
    for attitudes in (wobble, driving, turned_round, upside_down, Rotation.random(200, rng)):
        labelled(np.roll(attitudes.as_quat(), 1, axis=1))
    with pytest.warns(pbkn.PbknWarning, match="order x, y, z, w"):
        labelled(driving.as_quat())
