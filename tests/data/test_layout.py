import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pbkn
from pbkn.data.layout import checked, lengths

SS = pbkn.models.constant_velocity(["x", "y"])
RNG = np.random.default_rng(0)
DATA = pbkn.dataset(
    SS,
    observed=RNG.normal(size=(2, 3, 2)),
    truth=RNG.normal(size=(2, 3, 4)),
    context=RNG.normal(size=(2, 3, 2)),
    context_names=["score", "size"],
    initial_state=RNG.normal(size=(2, 4)),
    group=["mon", "tue"],
)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.transpose(*reversed(list(data.dims))),
        lambda data: data.isel(observation=[1, 0], state=[2, 0, 3, 1], feature=[1, 0]),
        lambda data: data.drop_vars(["observation", "state", "is_angle", "time"]),
        lambda data: data.assign(time=("step", [1, 2, 3]), other=("thing", [1])),
    ],
)
def test_dimensions_and_names_may_come_in_any_order(change):
    xr.testing.assert_identical(checked(SS, change(DATA), context=["score", "size"]), DATA)


def test_one_selected_trajectory_gets_its_dimension_back():
    xr.testing.assert_identical(checked(SS, DATA.isel(trajectory=1)), DATA.isel(trajectory=[1]))


def test_states_without_labels_may_be_left_out():
    truth = checked(SS, DATA.drop_vars("initial_state").sel(state=["y"])).truth
    assert_array_equal(truth.notnull().all(["trajectory", "step"]), [False, True, False, False])


def test_the_truth_is_not_read_unless_asked_for():
    assert "truth" not in checked(SS, DATA.assign(truth="unreadable"), truth=False)


def test_rows_after_the_end_are_blanked_in_a_copy():
    given = DATA.assign(time=DATA.time.where(DATA.step <= DATA.trajectory))
    data = checked(SS, given)
    assert lengths(data).tolist() == [1, 2]
    assert data.observed.count() == 6
    assert given.observed.count() == 12


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.observed.values, "must be an xarray Dataset"),
        (DATA.rename(observed="y"), "no variable 'observed'"),
        (DATA.rename(step="t"), "observed has the dimensions"),
        (DATA.assign_coords(observation=["x", "yy"]), "Did you mean 'y'"),
        (DATA.sel(observation=["x"]), "lacks the observation 'y'"),
        (DATA.drop_vars("context"), "fitted with the context score"),
        (DATA.isel(step=slice(0)), "0 steps"),
    ],
)
def test_wrong_datasets_are_explained(data, message):
    with pytest.raises(pbkn.PbknError, match=message):
        checked(SS, data, context=["score"])
