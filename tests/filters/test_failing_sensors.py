"""Filters that were fitted on sound data meet sensors that fail."""

import numpy as np
import pytest
import torch

import pbkn
from tests.systems import ROVER, coverage, errors, quick_fit, rover_drives

pytestmark = pytest.mark.filterwarnings("ignore::pbkn.calibration.faults.FaultWarning")

# Two sensors show x. Nothing but its own sensor shows y.
MOTION = torch.tensor(np.kron([[1, 1], [0, 1]], np.eye(2)), dtype=torch.float64)
THREE = pbkn.StateSpace(
    lambda x: x @ MOTION.T,
    lambda x: x[..., [0, 0, 1]],
    states=["x", "y", "vx", "vy"],
    observations=["x1", "x2", "y"],
    sensors={"first": ["x1"], "second": ["x2"], "lone": ["y"]},
    Q=[0.01, 0.01, 0.003, 0.003],
    R=1.0,
)
DURING = slice(200, 300)  # of the rover's rows


@pytest.fixture(scope="module")
def three():
    data = pbkn.simulate(THREE, trajectories=40, steps=150).drop_vars("initial_state")
    return quick_fit(THREE, data, 250, folds=1)


@pytest.fixture
def tracks():
    return pbkn.simulate(THREE, trajectories=60, steps=150, seed=1).drop_vars("initial_state")


@pytest.fixture
def drives():
    return rover_drives(12, seed=1)


def test_a_silent_sensor_has_a_gap_of_its_own(three, tracks):
    tracks.observed[:, 50:, 2] = np.nan
    found = three.predict(tracks)
    assert coverage(found, tracks, "y", slice(100, None)) > 0.85
    # A false alarm widens x on about 2% of the rows, with a gap in y or without.
    assert (found.covariance[:, 100:, 0, 0] < 0.5).mean() > 0.95


def test_of_two_sensors_the_one_that_shifts_is_named_or_both_are_covered(three, tracks):
    tracks.observed[:, 80:, 1] += 10
    found, later = three.predict(tracks), slice(90, None)
    assert coverage(found, tracks, "x", later) > 0.85
    named = (found.fault[:, later] > 0.5).mean(["trajectory", "step"])
    assert named.sel(sensor="second") > 0.6
    assert named.sel(sensor="first") < named.sel(sensor="second") / 2
    assert named.sel(sensor="lone") < 0.01


def test_a_lasting_jump_is_followed_if_the_other_sensors_cannot_check_it(three, tracks):
    tracks.observed[:, 80:, 2] += 100
    assert abs(errors(three.predict(tracks), tracks, "y")[:, 100:] - 100).max() < 5


@pytest.mark.parametrize("offset", [1e3, 5e6])
def test_a_channel_that_starts_late_is_unknown_until_seen_and_then_right(three, tracks, offset):
    tracks.observed[..., 2] += offset
    tracks.truth[..., 1] += offset
    tracks.observed[:, :20, 2] = np.nan
    found = three.predict(tracks)
    assert coverage(found, tracks, "y", slice(20)) == 1
    assert abs(errors(found, tracks, "y")[:, 20:]).max() < 5
    assert coverage(found, tracks, "y", slice(20, 30)) > 0.85
    assert found.covariance[:, 20:, 1, 1].max() < 4


def test_a_smoothed_path_is_continuous_across_a_long_gap(three, tracks):
    """It went 5 km in the gap, far more than its speed foretold."""
    fixes = np.full((1, 1000, 3), np.nan)
    fixes[0, :53], fixes[0, 947:] = tracks.observed[0, :53], tracks.observed[0, 53:106] + 5000
    path = three.smooth(pbkn.dataset(THREE, observed=fixes)).estimate.values[0, :, :2]
    assert abs(np.diff(path, axis=0)).max() < 50
    assert abs(path[[52, 947]] - fixes[0, [52, 947], 1:]).max() < 10


def test_sound_sensors_are_left_alone(rover, drives):
    found = rover.predict(drives)
    assert (found.fault > 0.5).mean() < 0.01
    assert coverage(found, drives, "x") > 0.85


def moved_by(rover, sound, spoiled):
    change = rover.predict(spoiled).estimate - rover.predict(sound).estimate
    return np.hypot(change[..., 0], change[..., 1])


def test_one_stray_fix_is_as_good_as_none(rover, drives):
    spoiled = drives.copy(deep=True)
    spoiled.observed[:, 200, 0] += 20
    drives.observed[:, 200] = np.nan
    moved = moved_by(rover, drives, spoiled)
    assert moved[:, :220].max() < 0.05
    assert moved.max() < 1  # the receiver's own error; the monitor stays wary of it for a while


def test_fixes_that_report_a_huge_variance_are_ignored(rover, drives):
    spoiled = drives.copy(deep=True)
    spoiled.observed[:, 200:210, 0] += 20
    spoiled.variance[:, 200:210] *= 1e4
    drives.observed[:, 200:210] = np.nan
    assert moved_by(rover, drives, spoiled)[:, :210].max() < 0.3


@pytest.mark.parametrize("sensor", ["gps", "wheels", "gyro"])
def test_a_frozen_receiver_or_a_dead_input_is_named_and_survived(rover, drives, sensor):
    if sensor == "gps":
        drives.observed[:, DURING] = drives.observed.values[:, DURING.start, None]
    else:
        drives.controls[:, DURING, int(sensor == "gyro")] = 0.0
    with pytest.warns(pbkn.PbknWarning, match=f"{sensor}: faulty from"):
        found = rover.predict(drives)
    assert (found.fault.sel(sensor=sensor)[:, DURING.start + 20 : DURING.stop] > 0.5).mean() > 0.6
    later = slice(DURING.start, None)
    assert np.sqrt(np.mean(errors(found, drives, "x")[:, later] ** 2)) < 2
    assert coverage(found, drives, "x", later) > 0.85


@pytest.mark.parametrize(("dead", "turn_rate"), [(0, 0.0), (1, 0.4)], ids=["wheels", "gyro"])
def test_a_dead_input_is_doubted_enough_while_the_motion_is_steady(rover, dead, turn_rate):
    is_dead = np.arange(400) >= DURING.start
    path = (ROVER.dt * 1.3 * np.exp(1j * ROVER.dt * turn_rate * is_dead.cumsum())).cumsum()
    place = np.c_[path.real, path.imag]
    noise = np.random.default_rng(0).normal(0, [0.1, 0.1, 0.03, 0.005], (400, 4))
    controls = np.array([1.3, 0]) + noise[:, 2:]
    controls[is_dead, dead] = 0.0
    given = {"observed": place + noise[:, :2], "variance": np.ones((400, 2))}
    found = rover.predict(pbkn.dataset(ROVER, **given, controls=controls))
    assert abs(found.estimate.values[0, 260:, :2] - place[260:]).max() < 1.5


def test_try_faults_says_which_faults_are_survived(rover, drives):
    found = rover.try_faults(drives.isel(trajectory=slice(4)))
    assert {found[name].dims for name in ("error", "inside", "named")} == {("sensor", "fault")}
    for sensor, fault in (("gps", "freeze"), ("wheels", "zero"), ("gyro", "zero")):
        own = found.sel(sensor=sensor, fault=fault)
        assert own.named > 0.5 and own.verdict != "misses"
    assert found.error.sel(sensor="gps", fault="zero").isnull()
    plain = quick_fit(rover.ss, drives, None, method="ekf_tuned").try_faults(drives)
    assert plain.verdict.sel(sensor="gps", fault="jump") == "misses"


def test_one_stray_fix_before_an_outage_is_no_lasting_fault(rover, drives):
    drives.observed[:, 199] += 100
    drives.observed[:, DURING] = np.nan
    assert (rover.predict(drives).fault.sel(sensor="gps")[:, DURING] > 0.5).mean() < 0.2


def test_a_rover_that_was_parked_is_followed_when_it_drives_off(rover, drives):
    parked = drives.isel(step=np.r_[np.zeros(100, int), :300]).copy(deep=True)
    parked = parked.assign_coords(step=drives.step, time=drives.time)
    parked.controls[:, :101] = 0.0
    assert abs(errors(rover.predict(parked), parked, "x")[:, 130:]).max() < 5


@pytest.mark.parametrize("wrong", [[300, 0, 0], [0, 0, np.pi]], ids=["place", "heading"])
def test_a_rover_recovers_from_a_bad_start(rover, drives, wrong):
    first, later = (drives.truth.values[:, row, :2] for row in (0, 2))
    start = np.c_[first, np.arctan2(*(later - first).T[::-1])] + wrong
    given = {name: drives[name].values for name in ("observed", "controls", "truth")}
    found = rover.predict(pbkn.dataset(rover.ss, **given, initial_state=start))
    assert abs(errors(found, drives, "x")[:, 60:]).max() < 5
    assert coverage(found, drives, "x", slice(60, None)) > 0.85
