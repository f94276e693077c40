"""A filter fitted on tame data meets what real receivers do."""

import warnings

import numpy as np
import pytest

import pbkn
from tests.systems import quick_fit

SS = pbkn.models.constant_velocity(["x"])
NOISE, FAR = {"Q": 0.01, "R": 4.0}, 5e6


@pytest.fixture(scope="module", params=["bkn", "ekf_tuned"])
def filt(request):
    data = pbkn.simulate(SS, trajectories=100, steps=60, **NOISE)
    return quick_fit(SS, data, 100, method=request.param, folds=2 if request.param == "bkn" else 1)


@pytest.fixture(scope="module")
def data():
    return pbkn.simulate(SS, trajectories=100, steps=60, seed=1, **NOISE)


def after(filt, fixes):
    tracker = filt.stream()
    return tracker, [tracker.step(fix) for fix in fixes][-1]


def test_a_parked_receiver_does_not_lock_the_filter_out(filt):
    _, last = after(filt, [0.0] * 60 + list(range(1, 19)))
    assert last.estimate[0] == pytest.approx(18, abs=1.2)
    assert 0.3 < np.sqrt(last.covariance[0, 0]) < 2.5


def test_a_lasting_jump_is_followed(filt, data):
    fixes = data.observed.values[0, :, 0] + 1e4 * (np.arange(60) >= 40)
    assert after(filt, fixes)[1].estimate[0] == pytest.approx(fixes[-1], abs=8)


def test_a_long_step_equals_many_short_ones(filt, data):
    fixes = data.observed.values[0]
    long, short = after(filt, fixes)[0].step(None, dt=300), after(filt, [*fixes, *[None] * 300])[1]
    deviation = np.sqrt(short.covariance[0, 0])
    assert np.sqrt(long.covariance[0, 0]) == pytest.approx(deviation, rel=0.1)
    assert long.estimate[0] == pytest.approx(short.estimate[0], abs=0.1 * deviation)
    table = pbkn.dataset(SS, observed=[*fixes, [np.nan]], time=[*range(60), 359])
    np.testing.assert_allclose(filt.predict(table).covariance[0, -1], long.covariance)


@pytest.mark.parametrize("row", [0, 1, 3, 30])
@pytest.mark.filterwarnings("ignore::pbkn.calibration.faults.FaultWarning")
def test_a_zero_among_far_fixes_is_forgotten_within_ten_rows(filt, data, row):
    far = data.drop_vars("initial_state").assign(observed=data.observed + FAR)
    far.observed[:, row] = 0.0
    errors = filt.predict(far).estimate[..., 0] - FAR - data.truth[..., 0]
    assert abs(errors[:, row + 10 :]).max() < 6


@pytest.mark.parametrize("method", ["bkn", "ekf_tuned"])
def test_zeros_in_the_training_data_count_as_missing(method):
    clean = pbkn.simulate(SS, trajectories=4, steps=1000, initial_state=[FAR, 0], **NOISE)
    spoiled, missing = clean.copy(deep=True), clean.copy(deep=True)
    spoiled.observed[:, 500], missing.observed[:, 500] = 0.0, np.nan
    with pytest.warns(pbkn.PbknWarning, match=r"4 rows.*x = 0"):
        found = quick_fit(SS, spoiled, 20, method=method, folds=1).predict(clean)
    assert found.identical(quick_fit(SS, missing, 20, method=method, folds=1).predict(clean))
    assert pbkn.score(found, clean).rmse < 0.9


def test_the_error_bars_hold_after_the_fact_and_ahead(filt, data):
    informed = pbkn.fit(pbkn.models.constant_velocity(["x"], **NOISE), data, method="ekf")
    best = pbkn.score(informed.smooth(data), data)
    assert pbkn.score(filt.smooth(data), data).mse_db - best.mse_db < 0.2
    for found in (filt.smooth(data), *(filt.forecast(data, ahead=rows) for rows in (0, 1, 10, 30))):
        error = (found.estimate - data.truth).values[..., None]
        squares = (error * np.linalg.solve(found.covariance, error)).sum((-2, -1))
        assert 0.92 < (squares <= float(found.radius) ** 2).mean() < 0.98


def test_the_right_candidates_distance_follows_chi_squared(filt, data):
    found = []
    for fixes, start in zip(data.observed.values[:40], data.initial_state.values, strict=False):
        tracker = filt.stream(initial_state=start)
        for fix in fixes:
            found.append(tracker.distances([fix])[0])
            tracker.step(fix)
    shares = (np.array(found)[:, None] < [0.455, 3.841]).mean(0)  # χ²'s median, and its 95%
    assert abs(shares - [0.5, 0.95]).max() < 0.04


@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [("time", 1000, "in seconds"), ("time", 1e-3, "in seconds"), ("observed", 1000, "its unit")],
)
def test_another_unit_gets_one_warning(filt, data, name, factor, message):
    data = data.isel(trajectory=[0], step=slice(12))
    data = data.assign({name: data[name] * factor})
    for run in (filt.predict, filt.smooth):
        with pytest.warns(pbkn.PbknWarning, match=message):
            run(data)
    tracker, dt = filt.stream(), float(data.time[0, 1] - data.time[0, 0])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for fix in data.observed.values[0]:
            tracker.step(fix, dt=dt)
    assert [message in str(each.message) for each in said] == [True]


def test_louder_noise_and_one_long_gap_get_none(filt):
    data = pbkn.simulate(SS, trajectories=5, steps=20, Q=1.0, R=400.0)
    data["time"][:, 10:] += 200
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        filt.predict(data)
    assert not said
