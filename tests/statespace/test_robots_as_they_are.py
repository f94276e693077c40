"""Rigs on what real robots do to their sensors. No step of training is taken."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import pbkn
from pbkn import sensors
from tests.statespace.robots import FIELD, Drive
from tests.systems import coverage, quick_fit

WHEELS_AND_GYRO = {"wheels": sensors.wheels(), "imu": sensors.imu()}


def run(own, drive, columns, fitted_on=None):
    ss = pbkn.rig("planar", own, dt=0.05)
    data, sound = (
        pbkn.read_table(drive.table(ss, each), ss) for each in (columns, fitted_on or columns)
    )
    filt = quick_fit(ss, sound.drop_vars("truth"), 0, method="ekf_tuned")
    return filt.predict(data), data


def last_errors(found, data):
    """In metres and in degrees."""
    x, y, heading = (found.estimate - data.truth).values[0, -1, :3]
    return np.hypot(x, y), abs(np.angle(np.exp(1j * heading), deg=True))


def test_a_turn_on_the_spot_at_the_start_is_no_bias():
    drive = Drive(0, 60, heading=0.0, parked=(-9, 8), speed=1.0)
    drive.rates[:, 2] += 0.044 * (drive.time < 8)
    drive.heading = 0.05 * drive.rates[:, 2].cumsum()
    path = (0.05 * drive.speed * np.exp(1j * drive.heading)).cumsum()
    drive.position[:, :2] = np.column_stack([path.real, path.imag])
    columns = drive.wheels(scale=1.0) | drive.imu("obs_imu", bias=0.0)
    found, data = run(WHEELS_AND_GYRO, drive, columns)
    assert abs(found.estimate - data.truth).sel(state="heading")[0, :160].max() < 0.01
    assert abs(found.estimate.sel(state="imu_bias")).max() < 0.005


def test_wheels_alone_lead_where_their_readings_add_up_to(recordings):
    ss = pbkn.rig("planar", {"wheels": sensors.wheels(source="/odom", turn_rate=True)})
    data = pbkn.read_table(recordings.parent / "logs" / "ros2_turtlebot_nav2_sim.mcap", ss)
    x, y = pbkn.fit(ss, data, method="ekf_robust", progress=False).predict(data).estimate[0].T[:2]
    speed, turn_rate = pd.DataFrame(data.observed[0]).ffill().to_numpy().T
    steps = np.diff(data.time[0], prepend=data.time[0, 0])
    added_up = np.cumsum(speed * steps * np.exp(1j * np.cumsum(turn_rate * steps)))
    assert np.abs(x + 1j * y - added_up).max() < 0.2


def test_sideways_wheels():
    drive = Drive(0, 40, heading=0.0, speed=1.0)
    side = 0.7 * np.sin(drive.time / 6)
    drift = (0.05j * side * np.exp(1j * drive.heading)).cumsum()
    drive.position[:, :2] += np.column_stack([drift.real, drift.imag])
    columns = drive.wheels(scale=1.0) | drive.imu("obs_imu", bias=0.0) | {"obs_wheels_side": side}
    sideways = WHEELS_AND_GYRO | {"wheels": sensors.wheels(sideways=True)}
    runs = (run(own, drive, columns) for own in (sideways, WHEELS_AND_GYRO))
    ours, plain = (abs(found.estimate - data.truth)[..., :2].max() for found, data in runs)
    assert ours < 0.5 < 2 < plain


def test_the_imus_own_heading_holds_against_a_biased_gyroscope():
    drive = Drive(0, 60, heading=1.0, speed=1.0)
    columns = drive.wheels() | drive.imu("obs_imu", bias=0.01)
    columns["obs_imu_heading"] = np.angle(np.exp(1j * drive.rng.normal(drive.heading, 0.02)))
    own = WHEELS_AND_GYRO | {"imu": sensors.imu(heading=True)}
    assert last_errors(*run(own, drive, columns))[1] < 1.5


@pytest.mark.parametrize("is_given", [True, False])
def test_a_declination_is_used_or_else_lies_inside_the_error_bars(is_given):
    drive, east = Drive(0, 20, parked=(-9, 30)), np.radians(23)
    field = drive.orientation.inv().apply(Rotation.from_rotvec([0, 0, -east]).apply(FIELD))
    columns = drive.gps() | drive._columns("obs_mag", "mx my mz", field, 3e-7)
    compass = sensors.magnetometer(declination=east if is_given else None, mounting=(0, 0, 0))
    found, data = run({"gps": sensors.gps(), "mag": compass}, drive, columns)
    deviation = np.degrees(np.sqrt(found.covariance.values[0, -1, 2, 2]))
    assert last_errors(found, data)[1] < (2 if is_given else 2 * deviation)


def test_a_differential_pose_may_restart_and_another_says_so():
    drive = Drive(0, 60, heading=0.0, speed=1.0)
    others, sound = drive.wheels() | drive.imu("obs_imu"), drive.pose()
    back = Rotation.from_rotvec([0, 0, -drive.heading[600]]).apply(-drive.position[600])
    anew = drive.pose(yaw=-drive.heading[600], shift=back)
    restarted = {name: np.where(drive.time < 30, own, anew[name]) for name, own in sound.items()}
    given = drive, others | restarted, others | sound
    found, data = run(WHEELS_AND_GYRO | {"pose": sensors.pose(differential=True)}, *given)
    assert last_errors(found, data)[0] < 1.5
    assert coverage(found, data, "x") > 0.85
    with pytest.warns(pbkn.PbknWarning, match="differential=True"):
        run(WHEELS_AND_GYRO | {"pose": sensors.pose()}, *given)


def test_fixes_that_report_two_centimetres_are_believed():
    ss, drive = pbkn.rig("planar", {"gps": sensors.gps()} | WHEELS_AND_GYRO, dt=0.05), Drive(0, 300)

    def logs(noise):
        table = drive.table(ss, drive.gps(noise=noise) | drive.wheels() | drive.imu("obs_imu"))
        variances = pd.DataFrame({"var_gps_x": noise**2, "var_gps_y": noise**2}, table.index)
        return pbkn.read_table(table.join(variances), ss)

    filt, data = quick_fit(ss, logs(1.0).drop_vars("truth"), None, method="ekf_robust"), logs(0.02)
    at_fixes = (filt.predict(data).estimate - data.truth).values[0, 200::10, :2]
    assert np.sqrt(np.mean(at_fixes**2)) < 0.04
