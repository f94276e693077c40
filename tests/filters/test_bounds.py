from functools import cache

import numpy as np
import pytest

import pbkn
from tests.systems import assert_same, coverage, errors, quick_fit, with_every_part

CHARGE = pbkn.StateSpace.linear(
    [[1]], [[1]], states=["soc"], bounds={"soc": (0, 1)}, Q=2e-3, R=0.01
)
BOX = pbkn.models.constant_velocity(["w"], bounds={"w": (0, None)}, Q=0.05, R=1.0)
STARTS = {CHARGE: [0.9], BOX: [40.0, -1.0]}

every_method = pytest.mark.parametrize("method", ["bkn", "ekf_tuned", "ekf"])


@cache
def fitted(ss, method):
    data = pbkn.simulate(ss, trajectories=20, steps=20, initial_state=STARTS[ss])
    return with_every_part(quick_fit(ss, data, 20, method=method, folds=1))


def track(ss, values):
    return pbkn.dataset(ss, observed=np.array(values, dtype=float)[:, None])


def test_simulate_stays_inside():
    truth = pbkn.simulate(CHARGE, trajectories=20, steps=50).truth
    assert (truth.min(), truth.max()) == (0, 1)


@every_method
def test_a_charge_stays_inside_and_leaves_a_bound_again(method):
    noise = np.random.default_rng(0).normal(0, 0.05, 90)
    filt, data = fitted(CHARGE, method), track(CHARGE, np.repeat([1.1, 0.5, -0.1], 30) + noise)
    for found in (filt.predict(data), filt.smooth(data), filt.forecast(data, ahead=3)):
        assert 0 <= found.estimate.min() < 0.02
        assert 0.98 < found.estimate.max() <= 1
        assert found.estimate[0, 50, 0] == pytest.approx(0.5, abs=0.1)
        assert found.covariance.min() > 1e-5
    draws = filt.sample(data, draws=20).state_draw
    assert 0 <= draws.min() <= draws.max() <= 1
    assert_same(filt.predict(data, backend="compiled"), filt.predict(data, backend="torch"))


@every_method
def test_a_width_does_not_coast_below_zero_and_grows_again(method):
    data = track(BOX, [*np.linspace(30, 10, 15), *[np.nan] * 30, *np.linspace(5, 20, 20)])
    found = fitted(BOX, method).predict(data).isel(trajectory=0)
    assert found.estimate.sel(state="w").min() >= 0
    assert found.estimate.sel(state="w")[-1] == pytest.approx(20, abs=1.5)
    assert np.linalg.eigvalsh(found.covariance).min() > 0


def test_far_from_them_bounds_change_nothing():
    free = pbkn.models.constant_velocity(["w"], Q=0.05, R=1.0)
    data = pbkn.simulate(free, trajectories=3, steps=10, initial_state=[100.0, 0.0])
    assert_same(*(pbkn.fit(ss, data, method="ekf").predict(data) for ss in (BOX, free)))


def test_they_come_back_from_the_file(tmp_path):
    fitted(BOX, "ekf_tuned").save(tmp_path / "filter")
    assert pbkn.load(tmp_path / "filter").stream().step(-5.0).estimate[0] == 0
    with pytest.raises(pbkn.PbknError, match="bounds"):
        pbkn.load(tmp_path / "filter", pbkn.models.constant_velocity(["w"]))


def test_a_method_that_cannot_says_so():
    with pytest.raises(pbkn.PbknError, match="cannot keep bounds"):
        fitted(BOX, "rkn")


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"w": (1, 0)}, "the lower, then the higher"),
        ({"w": (np.nan, 1)}, "the lower, then the higher"),
        ({"w": 0}, "pairs"),
        ({"width": (0, 1)}, "not a state"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.models.constant_velocity(["w"], bounds=bounds)


@pytest.mark.parametrize("method", ["bkn", "ekf_tuned"])
def test_a_state_that_often_rests_on_its_bound_is_calibrated(method):
    def charges(seed):
        rng = np.random.default_rng(seed)
        waves = 0.9 + 0.3 * np.sin(np.arange(80) / 12 + rng.uniform(0, 7, (30, 1)))
        truth = (waves + rng.normal(0, 0.02, waves.shape).cumsum(1)).clip(0, 1)[..., None]
        return pbkn.dataset(CHARGE, observed=rng.normal(truth, 0.1), truth=truth)

    data = charges(1)
    found = quick_fit(CHARGE, charges(0), 100, method=method, folds=1).predict(data)
    assert (data.truth == 1).mean() > 0.3
    assert 0.9 < coverage(found, data, "soc") < 0.995
    assert abs(errors(found, data, "soc") / np.sqrt(found.covariance[..., 0, 0])).max() < 8
