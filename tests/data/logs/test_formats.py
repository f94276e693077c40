"""ULog, GPX, NMEA, trajectories and plain tables as streams."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import pbkn
from tests.data.logs.writers import EAST, LATITUDE, LONGITUDE, NORTH, START, gpx, nmea, ulog

NAN = np.nan
ATTITUDE = Rotation.from_euler("ZYX", [0.7, 0.2, -0.4])  # of forward-right-down in north-east-down
FLIGHT = ulog(
    {
        "vehicle_gps_position": (
            ["int32_t lat", "int32_t lon", "int32_t alt", "uint8_t fix_type"],
            [
                (k * 10**6, 450_000_000, 70_000_000 + 1000 * k, 1000 * k, 3 * (k > 0))
                for k in range(3)
            ],
        ),
        "vehicle_local_position": (
            ["float x", "float y", "float z", "float heading"],
            [(10**6, 1, 2, 3, 0.5)],
        ),
        "vehicle_attitude": (["float[4] q"], [(10**6, *np.roll(ATTITUDE.as_quat(), 1))]),
        "sensor_combined": (
            ["float[3] gyro_rad", "float[3] accelerometer_m_s2"],
            [(k * 10**5, 1, 2, 3, 0, 0, -9.75) for k in range(20)],
        ),
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return pbkn.read_log(tmp_path / "log", **options)

    return read


def test_px4s_frames_become_east_north_up_and_forward_left_up(read):
    log = read(FLIGHT)
    fixes = log["vehicle_gps_position"][["time", "east", "up"]]
    assert_allclose(fixes, [[0, NAN, NAN], [1, 0, 0], [2, EAST / 1e4, 1]], atol=1e-3)
    assert_array_equal(log["sensor_combined"][["gx", "gy", "gz", "az"]][:1], [[1, -2, -3, 9.75]])
    local = log["vehicle_local_position"][["x", "y", "z", "heading", "raw.x"]]
    assert_allclose(local, [[2, 1, -3, np.pi / 2 - 0.5, 1]])
    attitude = log["vehicle_attitude"].iloc[0]
    world, body = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])
    found = Rotation.from_quat(attitude[["qx", "qy", "qz", "qw"]].tolist()).as_matrix()
    assert_allclose(found, world @ ATTITUDE.as_matrix() @ body, atol=1e-6)
    assert_allclose(attitude["heading"], np.pi / 2 - 0.7, atol=1e-6)


def test_a_ulog_cut_short_gives_its_whole_messages(read):
    with pytest.warns(pbkn.PbknWarning, match="cut short"):
        assert len(read(gzip.compress(FLIGHT[:-10]))["sensor_combined"]) == 19
    with pytest.raises(pbkn.PbknError, match="Did you mean 'sensor_combined'"):
        read(FLIGHT, streams=["combined"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_gpx(read, encoding):
    fix = read(gpx([(0, 0), (2, 30)]).encode(encoding))["fix"]
    assert_allclose(fix[["east", "north"]], [[0, 0], [0, 30]], atol=2e-3)
    assert_array_equal(fix["time"], [START, START + 2])


def test_the_origin_may_be_given(read):
    fix = read(gpx([(0, 0)]), origin=(LATITUDE - 10 / NORTH, LONGITUDE, 150))["fix"]
    assert_allclose(fix[["east", "north", "up"]], [[0, 10, 50]], atol=1e-3)
    with pytest.raises(pbkn.PbknError, match="origin must be"):
        read(gpx([(0, 0)]), origin=(200, 7, 0))


def test_a_damaged_gpx_gives_its_whole_points(read):
    text = gpx([(k, k) for k in range(5)]).replace("13:21Z</time>", "13:21Z</ti")
    with pytest.warns(pbkn.PbknWarning, match="3 whole points"):
        assert_allclose(read(text[:-60])["fix"]["north"], [0, 2, 3], atol=1e-3)


def rmc(clock, minutes, date="311223", status="A"):
    return f"GNRMC,{clock},{status},4500.{minutes:04},S,00700.0000,W,10.0,90.0,{date},,,A"


def gga(clock, minutes, quality=1):
    return f"GPGGA,{clock},4500.{minutes:04},S,00700.0000,W,{quality},08,0.9,545.4,M,46.9,M,,"


def test_nmea_has_a_row_for_each_fix_and_passes_midnight(read):
    text = nmea(
        gga("235958", 0),
        gga("235959", 10),
        rmc("235959", 10),
        gga("000000", 20, quality=0),
        rmc("000000", 20, date="060180", status="V"),
        gga("000001.5", 30),
    )
    fix = read(text)["fix"]
    assert_array_equal(fix["time"] - 1_704_067_200, [-2, -1, 0, 1.5])
    assert_allclose(fix["north"], -NORTH / 60_000 * np.array([0, 1, NAN, 3]), atol=2e-3)
    assert_allclose(fix[["longitude", "altitude", "speed"]].iloc[1], [-7, 545.4, 5.14444], 1e-5)


def test_damaged_nmea_lines_are_counted(read):
    lines = nmea(*(rmc(f"12000{k}", k) for k in range(5))).splitlines(keepends=True)
    lines[1], lines[4] = lines[1].replace("4500", "4600"), lines[4][:30]
    with pytest.warns(pbkn.PbknWarning, match="2 of 5 lines.*line 3"):
        assert_array_equal(read("# a note\n" + "".join(lines))["fix"]["time"] % 60, [0, 2, 3])


@pytest.mark.parametrize(
    "text",
    [
        f"{START}.5 1 2 3 0 0 0.6 0.8\n",
        f"# timestamp tx ty tz qx qy qz qw\r\n{START}.5\t1\t2\t3\t0\t0\t0.6\t0.8\r\n",
        f"{START},5;1;2;3;0;0;0,6;0,8\n",
        f"q_RS_x,q_RS_y,q_RS_z,q_RS_w,p_RS_R_x,p_RS_R_y,p_RS_R_z,time\n0,0,.6,.8,1,2,3,{START}.5",
        f"{START}500000000 1 2 3 0 0 0.6 0.8\n",
        f"#timestamp[ns],tx,ty,tz,qw,qx,qy,qz\n{START}500000000,1,2,3,0.8,0,0,0.6\n",
        f"{START}500000000,1,2,3,0.8,0,0,0.6{',0' * 9}\n",
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
        f"q_RS_z []\n{START}500000000,1,2,3,0.8,0,0,0.6\n",
    ],
)
def test_trajectories(read, text):
    pose = read(text)["pose"][["time", "x", "z", "qw", "qz", "heading"]]
    assert_allclose(pose, [[START + 0.5, 1, 3, 0.8, 0.6, 2 * np.arctan(0.75)]], rtol=0, atol=1e-6)


@pytest.mark.parametrize("cut", [3, 12])
def test_a_trajectorys_cut_line_is_left_out(read, cut):
    text = "".join(f"{k} 1 2 3 0.000 0.000 0.600 0.800\n" for k in range(9))
    with pytest.warns(pbkn.PbknWarning, match="1 of 9 lines"):
        assert len(read(text[:-cut])["pose"]) == 8


def test_eurocs_imu(read):
    names = [f"{sensor}_RS_S_{axis} [u]" for sensor in "wa" for axis in "xyz"]
    imu = read(f"#timestamp [ns],{','.join(names)}\n{START}000000000,1,2,3,4,5,6\n")["imu"]
    assert_array_equal(imu[["time", "gx", "az"]], [[START, 1, 6]])


def test_a_sensors_table_is_one_stream(read):
    text = "Rover 4\nTime (ms);Lat;Lon;note\n500;45,0;7,0;ok\n1500;45,0;7,001;ok\n"
    assert_allclose(read(text)["log"][["time", "east"]], [[0.5, 0], [1.5, EAST / 1e3]], atol=1e-3)


def test_a_table_that_resembles_a_trajectory_stays_a_table(tmp_path):
    (tmp_path / "log").write_text("# time obs_x a b c d e f\n1 2 3 4 0 0 0 1\n")
    assert pbkn.read_table(tmp_path / "log", pbkn.models.constant_velocity(["x"])).observed == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Dear diary", "no log that pbkn knows"),
        (bytes(range(256)), "not text"),
        (nmea(gga("120000", 0, quality=0)), "has no fix"),
        (gpx([]), "no track point"),
        (FLIGHT[:16], "no message"),
        (b"#ROSBAG V1.2\n", "version 2.0"),
    ],
)
def test_a_log_without_usable_data_is_refused(read, content, message):
    with pytest.raises(pbkn.PbknError, match=message):
        read(content)


@pytest.mark.parametrize(("quote", "more"), [('"', []), ("", ["temp", "20"]), ("", ["note", "ok"])])
def test_a_euroc_pose_may_be_quoted_or_have_another_column(read, quote, more):
    names = ["#timestamp", *(f"p_RS_R_{a} [m]" for a in "xyz"), *(f"q_RS_{a} []" for a in "wxyz")]
    rows = [names + more[:1], [f"{START}000000000", *"1230001", *more[1:]]]
    pose = read("".join(",".join(quote + c + quote for c in row) + "\n" for row in rows))["pose"]
    assert_array_equal(pose[["time", "x", "z", "qz", "p_RS_R_y"]], [[START, 1, 3, 1, 2]])


def test_tag_blocks_are_no_damage(read):
    fixes = (f"GPGGA,12000{k},4500.0,N,00700.0,E,1,08,0.9,5,M,47,M,," for k in range(3))
    assert len(read("".join(f"\\s:r1,c:17*4A\\{nmea(fix)}" for fix in fixes))["fix"]) == 3
