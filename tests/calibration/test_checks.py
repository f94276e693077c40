import numpy as np
import pytest

import pbkn
from pbkn.calibration.dependence import correlation_time
from pbkn.calibration.rows import gather
from tests.calibration.kalman import correlated, from_errors, run, scaled


def outcomes(estimates, data):
    scores = pbkn.score(estimates, data, checks=True)
    return [scores["coverage_check"].item(), *scores["pit_check"].values.tolist()]


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_thinning_keeps_the_bands_valid(correlation):
    # Unthinned, nearly every sample with the correlation 0.95 would leave the band.
    errors = correlated(60 * 40, 40, correlation).reshape(60, 40, 40, 1)
    found = np.array([outcomes(*from_errors(part)) for part in errors])
    assert ((found == "inside").mean(0) >= 0.85).all()


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_halved_or_doubled_covariance_leaves_the_band(factor):
    runs = (run(100, 50, seed=seed) for seed in range(10))
    assert {outcomes(scaled(estimates, factor), data)[0] for estimates, data in runs} == {"outside"}


def test_the_right_size_with_the_wrong_shape_leaves_the_bands():
    errors = np.random.default_rng(0).choice([-1.0, 1.0], (100, 20, 1))
    assert outcomes(*from_errors(errors)) == ["outside", "outside"]


def test_the_pit_finds_a_bias():
    errors = 0.5 + 0.75**0.5 * np.random.default_rng(0).normal(size=(100, 20, 1))
    assert outcomes(*from_errors(errors))[1] == "outside"


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_correlation_time_of_an_autoregression(correlation):
    estimates, data = from_errors(correlated(20, 2000, correlation))
    expected = pytest.approx((1 + correlation) / (1 - correlation), rel=0.2)
    assert correlation_time(gather(estimates, data)) == expected
    assert correlation_time(gather(estimates.drop_vars("covariance"), data)) == expected
