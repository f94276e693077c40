import numpy as np
import pytest

import pbkn
from tests.calibration.kalman import from_errors, run, scaled


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1, "calibrated"), (0.5, "overconfident"), (2, "too cautious")]
)
def test_the_exact_filter_passes_and_a_halved_or_doubled_covariance_is_caught(factor, verdict):
    runs = (run(20, 50, seed=seed) for seed in range(30))
    found = [pbkn.score(scaled(estimates, factor), data) for estimates, data in runs]
    assert np.mean([scores["verdict"].item() == verdict for scores in found]) >= 0.9


@pytest.mark.parametrize(
    ("size", "sentence"),
    [
        (3, "Overconfident: the error bars should be 3.00 times as wide"),
        (0.25, "Too cautious: the error bars are 4.00 times as wide as they need to be"),
        (1.05, "Calibrated: the errors are 1.05 times the size claimed"),
    ],
)
def test_the_summary_says_by_how_much(size, sentence):
    errors = np.random.default_rng(0).normal(size=(200, 50, 1))
    scores = pbkn.score(*from_errors(size * errors / np.mean(errors**2) ** 0.5))
    assert scores.attrs["summary"].startswith(sentence)


def test_a_fault_in_one_state_cannot_hide_in_the_mean():
    errors = np.random.default_rng(0).normal(size=(100, 50, 4)) * np.sqrt([0.8, 0.8, 1.6, 0.8])
    scores = pbkn.score(*from_errors(errors))
    assert float(scores["anees"]) == pytest.approx(1, abs=0.05)
    assert scores.attrs["summary"].startswith("Overconfident: for 's2'")


def test_a_region_that_misses_too_often_is_overconfident_whatever_the_anees():
    errors = np.where(np.random.default_rng(0).random((100, 50, 1)) < 0.2, 5**0.5, 0)
    scores = pbkn.score(*from_errors(errors))
    assert float(scores["anees"]) == pytest.approx(1, abs=0.1)
    assert scores["verdict"] == "overconfident"


def test_a_few_rows_prove_nothing_unless_the_fault_is_gross():
    errors = np.array([0.3, -1.8, 0.9]).reshape(3, 1, 1)
    assert pbkn.score(*from_errors(errors))["verdict"] == "inconclusive"
    assert pbkn.score(*from_errors(10 * errors))["verdict"] == "overconfident"


def test_without_a_covariance_there_is_still_an_error_and_a_reason():
    estimates, data = run()
    bare = estimates.drop_vars("covariance").assign_attrs(covariance_note="It needs R.")
    scores = pbkn.score(bare, data)
    assert scores["verdict"] == "no covariance"
    assert scores.attrs["summary"].endswith("It needs R.")
    assert scores["rmse"] == pbkn.score(estimates, data)["rmse"]
    assert scores["rows_without_covariance"] == 1200


def test_a_covariance_of_some_states_only_is_told_how_to_score_those():
    estimates, data = run()
    estimates["covariance"][..., 1, :] = estimates["covariance"][..., 1] = np.nan
    assert "data.sel(state=['x'])" in pbkn.score(estimates, data).attrs["summary"]
    assert pbkn.score(estimates, data.sel(state=["x"]))["verdict"] == "calibrated"


def test_a_covariance_of_zero_is_overconfident():
    estimates, data = run()
    with pytest.warns(pbkn.PbknWarning, match="singular"):
        assert pbkn.score(scaled(estimates, 0), data)["verdict"] == "overconfident"
