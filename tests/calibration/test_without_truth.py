import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pbkn
from pbkn.calibration.conformal import Regions
from pbkn.calibration.rows import gather
from pbkn.cli.scores import as_json, as_text
from pbkn.reporting.track_panels import select
from tests.calibration.kalman import ROW, VECTOR, correlated, run, without_truth
from tests.calibration.test_plots import drawn
from tests.calibration.test_report import Page

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
ESTIMATES, DATA = without_truth()
SCORES = pbkn.score(ESTIMATES, DATA)
INNOVATION = DATA["observed"] - ESTIMATES["predicted_observation"]
Z = INNOVATION / np.sqrt(ESTIMATES["innovation_variance"])
ONLY_NIS = ESTIMATES.drop_dims("observation")
CHANNELS = (*ROW, "observation")
NOTE = "Its error bars rest on <b>near = 0.5</b>."


def test_the_innovations_are_scored_overall_and_by_channel():
    terms = {
        "nll": Z.copy(data=-stats.norm.logpdf(Z)) + np.log(ESTIMATES["innovation_variance"]) / 2,
        "anis": Z**2,
        "coverage": (abs(Z) <= stats.norm.ppf(0.975)).where(Z.notnull()),
    }
    for name, term in terms.items():
        np.testing.assert_allclose(SCORES[f"innovation_{name}_by_observation"], term.mean(ROW))
        overall = float(term.mean("observation").mean())
        assert float(SCORES[f"innovation_{name}"]) == pytest.approx(overall)
        low, high = SCORES[f"innovation_{name}_interval"]
        assert low < overall < high
    rms = SCORES["innovation_rms_by_observation"]
    xr.testing.assert_allclose(rms, (INNOVATION**2).mean(ROW) ** 0.5)
    assert float(SCORES["innovation_rms"]) == pytest.approx(float((INNOVATION**2).mean() ** 0.5))
    assert (SCORES["rows"], SCORES["rows_before_start"], SCORES["rows_lost"]) == (1170, 30, 0)


def test_the_states_have_no_scores_and_the_summary_says_so(tmp_path):
    scores = pbkn.score(ESTIMATES, DATA, checks=True)
    for name in ("rmse", "mse_db", "nll", "anees", "coverage", "error_scale", "rmse_by_step"):
        assert scores[name].isnull().all()
    assert scores.sizes["state"] == 0
    assert scores.attrs["summary"].startswith("Calibrated in its one-step predictions")
    assert "error bars cannot be checked" in scores.attrs["summary"]
    scores.to_netcdf(tmp_path / "scores.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scores.nc"), scores)


@pytest.mark.parametrize(
    "data",
    [
        DATA.assign(truth=(VECTOR, np.full((30, 40, 1), np.nan))),
        DATA.drop_vars("state"),
        DATA.transpose("observation", "step", ...),
    ],
)
def test_truth_may_be_absent_or_nan_and_channels_go_by_name(data):
    xr.testing.assert_allclose(pbkn.score(ESTIMATES.isel(observation=[1, 0]), data), SCORES)


def test_where_some_batches_have_truth_the_states_are_scored_on_those():
    estimates, data = run()
    scores = pbkn.score([estimates, estimates], [data.drop_vars("truth"), data])
    assert float(scores["nll"]) == pytest.approx(float(pbkn.score(estimates, data)["nll"]))


@pytest.mark.parametrize("only_nis", [False, True])
@pytest.mark.parametrize(
    ("told", "verdict"), [(0.1, "overconfident"), (1, "calibrated"), (10, "too cautious")]
)
def test_the_verdict_follows_the_noise_that_the_filter_is_told(told, verdict, only_nis):
    estimates, data = without_truth(told=told)
    estimates = estimates.drop_dims("observation") if only_nis else estimates
    assert pbkn.score(estimates, data)["verdict"] == verdict


def given(innovations, **coords):
    """Predictions of zero with unit variance, and these innovations."""
    estimates = {
        "estimate": (VECTOR, np.zeros((*innovations.shape[:2], 1))),
        "predicted_observation": (CHANNELS, np.zeros(innovations.shape)),
        "innovation_variance": (CHANNELS, np.ones(innovations.shape)),
    }
    return xr.Dataset(estimates, coords), xr.Dataset({"observed": (CHANNELS, innovations)})


def test_the_correlation_is_between_a_channels_own_successive_innovations():
    innovations = np.full((40, 300, 2), np.nan)
    innovations[:, :, :1] = correlated(40, 300, 0)
    innovations[:, ::3, 1:] = correlated(40, 100, 0.7)
    scores = pbkn.score(*given(innovations))
    np.testing.assert_allclose(scores["innovation_correlation_by_observation"], [0, 0.7], atol=0.03)
    assert "innovations of '1' are correlated" in scores.attrs["summary"]
    assert "correlated" not in SCORES.attrs["summary"]
    assert np.isnan(pbkn.score(*given(np.ones((9, 1, 1))))["innovation_correlation"])


def test_channels_that_move_together_are_not_blamed_for_it():
    innovations = np.tile(np.random.default_rng(0).normal(size=(100, 50, 1)), 8)
    scores = pbkn.score(*given(innovations), checks=True)
    assert float(scores["innovation_coverage"]) == pytest.approx(0.95, abs=0.01)
    assert (scores["verdict"], scores["coverage_check"]) == ("calibrated", "inside")


def test_observed_angles_wrap():
    pair = given(np.full((2, 3, 1), 2 * np.pi - 0.1), observation_is_angle=("observation", [True]))
    assert float(pbkn.score(*pair)["innovation_rms"]) == pytest.approx(0.1)


@pytest.mark.parametrize("plain", [0, 1])
def test_an_observed_quaternion_counts_as_three_in_nis_and_nowhere_else(plain):
    estimates, data = given(np.ones((2, 5, 4 + plain)))
    estimates["predicted_observation"][..., :4] = np.nan
    scores = pbkn.score(estimates.assign(nis=(ROW, np.full((2, 5), 3.0 + plain))), data)
    assert (scores["anis"], scores["innovation_anis"]) == (1, 1)
    assert scores.sizes["observation"] == plain


def test_nis_alone_gives_its_mean_and_coverage():
    scores, channels = pbkn.score(ONLY_NIS, DATA), DATA["observed"].count("observation")
    assert float(scores["innovation_anis"]) == pytest.approx((ONLY_NIS["nis"] / channels).mean())
    inside = ONLY_NIS["nis"] <= stats.chi2.ppf(0.95, channels)
    assert float(scores["innovation_coverage"]) == pytest.approx(inside.mean())
    assert np.isnan([scores["innovation_rms"], scores["innovation_nll"]]).all()


def test_forecasts_have_no_correlation_and_lose_no_rows_at_the_start():
    estimates, data = without_truth(ahead=5)
    data["observed"][0, 4:] = estimates["predicted_observation"][0] = np.nan  # too short for any
    scores = pbkn.score(estimates, data)
    assert (scores["rows_before_start"], scores["rows_lost"]) == (29 * 5 + 4, 0)
    assert np.isnan(scores["innovation_correlation"])
    assert scores.attrs["summary"].startswith("Calibrated in its forecasts of the observations 5")


def test_a_forecast_of_the_states_is_lost_only_where_it_was_due():
    estimates, data = run(3, 20)
    estimates["estimate"][:, :5] = estimates["estimate"][:2] = np.nan
    data["truth"][0, 5:] = data["observed"][0, 5:] = np.nan
    with pytest.warns(pbkn.PbknWarning, match="20 of 35 rows lost"):
        assert pbkn.score(estimates.assign_attrs(ahead=5), data)["rows_before_start"] == 10


def test_plots_show_the_observations():
    (axes,) = pbkn.plots.errors(ESTIMATES, DATA, states=["near"], trajectory=2).axes
    np.testing.assert_allclose(drawn(axes, "innovation")[:, 1], INNOVATION[2, :, 0])
    (axes,) = pbkn.plots.track(ESTIMATES, DATA, states="near").axes
    np.testing.assert_allclose(drawn(axes, "observed")[:, 1], DATA["observed"][0, :, 0])
    (axes,) = pbkn.plots.shares(ESTIMATES.assign(epistemic=ESTIMATES["covariance"] / 4), DATA).axes
    assert axes.patches[0].get_width() == pytest.approx(25)


def test_channels_that_take_turns_are_drawn_against_time_around_their_longest_gap():
    innovations = np.ones((1, 400, 2))
    innovations[0, ::2, 0] = innovations[0, 1::2, 1] = innovations[0, 300:320] = np.nan
    figure = pbkn.plots.track(*given(innovations))
    assert [axes.get_xlabel() for axes in figure.axes] == ["step", "step"]
    assert select(gather(*given(innovations)), None, 100).tolist() == list(range(260, 360))


def test_the_rows_between_a_slow_sensors_readings_are_no_gap():
    innovations = np.full((1, 400, 2), np.nan)
    innovations[0, ::4] = 1.0
    assert select(gather(*given(innovations)), None, 100).tolist() == list(range(150, 250))
    innovations[0, 300] = np.nan
    (shade,) = [
        each
        for each in pbkn.plots.errors(*given(innovations)).axes[0].collections
        if each.get_zorder() == 0
    ]
    (path,) = shade.get_paths()
    assert (path.vertices[:, 0].min(), path.vertices[:, 0].max()) == (296.5, 303.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pbkn.plots.errors(ESTIMATES, DATA, states=["x"]), "without truth.*near, far"),
        (lambda: pbkn.plots.track(ONLY_NIS, DATA), "only plots.reliability"),
        (lambda: pbkn.score(ONLY_NIS.assign(nis=np.nan), DATA), "Nor can its observations"),
        (lambda: pbkn.score(ESTIMATES, DATA.isel(observation=[0])), "Only in the estimates: 'far'"),
        (lambda: Regions.from_estimates(ESTIMATES, DATA, ["x"]), "no labels"),
    ],
)
def test_what_cannot_be_done_is_explained(call, message):
    with pytest.raises(pbkn.PbknError, match=message):
        call()


def test_the_text_the_json_and_the_report_say_what_was_checked(tmp_path):
    estimates = ESTIMATES.assign_attrs(accuracy_note=NOTE, smoothed=1)
    scores, rms = pbkn.score(estimates, DATA), float((INNOVATION**2).mean() ** 0.5)
    text = " ".join(as_text({"f": scores, "g": pbkn.score(ONLY_NIS, DATA)}).split())
    assert f"Innovation RMS of near {np.mean(INNOVATION[..., 0] ** 2) ** 0.5:.4g} -" in text
    found = json.loads(as_json(scores), parse_constant=pytest.fail)
    assert (found["rmse"], found["innovation_rms"]) == (None, pytest.approx(rms))
    assert (found["observations"], found["accuracy_note"]) == (["near", "far"], NOTE)
    page = Page(pbkn.report({"old": ONLY_NIS, "f": estimates}, DATA, tmp_path / "r.html"))
    assert "f calibrated on the observations" in page.text
    assert "ANEES" not in page.text and "b" not in page.tags
    for shown in (text, page.text):
        assert NOTE in shown and "cannot be checked" in shown and "smoothing is not" in shown
