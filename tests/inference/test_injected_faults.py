"""The faults that training lays over its tracks."""

import numpy as np
import pytest

import pbkn
from pbkn.data.tracks import Tracks
from pbkn.filters.bayesian.method import BKN
from pbkn.filters.measuring import measure
from pbkn.inference.upper import faults
from tests.systems import ROVER, quick_fit, rover_drives

COLUMNS = {"gps": [0, 1], "wheels": [4], "gyro": [5]}  # of a packed row


@pytest.fixture(scope="module")
def sound():
    """One long track, whose receiver has every other row."""
    data = rover_drives(1, seed=0, rows=30_000)
    data.observed[:, 1::2] = np.nan
    return Tracks.of(ROVER, data)


@pytest.fixture(scope="module")
def injector(sound):
    method = BKN(ROVER, measure(ROVER, sound), "mc_dropout", BKN.Options()).requires_grad_(False)
    return lambda seed=0: faults.Faults(method, np.random.default_rng(seed))


def changed(rows, sound):
    differs = (rows != sound) & np.isfinite(sound)
    return np.stack([differs[:, own].any(1) for own in COLUMNS.values()], axis=1)


def test_one_sensor_fails_at_a_time_and_only_that_one_is_labelled(sound, injector):
    rows = sound.rows.copy()
    labels, is_changed = injector().lay_over(rows), changed(rows, sound.rows)
    assert is_changed.sum(1).max() == 1
    assert 0.1 < is_changed.any(1).mean() < 0.6
    assert (np.nanmean(labels, axis=0) > 0.01).all()
    assert ((labels == 1).sum(1) <= 1).all()
    assert is_changed[::2][labels[::2] == 1].mean() > 0.95
    np.testing.assert_array_equal(rows[:, 2:4], sound.rows[:, 2:4])  # the step, the start's mark
    assert np.isnan(rows[1::2, :2]).all()  # no reading is made up
    assert np.isfinite(rows[:, 4:]).all()  # and no input is lost


def test_a_seed_repeats(sound, injector):
    found = [sound.rows[:3000].copy() for _ in range(3)]
    for rows, seed in zip(found, (0, 0, 1), strict=True):
        injector(seed).lay_over(rows)
    assert [np.array_equal(found[0], rows, equal_nan=True) for rows in found[1:]] == [True, False]


def test_without_faults_none_is_injected_and_none_is_seen_in_sound_data(monkeypatch):
    monkeypatch.setattr(faults.Faults, "lay_over", lambda *_, **__: pytest.fail("It injected."))
    filt = quick_fit(ROVER, rover_drives(4, seed=0), 40, folds=1, faults=False)
    data = rover_drives(4, seed=1)
    data.observed[:, 200] += 50
    is_named = filt.predict(data).fault > 0.5
    assert is_named.sel(sensor="gps")[:, 200].all()
    assert is_named.mean() < 0.01


def test_faults_is_a_flag():
    with pytest.raises(pbkn.PbknError, match="faults"):
        pbkn.fit(ROVER, rover_drives(1, seed=0), faults="no")
