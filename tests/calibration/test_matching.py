import numpy as np
import pytest
import xarray as xr

import pbkn
from tests.calibration.kalman import run

ESTIMATES, DATA = run(12, 10)
EXPECTED = pbkn.score(ESTIMATES, DATA)
BACKWARDS = slice(None, None, -1)


@pytest.mark.parametrize(
    "rearranged",
    [
        ESTIMATES.transpose("state_bis", "step", "state", "trajectory"),
        ESTIMATES.isel(trajectory=BACKWARDS),
        ESTIMATES.isel(state=BACKWARDS),
        ESTIMATES.isel(state_bis=BACKWARDS),
        ESTIMATES.isel(state=BACKWARDS, state_bis=BACKWARDS).drop_vars("state_bis"),
        ESTIMATES.drop_vars(["trajectory", "state", "state_bis"]),
    ],
)
def test_names_decide_and_not_order(rearranged):
    xr.testing.assert_allclose(pbkn.score(rearranged, DATA), EXPECTED)


def test_batches_score_as_the_whole():
    parts = [slice(0, 5), slice(5, None)]
    batches = ([whole.isel(trajectory=part) for part in parts] for whole in (ESTIMATES, DATA))
    xr.testing.assert_allclose(pbkn.score(*batches), EXPECTED)


def test_batches_of_unequal_length_score_as_the_padded_whole():
    parts = [{"trajectory": slice(0, 5), "step": slice(0, 4)}, {"trajectory": slice(5, None)}]
    padded = DATA.copy(deep=True)
    padded["truth"][:5, 4:] = padded["observed"][:5, 4:] = np.nan
    batches = ([whole.isel(part) for part in parts] for whole in (ESTIMATES, DATA))
    xr.testing.assert_allclose(pbkn.score(*batches), pbkn.score(ESTIMATES, padded))


def test_selecting_states_of_the_data_scores_their_block():
    scores = pbkn.score(ESTIMATES, DATA.sel(state=["v"]))
    assert float(scores["nll"]) == pytest.approx(float(EXPECTED["nll_by_state"].sel(state="v")))


@pytest.mark.parametrize(
    ("estimates", "data", "message"),
    [
        (DATA, ESTIMATES, "no 'estimate'.*order of the arguments"),
        (ESTIMATES["estimate"].values, DATA, "must be an xarray Dataset"),
        (ESTIMATES.drop_vars("nis"), DATA.drop_vars("truth"), "no 'truth'.*'nis'"),
        (ESTIMATES, DATA * np.nan, "no labels"),
        (ESTIMATES * np.nan, DATA, "No row has both"),
        (ESTIMATES.rename(step="t"), DATA, "needs .'trajectory', 'step', 'state'"),
        (ESTIMATES.isel(step=slice(5)), DATA, "'step' the estimates have 5 .* has 10"),
        (ESTIMATES.isel(trajectory=slice(11)), DATA, "Only in the data: 'run 11'"),
        (ESTIMATES.sel(state=["x"]), DATA, "truth for 'v'"),
        (ESTIMATES.isel(state_bis=[0]), DATA, "2 rows .* 1 columns"),
        ([ESTIMATES, ESTIMATES], [DATA], "2 batches of estimates and 1 of data"),
    ],
)
def test_a_mismatch_is_explained(estimates, data, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.score(estimates, data)
