"""Mountings that are found from a simulated drive, before any training."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import pbkn
from pbkn import sensors
from pbkn.statespace.model import system_of
from tests.statespace.robots import Drive

OBLIQUE, SQUARE = np.radians([100, 20, -130]), np.radians([90, 0, 90])


def found(motion, own, drive, columns):
    """What is said of each sensor."""
    ss = pbkn.rig(motion, own)
    model = system_of(ss).adapted([pbkn.read_table(drive.table(ss, columns), ss)])
    lines = system_of(model).described(dict.fromkeys(model.parameters, np.zeros(3)))
    return dict(text.split(": ", 1) for _, text in lines)


def degrees_off(text, wanted):
    angles = [float(each) for each in re.findall(r"(-?[\d.]+)°", text)]
    told = Rotation.from_euler("xyz", [*np.radians(angles), *wanted[len(angles) :]])
    return np.degrees((told * Rotation.from_euler("xyz", wanted).inv()).magnitude())


@pytest.mark.parametrize("way", [*Rotation.create_group("O").as_rotvec()[::5], [0.4, 2, -1]])
@pytest.mark.filterwarnings("ignore:Gimbal lock")
def test_an_imu_is_found_on_a_car(way):
    drive, angles = Drive(0, 90), Rotation.from_rotvec(way).as_euler("xyz")
    own = {"imu": sensors.imu(), "gps": sensors.gps(), "car": sensors.rolling()}
    said = found("inertial", own, drive, drive.imu(mounting=angles) | drive.gps())
    assert degrees_off(said["imu"], angles) < 3


def test_other_sensors_are_found_beside_the_imu():
    drive = Drive(0, 90, sway=0.1)
    own = {"imu": sensors.imu(), "pose": sensors.pose(), "mag": sensors.magnetometer()}
    columns = (
        drive.imu() | drive.pose(mounting=OBLIQUE, yaw=2) | drive.magnetometer(mounting=SQUARE)
    )
    columns |= drive.imu("obs_spare", OBLIQUE)
    said = found("inertial", own | {"spare": sensors.imu()}, drive, columns)
    assert said["imu"] == "its axes are the body's"
    for name, wanted in {"pose": OBLIQUE, "spare": OBLIQUE, "mag": SQUARE}.items():
        assert "yaw" in said[name].partition("(")[0]
        assert degrees_off(said[name], wanted) < 2


def test_a_plane_shows_the_vertical_and_the_course():
    drive = Drive(0, 120)
    own = {"imu": sensors.imu(), "gps": sensors.gps(), "mag": sensors.magnetometer()}
    columns = drive.imu("obs_imu", OBLIQUE) | drive.gps() | drive.magnetometer(mounting=OBLIQUE)
    said = found("planar", own, drive, columns)
    assert "yaw cannot be told" in said["imu"]
    assert degrees_off(said["imu"], OBLIQUE) < 1
    assert degrees_off(said["mag"], OBLIQUE) < 3


def test_turns_show_the_vertical_where_the_accelerometer_does_not():
    drive, own = Drive(0, 90), {"imu": sensors.imu(), "wheels": sensors.wheels(turn_rate=True)}
    columns = drive.imu("obs_imu", SQUARE) | drive.wheels()
    blind = columns | {f"obs_imu_a{axis}": np.nan for axis in "xyz"}
    assert degrees_off(found("planar", own, drive, blind)["imu"], SQUARE) < 3
    with pytest.warns(pbkn.PbknWarning, match="turns the other way"):
        found("planar", own, drive, columns | {"obs_imu_ay": -9.81})


def test_what_a_parked_car_cannot_show_is_said():
    drive = Drive(0, parked=(-9, 99))
    own = {"imu": sensors.imu(), "gps": sensors.gps(), "car": sensors.rolling()}
    columns = drive.imu(mounting=OBLIQUE) | drive.gps() | drive.magnetometer(mounting=OBLIQUE)
    with pytest.warns(pbkn.PbknWarning, match="does not show which way the IMU faces"):
        said = found("inertial", own | {"mag": sensors.magnetometer()}, drive, columns)
    assert all("cannot be told" in text for text in said.values())
    assert "yaw" not in said["imu"].partition("(")[0]


def test_a_cars_turns_show_its_tilt_despite_the_accelerometers_bias():
    drive = Drive(0, 120)
    own = {"imu": sensors.imu(), "gps": sensors.gps(), "car": sensors.rolling()}
    columns = drive.imu() | drive.gps()
    columns["u_imu_ax"] += 0.3  # gravity alone would give a pitch of 1.8°
    roll, pitch, _ = re.findall(r"(-?[\d.]+)°", found("inertial", own, drive, columns)["imu"])
    assert abs(float(roll)) + abs(float(pitch)) < 0.3
