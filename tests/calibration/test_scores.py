import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pbkn
from tests.calibration.kalman import MATRIX, ROW, VECTOR, correlated, from_errors, run

SCORES = ["rmse", "mse_db", "nll", "anees", "coverage"]


@pytest.fixture(scope="module")
def ragged():
    """A dense covariance of its own in every row, and labels missing at random."""
    rng = np.random.default_rng(1)
    shape = (6, 9, 3)
    root = rng.normal(size=(*shape, 3))
    truth = np.where(rng.random(shape) < 0.3, np.nan, 2 * rng.normal(size=shape))
    coords = {"state": list("abc"), "state_bis": list("abc"), "trajectory": list("uvwxyz")}
    estimates = {
        "estimate": (VECTOR, rng.normal(size=shape)),
        "covariance": (MATRIX, root @ root.mT + np.eye(3)),
    }
    return xr.Dataset(estimates, coords), xr.Dataset({"truth": (VECTOR, truth)}, coords)


def row_by_row(estimates, data):
    m = data.sizes["state"]
    errors = (data["truth"] - estimates["estimate"]).values.reshape(-1, m)
    squares, terms = [], []
    for e, P in zip(errors, estimates["covariance"].values.reshape(-1, m, m), strict=True):
        known = ~np.isnan(e)
        if d := known.sum():
            e, P = e[known], P[known][:, known]
            distance = e @ np.linalg.inv(P) @ e
            nll = -stats.multivariate_normal(cov=P).logpdf(e)
            squares += list(e**2)
            terms.append([nll / d, distance / d, distance <= stats.chi2.ppf(0.95, d)])
    return [np.mean(squares) ** 0.5, 10 * np.log10(np.mean(squares)), *np.mean(terms, 0)]


def test_the_scalars_equal_a_loop_over_rows(ragged):
    scores = pbkn.score(*ragged)
    np.testing.assert_allclose([scores[name] for name in SCORES], row_by_row(*ragged))


@pytest.mark.parametrize("dim", ["state", "step", "trajectory"])
def test_each_breakdown_equals_the_scores_of_its_part(ragged, dim):
    scores = pbkn.score(*ragged)
    for index in range(scores.sizes[dim]):
        part = {dim: [index]} | ({"state_bis": [index]} if dim == "state" else {})
        expected = row_by_row(*(whole.isel(part) for whole in ragged))
        np.testing.assert_allclose([scores[f"{s}_by_{dim}"][index] for s in SCORES], expected)


def test_second_moments():
    estimates, data = run()
    estimates["epistemic"] = estimates["covariance"] / 4
    scores = pbkn.score(estimates, data)
    e, P = (data["truth"] - estimates["estimate"]).values, estimates["covariance"].values
    np.testing.assert_allclose(scores["apec"], P.mean(0))
    np.testing.assert_allclose(scores["eec"], np.einsum("nti,ntj->tij", e, e) / len(e))
    np.testing.assert_allclose(scores["variance_ratio"], np.einsum("ntii", P).sum() / (e**2).sum())
    np.testing.assert_allclose(scores["epistemic_share"], 0.25)


def test_anis_is_the_nis_for_each_observed_channel():
    estimates, data = from_errors(np.ones((1, 3, 1)))
    data["observed"] = (*ROW, "observation"), [[[0, 0], [0, np.nan], [np.nan, np.nan]]]
    estimates["nis"] = ROW, [[4, 1, np.nan]]
    assert pbkn.score(estimates, data)["anis"] == 1.5


def test_a_filters_own_radius_is_scored_over_the_states_that_it_covers():
    estimates, data = from_errors(np.array([[[0.5, 9], [1.5, 9], [2.5, 9], [0.1, 9]]]))
    estimates = estimates.assign(radius=2.0).assign_coords(is_labelled=("state", [True, False]))
    scores = pbkn.score(estimates.assign_attrs(level=0.8), data)
    assert (scores["radius_coverage"], scores["radius_level"]) == (0.75, 0.8)
    both = estimates.assign_coords(is_labelled=("state", [True, True]))
    assert np.isnan(pbkn.score(both, data.sel(state=["s0"]))["radius_coverage"])


def test_angles_wrap():
    estimates, data = from_errors(np.full((2, 3, 1), np.pi - 0.1))
    estimates["estimate"][:] = 0.1 - np.pi
    scores = pbkn.score(estimates, data.assign_coords(is_angle=("state", [True])))
    assert float(scores["rmse"]) == pytest.approx(0.2)


def test_units_and_origin_do_not_matter():
    estimates, data = run()
    units = xr.DataArray([1e6, 1e-6], dims="state")
    moved = estimates.assign(
        estimate=(estimates["estimate"] + 5e6) * units,
        covariance=estimates["covariance"] * units * units.rename(state="state_bis"),
    )
    before = pbkn.score(estimates, data)
    after = pbkn.score(moved, data.assign(truth=(data["truth"] + 5e6) * units))
    xr.testing.assert_allclose(before[["anees", "coverage"]], after[["anees", "coverage"]])


def test_the_scores_name_the_states_that_they_cover():
    estimates, data = run()
    data["truth"][..., 1] = np.nan
    assert pbkn.score(estimates, data)["state"].values.tolist() == ["x"]


def test_a_singular_covariance_is_counted_and_reported():
    estimates, data = from_errors(np.full((2, 5, 2), 0.1))
    estimates["covariance"][0, :3] = np.array(
        [[[0, 0], [0, 0]], [[1, 1], [1, 1]], [[1, 2], [2, 1]]]
    )
    with pytest.warns(pbkn.PbknWarning, match="3 of 10 rows have a singular"):
        scores = pbkn.score(estimates, data)
    assert scores["rows_singular"] == 3
    assert scores["coverage"] == 0.7
    assert float(scores["anees"]) == pytest.approx(0.01)
    assert "3 of 10 rows" in scores.attrs["summary"]


@pytest.mark.parametrize(
    ("variable", "where", "count", "rows"),
    [
        ("covariance", np.s_[0, :4], "rows_without_covariance", 4),
        ("estimate", np.s_[1, 20:], "rows_lost", 10),
        ("estimate", np.s_[1], "rows_lost", 30),
        ("estimate", np.s_[2, 25:, 0], "rows_partly_lost", 5),
    ],
)
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e200])
def test_what_is_missing_is_counted_and_reported(variable, where, count, rows, value):
    estimates, data = run()
    estimates[variable][where] = value
    with pytest.warns(pbkn.PbknWarning, match=f"^{rows} of 1,200 rows"):
        scores = pbkn.score(estimates, data)
    assert scores[count] == rows
    assert np.isfinite([scores[name] for name in SCORES]).all()


def test_rows_before_the_first_observation_are_counted_without_a_warning():
    estimates, data = run(gap=slice(0, 3))
    estimates["estimate"][:, :3] = np.nan
    scores = pbkn.score(estimates, data)
    assert (scores["rows"], scores["rows_before_start"], scores["rows_lost"]) == (1080, 120, 0)


@pytest.mark.parametrize(("trajectories", "steps", "least"), [(30, 40, 0.88), (1, 3000, 0.86)])
def test_intervals_hold_the_true_value_although_rows_are_correlated(trajectories, steps, least):
    # Treating these rows as independent would hold it about half of the time.
    errors = correlated(100 * trajectories, steps, 0.9).reshape(100, trajectories, steps, 1)
    bounds = np.array([pbkn.score(*from_errors(part))["anees_interval"] for part in errors])
    assert ((bounds[:, 0] < 1) & (bounds[:, 1] > 1)).mean() >= least


def test_an_interval_is_as_wide_as_students_over_trajectories():
    scores = pbkn.score(*run(1200, 10))
    means = scores["nll_by_trajectory"].values
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    assert np.ptp(scores["nll_interval"].values) == pytest.approx(high - low, rel=0.15)


def test_one_row_has_scores_and_no_interval():
    scores = pbkn.score(*from_errors(np.ones((1, 1, 1))), checks=True)
    assert scores["anees"] == 1
    assert scores["anees_interval"].isnull().all()
    assert (scores["verdict"], scores["coverage_check"]) == ("inconclusive", "too few rows")


def test_scores_survive_netcdf(tmp_path):
    scores = pbkn.score(*run(), checks=True)
    scores.to_netcdf(tmp_path / "scores.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scores.nc"), scores)


def test_scoring_leaves_its_arguments_as_they_were():
    estimates, data = run()
    data["truth"][0, 0] = np.inf
    copies = estimates.copy(deep=True), data.copy(deep=True)
    pbkn.score(estimates, data)
    assert estimates.identical(copies[0]) and data.identical(copies[1])


def test_checking_needs_no_torch():
    code = (
        "import pbkn, sys; pbkn.score, pbkn.report, pbkn.to_arviz, pbkn.plots; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert b"torch" not in loaded.stdout.split()
