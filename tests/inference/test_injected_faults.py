"""The faults that training lays over its windows."""

import numpy as np
import pytest

import pbkn
from pbkn.data.tracks import Tracks
from pbkn.filters.bkn.method import BKN
from pbkn.filters.measuring import measure
from pbkn.inference.training import faults
from pbkn.stepping.method import Options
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
    method = BKN(ROVER, measure(ROVER, sound), "mc_dropout", Options()).requires_grad_(False)
    return lambda seed=0: faults.Faults(method, np.ones(2), 400, np.random.default_rng(seed))


def changed(rows, sound):
    differs = (rows != sound) & np.isfinite(sound)
    return np.stack([differs[:, own].any(1) for own in COLUMNS.values()], axis=1)


def test_one_sensor_fails_at_a_time_and_only_that_one_is_labelled(sound, injector):
    rows = sound.rows.copy()
    labels, _ = injector().lay_over(rows, None, is_start=True)
    is_changed = changed(rows, sound.rows)
    assert is_changed.sum(1).max() == 1
    assert 0.1 < is_changed.any(1).mean() < 0.6
    assert not is_changed[: faults.SETTLING].any()
    assert is_changed[labels == 1].all()
    assert (np.nanmean(labels, axis=0) > 0.01).all()
    np.testing.assert_array_equal(
        np.isnan(labels[:, 0]), np.isnan(rows[:, 0]) & np.isnan(rows[:, 1])
    )
    np.testing.assert_array_equal(
        rows[:, 2:4], sound.rows[:, 2:4]
    )  # the step, and the start's mark
    assert np.isnan(rows[1::2, :2]).all()  # no reading is made up
    assert np.isfinite(rows[:, 4:]).all()  # and no input is lost


def test_a_seed_repeats(sound, injector):
    found = [sound.rows[:3000].copy() for _ in range(3)]
    for rows, seed in zip(found, (0, 0, 1), strict=True):
        injector(seed).lay_over(rows, None, is_start=False)
    assert [np.array_equal(found[0], rows, equal_nan=True) for rows in found[1:]] == [True, False]


@pytest.mark.parametrize(
    ("kind", "wanted"),
    [
        ("offset", lambda u: u + 3),
        ("ramp", lambda u: u + 3 * np.arange(40) / 40),
        ("stuck", lambda u: np.full(40, u[0])),
        ("zero", lambda u: 0 * u),
        ("gain", lambda u: -0.5 * u),
    ],
)
def test_a_fault_goes_on_into_the_next_window_and_then_ends(sound, injector, kind, wanted):
    own, rows = injector(), sound.rows[:50].copy()
    own.calm = 1e9
    fault = faults.Fault(1, kind, length=40, size=np.array([3.0]), gain=-0.5, fade=1e9)
    _, left = own.lay_over(rows[:25], fault, is_start=False)
    labels, left = own.lay_over(rows[25:], left, is_start=False)
    np.testing.assert_allclose(rows[:40, 4], wanted(sound.rows[:40, 4]))
    assert left is None
    assert not changed(rows, sound.rows[:50])[40:].any()
    assert not labels[15:, 1].any()


def test_without_faults_none_is_injected_and_none_is_seen_in_sound_data(monkeypatch):
    monkeypatch.setattr(faults.Faults, "lay_over", lambda *_, **__: pytest.fail("It injected."))
    filt, data = (
        quick_fit(ROVER, rover_drives(4, seed=0), 40, folds=1, faults=False),
        rover_drives(4, seed=1),
    )
    data.observed[:, 200] += 50
    is_named = filt.predict(data).fault > 0.5
    assert is_named.sel(sensor="gps")[:, 200].all()
    assert is_named.mean() < 0.01


def test_faults_is_a_flag():
    with pytest.raises(pbkn.PbknError, match="faults"):
        pbkn.fit(ROVER, rover_drives(1, seed=0), faults="no")
