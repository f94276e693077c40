"""`fit(prior=)`: a saved filter learns from a new log, without the old ones."""

from pathlib import Path

import pytest

import pbkn
from tests.systems import quick_fit

SS = pbkn.models.constant_velocity(["x"])


def logs(count, seed, R=1.0, steps=100):
    return pbkn.simulate(SS, trajectories=count, steps=steps, Q=0.01, R=R, seed=seed)


def score(filt, R=1.0):
    return pbkn.score(filt.predict(data := logs(60, 9, R)), data)


@pytest.fixture(scope="module", params=["ekf_tuned", "bkn"])
def old(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("prior") / "old"
    quick_fit(SS, logs(30, 0), 40, method=request.param).save(path)
    return pbkn.load(path)


@pytest.mark.parametrize("has_truth", [True, False])
def test_a_short_log_does_no_harm(old, has_truth):
    today = logs(1, 1, steps=15)
    newer = quick_fit(SS, today if has_truth else today.drop_vars("truth"), None, prior=old)
    assert newer.method == old.method
    assert score(newer).rmse < 1.01 * score(old).rmse
    assert score(newer).nll < score(old).nll + 0.02


@pytest.mark.filterwarnings("ignore::pbkn.calibration.faults.FaultWarning")  # of the old filter
def test_a_changed_sensor_is_followed(old):
    newer = quick_fit(SS, logs(6, 1, R=25.0), None, prior=old)
    best = pbkn.fit(pbkn.models.constant_velocity(["x"], Q=0.01, R=25.0), logs(1, 0), method="ekf")
    assert score(newer, 25.0).rmse < 1.05 * score(best, 25.0).rmse < score(old, 25.0).rmse
    assert 0.9 < score(newer, 25.0).coverage < 0.99


def test_what_cannot_be_a_prior(old):
    stored = pbkn.load(Path(__file__).parents[1] / "stored/format3/sealed/odometry.bkn.safetensors")
    for ss, prior, message in (
        (stored.ss, stored, "saved in format 3.*Fit once"),
        (pbkn.models.constant_velocity(["y"]), old, "another model"),
        (SS, "old.safetensors", "pbkn.load"),
    ):
        with pytest.raises(pbkn.PbknError, match=message):
            pbkn.fit(ss, logs(1, 0), prior=prior)
