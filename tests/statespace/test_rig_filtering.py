"""Rigs on simulated drives. No step of training is taken, so the geometry has to be right."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import pbkn
from pbkn import sensors
from studies.support import handheld
from tests.statespace.robots import Drive
from tests.systems import quick_fit

OBLIQUE = np.radians([100, 20, -130])
ARM = (1.0, -0.5, 1.0)
HEADINGS = np.radians([0, 100, 180, 250])
ANCHORS = [[-30, -30, 3], [40, -20, 6], [30, 50, 2], [-40, 40, 8]]


def untrained(ss, data):
    return pbkn.fit(ss, data, method="ekf_tuned", steps=0, progress=False)


def run(motion, own, columns, **how):
    """The filter, which saw no truth; the drives; and its estimates on them."""
    ss = pbkn.rig(motion, own, dt=0.05)
    drives = [Drive(seed, 50, heading=heading, **how) for seed, heading in enumerate(HEADINGS)]
    data = pbkn.read_table(pd.concat(each.table(ss, columns(each)) for each in drives), ss)
    filt = untrained(ss, data.drop_vars("truth").isel(trajectory=[0]))
    return filt, data, filt.predict(data, members=4)


def errors(data, found):
    """The worst drive's RMS error in its last 15 s: in metres, and in degrees."""
    ours, truth = found.estimate.values[:, -300:], data.truth.values[:, -300:]
    if "heading" in data.state:
        angles = np.angle(np.exp(1j * (ours - truth)[..., 2]))
    else:
        angles = 2 * np.arccos(np.abs((ours * truth)[..., 6:10].sum(-1)).clip(max=1))
    distances = np.linalg.norm((ours - truth)[..., :2], axis=-1)
    return [np.sqrt((each**2).mean(axis=1)).max() for each in (distances, np.degrees(angles))]


def test_a_rover_finds_any_heading_holds_it_while_parked_and_stands_alone(tmp_path):
    own = {"gps": sensors.gps(lever_arm=ARM, accuracy=0.3), "wheels": sensors.wheels()}
    own["imu"] = sensors.imu()

    def columns(drive):
        return drive.gps(lever_arm=ARM) | drive.wheels() | drive.imu("obs_imu", OBLIQUE, bias=0.008)

    filt, data, found = run("planar", own, columns, parked=(20, 60))
    metres, degrees = errors(data, found)
    assert metres < 0.3
    assert degrees < 2
    heading = np.unwrap(found.estimate.values[:, 420:, 2])
    assert np.degrees(np.ptp(heading, axis=1)).max() < 1.5  # the bias alone would give up to 20°

    filt.save(tmp_path / "robot")
    for model in (None, pbkn.rig("planar", own, dt=0.05)):
        loaded = pbkn.load(tmp_path / "robot", model)
        np.testing.assert_allclose(
            loaded.predict(data, members=4).estimate, found.estimate, atol=1e-8
        )
        assert float(re.search("imu: roll (.*?)°", str(loaded))[1]) == pytest.approx(100, abs=1)


def test_a_plane_takes_ranges_and_a_pose_in_a_frame_of_its_own():
    own = {"uwb": sensors.ranges(ANCHORS, lever_arm=ARM), "camera": sensors.pose()}

    def columns(drive):
        seen = drive.pose("obs_camera", mounting=(0, 0, 1), yaw=2.5, shift=(500, 9, 0))
        return seen | drive.ranges(ANCHORS, lever_arm=ARM)

    metres, degrees = errors(*run("planar", own, columns, speed=1.0)[1:])
    assert metres < 0.15
    assert degrees < 2


def test_a_car_finds_any_heading_with_any_mounting():
    own = {"imu": sensors.imu(), "gps": sensors.gps(accuracy=0.3), "car": sensors.rolling()}
    filt, data, found = run("inertial", own, lambda d: d.imu(mounting=OBLIQUE) | d.gps())
    metres, degrees = errors(data, found)
    assert metres < 0.4
    assert degrees < 4
    tracker, one = filt.stream(members=4), data.isel(trajectory=0)
    for y, u in zip(one.observed.values[:30, :3], one.controls.values[:30], strict=True):
        step = tracker.step(y, controls=u)
    np.testing.assert_allclose(step.estimate, found.estimate[0, 29], atol=1e-6)


class Altimeter(sensors.Sensor):
    channels = {"height": 0.05}  # noqa: RUF012
    states = {"ground": (10.0, 0.001)}  # noqa: RUF012

    def read(self, body, own):
        return body.position_of(self.arm)[..., 2:] - own["ground"]


def test_a_drone_starts_whichever_sensor_speaks_first():
    own = {"imu": sensors.imu(lever_arm=ARM), "gps": sensors.gps(True, accuracy=0.3)}
    own |= {"mag": sensors.magnetometer(), "baro": sensors.barometer(), "radar": Altimeter()}

    def columns(drive):
        found = drive.imu(lever_arm=ARM) | drive.gps(velocity=True) | drive.barometer()
        found |= drive.magnetometer() | {"obs_radar_height": drive.position[:, 2] + 7}
        late = {"drive1": "obs_gps", "drive2": "obs_mag", "drive3": "obs_baro"}.get(drive.name, "-")
        for name in (name for name in found if name.startswith(late)):
            found[name][:60] = 0.0 if late == "obs_mag" else np.nan
        return found

    _, data, found = run("inertial", own, columns, sway=0.1)
    metres, degrees = errors(data, found)
    assert metres < 0.4
    assert degrees < 3
    assert found.estimate.sel(state="radar_ground")[:, -1].values == pytest.approx(-7, abs=0.3)


@pytest.fixture(scope="module")
def spells():
    """For each case: our angles from the truth, VQF's, and the deviations that we claim."""
    ss = pbkn.models.attitude(dt=handheld.DT)
    filt = untrained(ss, handheld.dataset(ss, [handheld.take("clean", 9, 10)]))
    takes = [handheld.take(case, 2, 75) for case in handheld.CASES]
    found, results = filt.predict(handheld.dataset(ss, takes), members=1), {}
    claimed = np.sqrt(np.trace(found.rotation_covariance.values[:, :, 0], axis1=-2, axis2=-1))
    for i, (case, (begin, end)) in enumerate(handheld.CASES.items()):
        both = found.estimate.values[i, :, :4], handheld.by_vqf(takes[i])
        turns = (Rotation.from_quat(q, scalar_first=True) * takes[i].truth.inv() for q in both)
        rows = slice(round(begin / handheld.DT), round(end / handheld.DT))
        results[case] = np.degrees([*(turn.magnitude() for turn in turns), claimed[i]])[:, rows]
    return results


@pytest.mark.parametrize("case", handheld.CASES)
def test_attitude_comes_back_after_a_spell(spells, case):
    ours, theirs, _ = spells[case]
    is_lasting = case.endswith("indoors") or case.startswith("gyroscope")
    limit = ours[0] / 2 if case.endswith("metal") else 10.0 if is_lasting else 2.0
    assert ours[-1] < max(theirs[-1], limit)


@pytest.mark.parametrize("case", [*list(handheld.CASES)[:4], "slow turn"])
def test_its_error_bars_hold_while_its_sensors_are_sound(spells, case):
    ours, _, claimed = spells[case]
    assert np.mean(ours < 3 * claimed) > 0.9


def test_a_simulated_rig_with_a_compass_takes_a_short_start_after_loading(tmp_path):
    sensors = {"gps": pbkn.sensors.gps(), "compass": pbkn.sensors.magnetometer()}
    ss = pbkn.rig("planar", sensors)
    Q, start = [0, 0, 0, 1e-3, 1e-4] + [0] * (len(ss.states) - 5), [0, 0, 1, 1, 0]
    data = pbkn.simulate(ss, trajectories=2, steps=30, Q=Q, R=0.01, initial_state=start)
    assert data.truth[..., 5:].isnull().all()
    data["initial_state"][:, 5:] = np.nan
    quick_fit(ss, data, 1, method="ekf_tuned").save(tmp_path / "filter")
    assert pbkn.load(tmp_path / "filter").predict(data).estimate.notnull().all()
