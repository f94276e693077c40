"""What a fitted filter offers, on awkward data and with wrong arguments."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pbkn

SS = pbkn.models.constant_velocity(["x"], Q=0.01, R=1.0)
DATA = pbkn.simulate(SS, trajectories=1, steps=60)
WEEKS = np.datetime64("2020-01-05", "ns") + np.timedelta64(7, "D") * np.arange(63)


@pytest.fixture(scope="module")
def filt():
    return pbkn.fit(SS, DATA, method="ekf")


@pytest.mark.parametrize("labels", [2 * np.arange(63), WEEKS], ids=["strided", "dates"])
def test_a_forecast_past_the_end_keeps_and_continues_the_steps_labels(filt, labels):
    found = filt.forecast(DATA.assign_coords(step=labels[:60]), ahead=3, extend=True)
    assert_array_equal(found.step, labels)


def test_steps_that_are_text_cannot_be_continued(filt):
    with pytest.raises(pbkn.PbknError, match="numbers or dates"):
        filt.forecast(DATA.assign_coords(step=DATA.step.astype(str)), ahead=3, extend=True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "is empty"),
        (DATA.assign(time=DATA.time + 1e4 * (DATA.step > 50)), "no rows where the faults"),
        (DATA.assign(truth=DATA.truth.where(DATA.step == 0)), "Drop `truth`"),
    ],
    ids=["nothing", "a long gap", "truth only at the start"],
)
def test_faults_that_cannot_be_judged_are_refused(filt, data, message):
    with pytest.raises(pbkn.PbknError, match=message):
        filt.try_faults(data)


def test_a_misspelt_method_is_named_beside_a_prior(filt):
    with pytest.raises(pbkn.PbknError, match="Did you mean 'ekf_tuned'"):
        pbkn.fit(SS, DATA, method="ekf_tund", prior=filt)
