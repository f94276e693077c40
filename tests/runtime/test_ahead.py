"""Smoothing and forecasts, and a tracker's questions about its next row."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import pbkn
from tests.systems import ROBOT, assert_same, rows_of, values_of

KALMAN = ["bkn", "ekf_tuned", "ekf"]
OTHERS = ["bkn_published", "kalmannet1", "rkn"]


@pytest.mark.parametrize("method", KALMAN + OTHERS)
@pytest.mark.parametrize("ahead", [0, 1, 4])
def test_a_forecast_is_a_run_without_the_last_observations(robot_filter, robot_data, method, ahead):
    filt = robot_filter(method)
    found = filt.forecast(robot_data, ahead=ahead)
    for row in (2, 10):
        blind = robot_data.copy(deep=True)
        blind.observed[:, max(row - ahead + 1, 0) :] = np.nan
        if method == "bkn_published" and ahead:  # it draws anew at each step
            assert_array_equal(*(f.estimate[:, row].isnull() for f in (found, filt.predict(blind))))
        else:
            assert_same(found.isel(step=row), filt.predict(blind).isel(step=row))


def test_a_forecast_reads_no_context_of_the_hidden_rows(robot_filter, robot_data):
    changed = robot_data.copy(deep=True)
    changed.context[:, 8:] += 5
    found = (robot_filter().forecast(d, ahead=3).isel(step=10) for d in (robot_data, changed))
    assert_same(*found)


@pytest.mark.parametrize("ahead", [-1, 1.5, None])
def test_a_bad_horizon_is_refused(robot_filter, robot_data, ahead):
    with pytest.raises(pbkn.PbknError, match="ahead must be"):
        robot_filter("ekf").forecast(robot_data, ahead=ahead)


@pytest.mark.parametrize("method", KALMAN)
def test_smoothing_ends_as_filtering_does_and_gains_before(robot_filter, robot_data, method):
    filt = robot_filter(method)
    smoothed, filtered = filt.smooth(robot_data), filt.predict(robot_data)
    last = {"trajectory": 0, "step": -1}
    assert_same(smoothed.isel(last), filtered.isel(last))
    assert_array_equal(smoothed.estimate.isnull(), filtered.estimate.isnull())
    assert pbkn.score(smoothed, robot_data).rmse < pbkn.score(filtered, robot_data).rmse
    assert np.linalg.eigvalsh(smoothed.covariance[0]).min() > 0
    assert abs(smoothed.estimate.sel(state="heading")).max() <= np.pi
    assert_same(filt.smooth(robot_data.isel(trajectory=[3])), smoothed.isel(trajectory=[3]))


@pytest.mark.parametrize("method", OTHERS)
def test_other_methods_say_that_they_cannot_smooth(robot_filter, robot_data, method):
    with pytest.raises(pbkn.PbknError, match=r"cannot smooth.*bkn, ekf_robust, ekf_tuned or ekf"):
        robot_filter(method).smooth(robot_data)


def test_a_report_takes_them_as_they_are(robot_filter, robot_data, tmp_path):
    filt = robot_filter()
    found = {"back": filt.smooth(robot_data), "onward": filt.forecast(robot_data, ahead=2)}
    pbkn.report(found, robot_data, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert ">back<" in page
    assert ">onward<" in page


@pytest.fixture(params=[(m, b) for m in KALMAN for b in ("compiled", "torch")], ids="-".join)
def under_way(request, robot_filter, robot_data):
    """A tracker after nine rows, and the tenth."""
    (method, backend), (rows, start) = request.param, rows_of(robot_data, 0)
    tracker = robot_filter(method).stream(**start, members=1, backend=backend)
    for row in rows[:9]:
        tracker.step(**row)
    return tracker, rows[9] | {"y": ROBOT.h(torch.tensor(robot_data.truth.values[0, 9])).numpy()}


@pytest.mark.parametrize("dt", [0.5, 2.6])
def test_a_trackers_forecast_is_a_step_that_it_does_not_take(under_way, dt):
    tracker, row = under_way
    blind, untouched = copy.copy(tracker), copy.copy(tracker)
    found = tracker.forecast(dt, controls=row["controls"])
    assert_same(values_of(found), values_of(blind.step(**row | {"y": None, "dt": dt})))
    assert_same(values_of(tracker.step(**row)), values_of(untouched.step(**row)), 0)


@pytest.mark.parametrize("dt", [0.5, 2.6])
def test_distances_of_one_member_are_each_candidates_nis_and_change_nothing(under_way, dt):
    tracker, row = under_way
    y, untouched = row.pop("y"), copy.copy(tracker)
    candidates = y + np.array([[0, 0, 0], [1, 0, 0.2], [np.nan, 0.02, 0], [0, 0, 2 * np.pi]])
    found = tracker.distances(candidates, **row | {"dt": dt})
    wanted = [copy.copy(tracker).step(each, **row | {"dt": dt}).nis for each in candidates]
    assert_allclose(found, wanted, rtol=1e-6)
    assert found[3] == pytest.approx(found[0])
    assert_same(values_of(tracker.step(y, **row)), values_of(untouched.step(y, **row)), 0)


@pytest.mark.parametrize("taken", [0, 9])
def test_an_ensembles_distances_are_those_of_its_moments(robot_filter, robot_data, taken):
    (rows, start), found = rows_of(robot_data, 0), []
    y, row = np.array([35.0, 0.6, 2.0]), {"dt": 0.5, "controls": [1.0, 0.2]}
    candidates = [*np.where(np.eye(3) > 0, y, np.nan), y]
    for backend in ("compiled", "torch"):
        tracker = robot_filter().stream(**start, backend=backend)
        for each in rows[:taken]:
            tracker.step(**each)
        found.append(tracker.distances(candidates, **row))
    ahead = tracker.forecast(**row)
    errors = np.angle(np.exp(1j * (y - ahead.predicted_observation)))
    errors[0] = y[0] - ahead.predicted_observation[0]
    assert_allclose(found[0][:3], errors**2 / ahead.innovation_variance, rtol=1e-8)
    assert_allclose(*found, rtol=1e-8)


def test_distances_of_nothing_and_of_bad_candidates(under_way):
    tracker, row = under_way
    y = row.pop("y")
    assert tracker.distances(np.empty((0, 3)), **row).shape == (0,)
    assert_array_equal(np.isnan(tracker.distances([y, [np.nan] * 3], **row)), [False, True])
    with pytest.raises(pbkn.PbknError, match="candidates"):
        tracker.distances([[1.0, 2.0]], **row)


def test_before_the_start_there_is_nothing_to_say(robot_filter):
    tracker = robot_filter().stream()
    assert np.isnan(tracker.forecast(0.5, controls=[1, 0]).estimate).all()
    assert np.isnan(tracker.distances([[30.0, 0.5, 0.0]], controls=[1, 0])).all()


def test_a_method_without_an_innovation_covariance_gives_no_distances(robot_filter):
    tracker = robot_filter("kalmannet1").stream(initial_state=[0, 0, 0])
    with pytest.raises(pbkn.PbknError, match="no distances"):
        tracker.distances([[30.0, 0.5, 0.0]], controls=[1, 0])


def test_a_first_candidate_completes_a_partial_start_as_its_step_would():
    ss = pbkn.models.attitude(Q=1e-4, R=0.01, initial_covariance=0.01)
    y, still = np.array([0.1, 0, 9.81, 0, 20, -40]), [0, 0, 0]
    data = pbkn.dataset(ss, observed=np.tile(y, (6, 1)), controls=np.zeros((6, 3)))
    filt = pbkn.fit(ss, data, method="ekf")
    tracker = filt.stream(initial_state=[1, 0, 0, 0], backend="torch")
    assert_allclose(tracker.distances([y], controls=still), tracker.step(y, controls=still).nis)
    with pytest.raises(pbkn.PbknError, match="must be numbers"):
        filt.stream(initial_state=[1, [0, 0]], backend="torch")
