"""What each format says of validity, frames, units and clocks is heeded."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import pbkn
from pbkn.data.geodetic import Origin
from tests.data.logs.writers import START, drive, gpx, nmea, stamp, ulog, write_bag

NAN, HOUR = np.nan, 3600
LINE = pbkn.models.constant_velocity(["x"])
PLANE = pbkn.models.constant_velocity(["x", "y"])
DRIVEN = pbkn.StateSpace(
    lambda x, u, dt: x + u.sum(-1, keepdim=True) * dt,
    lambda x: x,
    states=["x"],
    observations=["x"],
    inputs=["a", "b"],
)
FIXES = {"obs_x": "east", "obs_y": "north"}
EUROC = "p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []"


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "log"

    return saved


@pytest.fixture
def bag(tmp_path):
    def bag(kind, rows):
        messages = [("/t", kind, START + k, stamp(START + k) | row) for k, row in enumerate(rows)]
        return write_bag(tmp_path / "bag", "ros1", messages)

    return bag


@pytest.mark.parametrize("start", [0, 1500])
@pytest.mark.parametrize(
    ("header", "per_second"),
    [
        (f"#timestamp [ns],{EUROC}", 10**9),
        ("# timestamp(ms),tx,ty,tz,qx,qy,qz,qw", 1000),
        ("time_us,a,b,c,d,e,f,g", 10**6),
    ],
)
def test_a_stated_unit_of_time_wins(saved, header, per_second, start):
    rows = (f"{(200 * start + k) * per_second // 200},1,2,3,1,0,0,0\n" for k in range(3))
    (frame,) = pbkn.read_log(saved(f"{header}\n{''.join(rows)}")).values()
    assert_allclose(frame["time"], start + np.arange(3) / 200, rtol=0, atol=1e-9)


def test_a_tables_stated_unit_counts_once():
    for time in ([0, 500], pd.to_timedelta([0, 500], "ms")):
        table = pd.DataFrame({"t [ms]": time, "obs_x": 1.0})
        assert_array_equal(
            pbkn.read_table(table, LINE, columns={"time": "t [ms]"}).time, [[0, 0.5]]
        )


def test_other_stated_units_are_converted(saved):
    text = f"#timestamp [ns],{EUROC.replace('[m]', '[mm]')}\n0,1000,2000,3000,1,0,0,0\n"
    assert_allclose(pbkn.read_log(saved(text))["pose"][["x", "z"]], [[1, 3]])


def test_a_trajectory_from_a_spreadsheet_keeps_its_standard_fields(saved, tmp_path):
    table = pd.DataFrame([[5e8, 1.5, 2, 3, 0.8, 0, 0, 0.6]], columns=["#t [ns]", *EUROC.split(",")])
    table.to_excel(tmp_path / "poses.xlsx", index=False)
    commas = table.rename(columns={"#t [ns]": "#timestamp [ns]"}).to_csv(index=False, decimal=",")
    (tmp_path / "grouped").write_text(commas.replace("500000000", "500.000.000"))
    for path in (tmp_path / "poses.xlsx", tmp_path / "grouped", saved(commas + ",,,,,,,\n")):
        (pose,) = pbkn.read_log(path).values()
        assert_allclose(pose[["time", "x", "heading"]], [[0.5, 1.5, 2 * np.arctan(0.75)]])


def test_a_column_lost_to_one_cell_is_explained(saved):
    path = saved("time,lat,lon\n0,45,7\n1,#DIV/0!,7\n2,45,7\n")
    with pytest.warns(pbkn.PbknWarning, match="line 3, column 'lat': '#DIV/0!' is not a number"):
        pbkn.read_log(path)


def gga(clock, quality=1):
    return f"GPGGA,{clock},4500.0000,N,00700.0000,E,{quality},08,0.9,200.0,M,47.0,M,,"


def rmc(clock, date="010170", status="A", mode="A"):
    return f"GPRMC,{clock},{status},4500.0000,N,00700.0000,E,0.0,0.0,{date},,,{mode}"


def both(clock, date):
    return gga(clock), rmc(clock, date)


@pytest.mark.parametrize(
    ("sentences", "seconds"),
    [
        ([gga("180000"), gga("080000")], [0, 14 * HOUR]),
        ([gga("060000"), gga("200000")], [0, 14 * HOUR]),
        ([*both("180000", "010170"), *both("080000", "020170")], [0, 14 * HOUR]),
        (
            [*both("180000", "010170"), gga("080000"), *both("080001", "040170")],
            [0, 223200, 223201],
        ),
        ([rmc("235959"), rmc("000000"), rmc("000005", "020170")], [0, 1, 6]),
        ([rmc("235950"), rmc("235959", "020170"), rmc("000001", "020170")], [0, 9, 11]),
        ([rmc("120000"), rmc("120001", "020170")], [0, 24 * HOUR + 1]),
        ([gga("180000"), "GPZDA,080000,03,01,1970,00,00", gga("080001")], [0, 14 * HOUR + 1]),
    ],
)
def test_nmea_keeps_the_files_order(saved, sentences, seconds):
    time = pbkn.read_log(saved(nmea(*sentences)))["fix"]["time"]
    assert_array_equal(time - time[0], seconds)


@pytest.mark.parametrize("wrong", ["150604", "010124", "050124"])
def test_an_nmea_date_that_jumps_is_overruled(saved, wrong):
    dates = ["020124", wrong, "020124", "020124"]
    with pytest.warns(pbkn.PbknWarning, match="date jumps"):
        fix = pbkn.read_log(saved(nmea(*(rmc(f"12000{k}", d) for k, d in enumerate(dates)))))["fix"]
    assert_array_equal(fix["time"], 1_704_196_800 + np.arange(4))


@pytest.mark.parametrize(
    "void",
    [
        *([gga("120001", quality)] for quality in (0, 6, 7, 8)),
        *([rmc("120001", mode=mode)] for mode in "NEMS"),
        [gga("120001"), rmc("120001", status="V")],
        [gga("120001", 6), rmc("120001")],
    ],
)
def test_nmea_without_a_real_fix(saved, void):
    fix = pbkn.read_log(saved(nmea(*void, *both("120002", "010170"))))["fix"]
    assert fix.dropna(subset="east")["time"].tolist() == [12 * HOUR + 2]


@pytest.mark.parametrize("status", [-2, -1])
def test_a_navsatfix_without_a_fix_is_not_the_origin(bag, status):
    rows = [{"latitude": 10, "longitude": 7, "status.status": status}, {"latitude": 45}]
    assert_array_equal(
        pbkn.read_log(bag("sensor_msgs/msg/NavSatFix", rows))["/t"]["east"], [NAN, 0]
    )


def test_one_antenna_has_one_height_in_every_format(saved, bag):
    geoid = "<ele>200</ele><geoidheight>47</geoidheight>"
    fields = ["int32_t lat", "int32_t lon", "int32_t alt", "int32_t alt_ellipsoid"]
    row = (1, 45 * 10**7, 7 * 10**7, 200_000, 247_000, 3)
    ros = bag("sensor_msgs/msg/NavSatFix", [{"latitude": 45, "longitude": 7, "altitude": 247}])
    for content in (
        ros.read_bytes(),
        nmea(gga("120000")),
        gpx([(0, 0)]).replace("<ele>200</ele>", geoid),
        ulog({"sensor_gps": ([*fields, "uint8_t fix_type"], [row])}),
    ):
        (fix,) = pbkn.read_log(saved(content), origin=(45, 7, 240)).values()
        assert_allclose(fix["up"], 7, atol=1e-6)
        again = pbkn.read_table({"gps": fix}, LINE, columns={"obs_x": "up"}, origin=(45, 7, 245))
        assert_allclose(again.observed, 2, atol=1e-6)


def test_lost_odometry_is_missing(bag):
    lost = dict.fromkeys(["pose.covariance", "twist.covariance"], 9999 * np.eye(6).ravel())
    seen = {"pose.pose.orientation.w": 1, "twist.twist.linear.x": 1}
    odom = pbkn.read_log(bag("nav_msgs/msg/Odometry", [lost, seen, lost, {}]))["/t"]
    assert_array_equal(odom[["x", "vx"]], [[NAN, NAN], [0, 1], [NAN, NAN], [NAN, 0]])


def test_two_frames_on_one_topic_stay_apart(bag):
    names = ["left", "right", "/left", ""]
    rows = [{"header.frame_id": name, "point.x": k} for k, name in enumerate(names)]
    with pytest.warns(pbkn.PbknWarning, match="several frames.*'left'.*'/t:right'"):
        log = pbkn.read_log(bag("geometry_msgs/msg/PointStamped", rows))
    assert {name: frame["x"].tolist() for name, frame in log.items()} == {
        "/t": [0, 2, 3],
        "/t:right": [1],
    }


def test_an_imu_in_a_ned_frame_is_turned(bag):
    attitude = Rotation.from_euler("ZYX", [0.7, 0.2, -0.4])
    row = {f"orientation.{k}": v for k, v in zip("xyzw", attitude.as_quat(), strict=True)}
    row |= {"header.frame_id": "imu_link_ned", "angular_velocity.z": 1}
    imu = pbkn.read_log(bag("sensor_msgs/msg/Imu", [row | {"linear_acceleration.z": -9}]))["/t"]
    assert_allclose(imu[["gz", "az", "heading"]], [[-1, 9, np.pi / 2 - 0.7]])
    world, body = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])
    found = Rotation.from_quat(imu[["qx", "qy", "qz", "qw"]].iloc[0].tolist()).as_matrix()
    assert_allclose(found, world @ attitude.as_matrix() @ body, atol=1e-12)


def test_an_odometrys_velocity_is_not_the_worlds(tmp_path):
    path = write_bag(tmp_path / "bag", "ros1", drive(3))
    columns = {"obs_x": "/fix:east", "obs_y": "/fix:north", "true_x": "/odom:x"}
    with pytest.warns(pbkn.PbknWarning, match="body's axes.*/odom:world_vx"):
        pbkn.read_table(path, PLANE, columns=columns | {"true_vx": "/odom:vx"})
    turned = {f"true_v{axis}": f"/odom:world_v{axis}" for axis in "xy"}
    truth = pbkn.read_table(path, PLANE, columns=columns | turned).truth
    assert_allclose(truth.sel(state=["vx", "vy"])[0, 0], [0, 1], atol=1e-12)


def test_each_gpx_track_is_a_trajectory(saved):
    first, second = gpx([(0, 0), (1, 1), (2, 2)]), gpx([(0, 700), (1, 701)])
    path = saved(first.replace("</gpx>", "<trk/>" + second[second.index("<trk>") :]))
    for source in (path, pbkn.read_log(path)):
        data = pbkn.read_table(source, PLANE, columns=FIXES)
        assert data.trajectory.values.tolist() == ["1", "3"]
        assert_allclose(data.observed[..., 1], [[0, 1, 2], [700, 701, NAN]], atol=0.03)


def test_a_wrong_gpx_field_costs_only_itself(saved):
    odd = "</time><fix>3D</fix><sat>7.0</sat><hdop>n/a</hdop>"
    text = gpx([(0, 0), (1, 1)]).replace("</time>", odd).replace("<trk>", "<!-- <trkpt/> --><trk>")
    assert_allclose(
        pbkn.read_log(saved(text))["fix"][["north", "sat"]], [[0, 7], [1, 7]], atol=1e-3
    )
    flat = pbkn.read_log(saved(text.replace("3D", "2d", 1).replace("3D", "NONE")))["fix"]
    assert_array_equal(flat[["east", "up"]], [[0, NAN], [NAN, NAN]])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([*range(9), *range(9)], "two runs share a clock"),
        ([*range(30), *range(26, 30)], "two runs share a clock"),
        ([5] * 9, "stands still"),
        ([1, 2, 3, 9000, 5, 6], "jumps to 9,000.000 s and back"),
    ],
)
def test_a_clock_that_cannot_be_right(saved, times, message):
    path = saved("".join(f"{time} {k} 0 0 0 0 0 1\n" for k, time in enumerate(times)))
    with pytest.warns(pbkn.PbknWarning, match=message):
        pbkn.read_table(path, LINE, columns={"obs_x": "x"})


@pytest.mark.parametrize("prefix", ["", "receiver."])
def test_px4s_newer_receivers(saved, prefix):
    names = ["latitude", "longitude", "altitude_msl", "fix_type", "vel_north", "vel_east"]
    fields = [f"double {prefix}{name}" for name in (*names, "vel_down", "vel_ned_valid", "heading")]
    rows = [(k, 45, 7, 9, kind, 1, 2, 3, k > 0, 0) for k, kind in enumerate([3, 3, 2, 8, 0])]
    fix = pbkn.read_log(saved(ulog({"vehicle_gnss": (fields, rows)})))["vehicle_gnss"]
    expected = [[0, 0, NAN], [0, 0, 2], [0, NAN, 2], [NAN] * 3, [NAN] * 3]
    assert_allclose(fix[["east", "up", "vx"]], expected, atol=1e-6)
    assert_allclose(fix["heading"], np.pi / 2)


def test_px4s_gyro_acts_over_its_own_period(saved):
    gyro = [(k * 10**6, k, 0, 0, 10**6) for k in range(4)]
    topics = {"sensor_combined": (["float[3] gyro_rad", "int32_t gyro_integral_dt"], gyro)}
    topics["ruler"] = (["float length"], [(k * 10**6, 0) for k in range(4)])
    columns = {"obs_x": "length", "u_a": "gx", "u_b": "gyro_rad[0]"}
    data = pbkn.read_table(saved(ulog(topics)), DRIVEN, columns=columns)
    assert_array_equal(data.controls[0].T, [[0, 1, 2, 3]] * 2)


def test_a_barometers_pressure_becomes_a_height(saved, bag):
    ros = pbkn.read_log(bag("sensor_msgs/msg/FluidPressure", [{"fluid_pressure": 89_874.6}]))
    rows = [(0, 898.746), (1, 89_874.6)]
    px4 = pbkn.read_log(saved(ulog({"sensor_baro": (["double pressure"], rows)})))
    assert_allclose([*ros["/t"]["height"], *px4["sensor_baro"]["height"]], 1000, atol=0.05)


def test_a_table_of_fixes_keeps_its_barometer(saved):
    (table,) = pbkn.read_log(saved("time,lat,lon,pressure\n0,45,7,89874.6\n")).values()
    assert_allclose(table[["east", "height"]], [[0, 1000]], atol=0.05)


@pytest.mark.parametrize(
    ("storage", "compression"), [("mcap", "STORAGE"), ("mcap", None), ("ros1", "LZ4")]
)
def test_zeros_after_a_cut_change_nothing(tmp_path, saved, storage, compression):
    seconds = 150 if compression == "STORAGE" else 30  # zstd unpacks whole blocks of 128 KB
    content = write_bag(tmp_path / "drive", storage, drive(seconds), compression).read_bytes()
    cut = content[: int(0.6 * len(content))].rstrip(b"\0")
    with pytest.warns(pbkn.PbknWarning, match="cut short"):
        plain, padded = (pbkn.read_log(saved(cut + tail))["/odom"] for tail in (b"", bytes(9000)))
    assert len(plain) > 20 and plain.equals(padded)


def test_a_file_that_a_bags_metadata_does_not_list_is_left_out(tmp_path):
    file = write_bag(tmp_path / "drive", "mcap", drive(2))
    shutil.copy(file, file.with_name("other.mcap"))
    with pytest.warns(pbkn.PbknWarning, match="does not list 'other.mcap'"):
        assert len(pbkn.read_log(tmp_path / "drive")["/odom"]) == 8


@pytest.mark.parametrize("silent", ["u_a", "u_b"])
def test_any_input_that_falls_silent_gets_a_warning(silent):
    table = pd.DataFrame({"time": np.arange(100.0), "obs_x": 0.0, "u_a": 1.0, "u_b": 1.0})
    table.loc[21:, silent] = NAN
    with pytest.warns(pbkn.PbknWarning, match="silent for 79.0 s"):
        pbkn.read_table({"log": table}, DRIVEN)


def test_a_point_in_the_plane_returns_to_its_fix_at_its_own_height():
    origin, fixes = Origin(45, 7, 0), np.array([[45.9, 7.1, 1500.0]])
    east, north, _ = origin.to_local(fixes).T
    assert_allclose(origin.to_geodetic(east, north, None, 1500)[:, :2], fixes[:, :2], atol=1e-9)


def test_a_table_too_large_is_refused_unread(saved, monkeypatch):
    path = saved("time,obs_x\n0,1\n")
    os.truncate(path, 2**30 + 1)
    monkeypatch.delattr("pbkn.data.tables.sources._at_most")
    with pytest.raises(pbkn.PbknError, match="more than 1 GB"):
        pbkn.read_table(path, LINE)
