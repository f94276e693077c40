import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_array_equal

import pbkn

SS = pbkn.models.constant_velocity(["x", "y"], dt=0.5)
DRIVEN = pbkn.StateSpace(
    lambda x, u: x + u, lambda x: x, states=["x", "y"], observations=["x", "y"], inputs=["a", "b"]
)
Y = np.arange(12.0).reshape(2, 3, 2)
NAN = np.nan


def test_unequal_lengths_are_padded_and_survive_netcdf(tmp_path):
    data = pbkn.dataset(
        SS,
        observed=[Y[0], Y[1, :1]],
        truth=[np.ones((3, 4)), np.ones((1, 4))],
        context=[np.ones(3), np.ones(1)],
        context_names=["score"],
        initial_state=[1, 2, 3, 4],
        group=["mon", "tue"],
        names=["a", "b"],
    )
    assert_array_equal(data.time, [[0.5, 1, 1.5], [0.5, NAN, NAN]])
    assert_array_equal(data.observed.sel(trajectory="b", observation="y"), [7, NAN, NAN])
    assert_array_equal(data.initial_state.sel(state="vx"), [3, 3])
    data.to_netcdf(tmp_path / "data.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "data.nc"), data)


@pytest.mark.parametrize(
    "observed",
    [
        Y[0],
        Y[0].tolist(),
        [Y[0].astype(int)],
        torch.tensor(Y[:1], dtype=torch.float32, requires_grad=True),
        pd.DataFrame({"y": Y[0, :, 1], "x": Y[0, :, 0]}),
    ],
)
def test_one_trajectory_in_any_form(observed):
    assert_array_equal(pbkn.dataset(SS, observed=observed).observed, Y[:1])


def test_the_data_does_not_share_memory_with_the_input():
    assert not np.shares_memory(pbkn.dataset(SS, observed=Y).observed.values, Y)


def test_masked_and_infinite_values_become_missing():
    assert pbkn.dataset(SS, observed=np.ma.masked_equal(Y, 3)).observed.isnull().sum() == 1
    with pytest.warns(pbkn.PbknWarning, match="trajectory 0, step 1, observation 'y'"):
        data = pbkn.dataset(SS, observed=np.where(Y == 3, np.inf, Y))
    assert data.observed.isnull().sum() == 1


def test_times_may_be_shared_and_may_be_dates():
    dates = np.datetime64("2024-01-31T12:00") + np.array([0, 250, 250], "timedelta64[ms]")
    time = pbkn.dataset(SS, observed=[Y[0], Y[1, :2]], time=dates).time
    assert_array_equal(time - 1_706_702_400, [[0, 0.25, 0.25], [0, 0.25, NAN]])


def test_dates_with_a_zone_are_unix_time():
    dates = pd.Series(pd.date_range("2024-01-31 13:00+01:00", periods=3, freq="s"))
    assert_array_equal(
        pbkn.dataset(SS, observed=Y[0], time=dates).time - 1_706_702_400, [[0, 1, 2]]
    )


@pytest.mark.parametrize(
    ("ss", "arrays", "message"),
    [
        (SS, {"observed": Y.mT}, r"observed has shape \(2, 3\) in trajectory 0.*x, y"),
        (SS, {"observed": []}, "observed"),
        (SS, {"observed": 3.0}, "must be an array"),
        (SS, {"observed": [["a", "b"]]}, "real numbers"),
        (SS, {"truth": Y}, "truth has shape.*NaN"),
        (SS, {"truth": np.ones((3, 3, 4))}, "truth has 3 trajectories"),
        (SS, {"time": [[1, 2, 3], [1, 3, 2]]}, "backwards at trajectory 1, step 2"),
        (SS, {"time": [1, NAN, 3]}, "time is NaN or infinite at trajectory 0, step 1"),
        (SS, {"controls": Y}, "no inputs"),
        (SS, {"initial_state": [1, 2]}, "initial_state has shape"),
        (SS, {"initial_state": [1, 2, NAN, 4]}, "state 'vx'"),
        (SS, {"group": ["a"]}, "each of the 2 trajectories"),
        (SS, {"names": ["a", "a"]}, "'a'"),
        (DRIVEN, {}, "has no controls"),
        (DRIVEN, {"controls": np.where(Y == 9, NAN, Y)}, "trajectory 1, step 1, input 'b'"),
        ("constant_velocity", {}, "must be a pbkn.StateSpace"),
    ],
)
def test_wrong_arrays_are_explained(ss, arrays, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.dataset(ss, **{"observed": Y} | arrays)


def test_too_much_padding_is_refused():
    with pytest.raises(pbkn.PbknError, match="above the limit"):
        pbkn.dataset(SS, observed=[np.ones((200_000, 2))] + [np.ones((1, 2))] * 2000)
