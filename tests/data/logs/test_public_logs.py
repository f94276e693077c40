"""Public logs, as their tools wrote them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbkn

SPACE = pbkn.models.constant_velocity(["x", "y", "z"])


@pytest.fixture(scope="module")
def logs(recordings):
    if not (folder := recordings.parent / "logs").is_dir():
        pytest.skip("the public logs are not here")
    return folder


def ends_at(fixes, east, north):
    assert_allclose(fixes[["east", "north"]].iloc[-1], [east, north], atol=1e-3)


def test_husky(logs):
    log = pbkn.read_log(logs / "ros1_husky_gps_imu_odom.bag")
    odom = "/husky_velocity_controller/odom"
    assert {k: len(v) for k, v in log.items()} == {"/fix": 989, "/imu/data": 11_865, odom: 3952}
    ends_at(log["/fix"], 13.384, -1.351)
    assert abs(log["/imu/data"]["time"][0] - 1432235497.988949) < 1e-6
    assert abs(log["/imu/data"]["ay"].mean() - 9.8) < 0.2  # it lies on its side
    plane = pbkn.models.constant_velocity(["x", "y"], dt=0.1)
    columns = {"obs_x": "/fix:east", "obs_y": "/fix:north"}
    data = pbkn.read_table(log, plane, columns=columns)
    assert data.observed[..., 0].count() == 989 and data.time.diff("step").max() < 0.100001
    with pytest.warns(pbkn.PbknWarning, match="another frame"):
        pbkn.read_table(log, plane, columns=columns | {f"true_{a}": f"{odom}:{a}" for a in "xy"})


def test_turtlebot_in_mcap(logs):
    log = pbkn.read_log(logs / "ros2_turtlebot_nav2_sim.mcap")
    assert [len(log[n]) for n in ("/odom", "/amcl_pose", "/tf:odom:base_link")] == [2639, 135, 2639]
    assert_allclose(log["/odom"]["time"].iloc[[0, -1]], [928.8, 1025.496])
    assert sum(name.startswith("/tf:") for name in log) == 4


def test_turtlebot_in_sqlite(logs):
    with pytest.warns(pbkn.PbknWarning, match="689 of /camera/landmarks"):
        log = pbkn.read_log(logs / "ros2_turtlebot3_odom_sqlite")
    assert {name: len(frame) for name, frame in log.items()} == {"/odom": 2299, "/cmd_vel": 1220}


def test_px4_flight(logs):
    log = pbkn.read_log(logs / "px4_real_flight_gps_imu.ulg")
    gps, imu = log["vehicle_gps_position"], log["sensor_combined"]
    assert (len(gps), len(imu), imu["time"][0]) == (216, 5858, 670.614708)
    ends_at(gps, 6.918, -17.245)
    assert abs(imu["az"].mean() - 9.8) < 0.2
    estimate = log["vehicle_global_position"][["east", "north"]].iloc[-1]
    assert_allclose(estimate, [6.918, -17.245], atol=0.5)


def test_px4_simulation(logs):
    gps = pbkn.read_log(logs / "px4_sitl_new_gps_fields.ulg")["vehicle_gps_position"]
    assert (len(gps), gps["east"].count(), gps["time"].nunique()) == (583, 437, 583)


def test_gpx(logs):
    fixes = pbkn.read_log(logs / "gpx_lake_cerknica.gpx")["fix"]
    assert (len(fixes), fixes["time"][0], fixes["time"].diff().max()) == (296, 1281018239, 894)
    ends_at(fixes, -4138.247, 2079.827)


def test_nmea(logs, tmp_path):
    boat = logs / "nmea_sailing_boat.nmea"
    fixes = pbkn.read_log(boat)["fix"]
    assert len(fixes) == 146
    ends_at(fixes, -345.289, -251.675)  # at sea level, 47 m above the ellipsoid
    lines = [line for line in boat.read_bytes().splitlines(True) if b"RMC" not in line]
    (tmp_path / "gga").write_bytes(b"".join(lines))
    assert pbkn.read_log(tmp_path / "gga")["fix"]["quality"].count() == 138
    with pytest.warns(pbkn.PbknWarning, match="48 of 134 lines"):
        fixes = pbkn.read_log(logs / "nmea_coldboot_nofix.nmea")["fix"].dropna(subset="east")
    assert_allclose(fixes["time"] - 1_554_595_200, [223.03, 225.03], atol=1e-6)  # 2019-04-07
    assert fixes["speed"].count() == 1  # from the one RMC


@pytest.mark.parametrize(
    ("truth", "estimate", "counts", "distance"),
    [
        ("tum_fr1_xyz_groundtruth.txt", "tum_fr1_xyz_estimate.txt", [3000, 788], 0.0135),
        ("euroc_v102_groundtruth.csv", "euroc_v102_estimate_tum.txt", [16_702, 807], 0.092),
    ],
)
def test_trajectories_once_aligned(logs, truth, estimate, counts, distance):
    source = {"true": logs / truth, "obs": logs / estimate}
    assert [len(pbkn.read_log(path)["pose"]) for path in source.values()] == counts
    columns = {f"{kind}_{axis}": f"{kind}:{axis}" for kind in source for axis in "xyz"}
    data = pbkn.read_table(source, SPACE, columns=columns, align_truth=True)
    errors = data.observed.values - data.truth.sel(state=list("xyz")).values
    assert_allclose(np.sqrt(np.nanmean((errors**2).sum(-1))), distance, rtol=0.01)
