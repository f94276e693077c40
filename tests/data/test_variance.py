"""The variance that a sensor reports, from arrays, tables and logs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pbkn
from pbkn.data.layout import checked
from tests.data.logs.writers import START, gpx, nmea, stamp, ulog, write_bag

NAN = np.nan
PLANE = pbkn.models.constant_velocity(["x", "y"])
TABLE = pd.DataFrame({"time": [0, 1, 2], "obs_x": 1.0, "obs_y": 2.0, "var_x": [4, 0, -1]})


def test_arrays_keep_what_is_positive_and_follow_their_names():
    variance = [[[4, 0], [-1, NAN]], [[np.inf, 9]]]
    data = pbkn.dataset(PLANE, observed=[np.ones((2, 2)), np.ones((1, 2))], variance=variance)
    assert data.variance.dims == ("trajectory", "step", "observation")
    assert_array_equal(data.variance, [[[4, NAN], [NAN, NAN]], [[1e30, 9], [NAN, NAN]]])
    shuffled = data.sel(observation=["y", "x"]).transpose("observation", ...)
    assert_array_equal(checked(PLANE, shuffled).variance, data.variance)
    assert "variance" not in checked(PLANE, data.assign(variance=("trajectory", [1, 2])))
    with pytest.raises(pbkn.PbknError, match="variance has shape"):
        pbkn.dataset(PLANE, observed=np.ones((2, 2)), variance=np.ones((2, 3)))


def test_a_tables_columns_are_found_or_mapped():
    assert_array_equal(pbkn.read_table(TABLE, PLANE).variance[0], [[4, NAN], *[[NAN, NAN]] * 2])
    mapped = pbkn.read_table(TABLE.assign(spread=9), PLANE, columns={"var_y": "spread"})
    assert_array_equal(mapped.variance[0, 0], [4, 9])
    apart = pbkn.read_table({"gps": TABLE}, PLANE)
    assert_array_equal(apart.variance[0, :, 0], [4, NAN, NAN])
    assert "variance" not in pbkn.read_table(TABLE.drop(columns="var_x"), PLANE)


def test_a_column_with_another_purpose_keeps_it():
    for source in (TABLE, {"gps": TABLE}):
        data = pbkn.read_table(source, PLANE, context=["var_x"])
        assert "variance" not in data and data.context.values.ravel().tolist() == [4, 0, -1]
        assert "variance" not in pbkn.read_table(source, PLANE, columns={"obs_y": "var_x"})
    with pytest.warns(pbkn.PbknWarning, match="var_x is not read"):
        assert "variance" not in pbkn.read_table(TABLE.assign(var_x="high"), PLANE)
    with pytest.raises(pbkn.PbknError, match="not a number"):
        pbkn.read_table(TABLE.assign(v="high"), PLANE, columns={"var_x": "v"})


def test_of_two_rows_at_one_time_the_one_with_the_reading_counts():
    table = pd.DataFrame({"time": 0, "obs_x": [1, NAN], "obs_y": [NAN, 2], "var_x": [4, 99]})
    assert pbkn.read_table(table, PLANE).variance[0, 0, 0] == 4


def test_ros_messages_report_their_diagonals(tmp_path):
    def fix(second, kind):
        stated = {"position_covariance": np.diag([1 + second, 2, 3]).ravel()}
        place = {"latitude": 45, "longitude": 7, "position_covariance_type": kind}
        return "/fix", "sensor_msgs/msg/NavSatFix", START, stamp(START + second) | stated | place

    odom = {"pose.covariance": np.diag(np.arange(1, 7)).ravel(), "pose.pose.orientation.w": 1}
    odom["twist.covariance"] = np.diag(np.arange(7, 13)).ravel()
    imu = {"angular_velocity_covariance": np.diag([1, 2, 3]).ravel()}
    messages = [fix(0, 2), fix(1, 0), fix(2, 1), ("/imu", "sensor_msgs/msg/Imu", START, imu)]
    write_bag(tmp_path / "bag", "mcap", [*messages, ("/o", "nav_msgs/msg/Odometry", START, odom)])
    log = pbkn.read_log(tmp_path / "bag")
    assert_array_equal(log["/o"][["var_y", "var_heading", "var_vx", "var_gz"]], [[2, 6, 7, 12]])
    assert_array_equal(log["/imu"][["var_gz", "var_ax"]], [[3, NAN]])
    columns = {"obs_x": "/fix:east", "obs_y": "/fix:north"}
    assert "variance" not in pbkn.read_table(tmp_path / "bag", PLANE, columns=columns)
    data = pbkn.read_table(tmp_path / "bag", PLANE, columns=columns | {"var_x": "/fix:var_east"})
    assert_array_equal(data.variance[0, :, 0], [1, NAN, 3])


GGA = "GPGGA,120000,4500.0000,N,00700.0000,E,{},08,2.0,545.4,M,46.9,M,,"
PX4 = ["int32_t lat", "int32_t lon", "int32_t alt", "uint8_t fix_type", "float eph", "float epv"]


@pytest.mark.parametrize(
    ("content", "deviations"),
    [
        (nmea(GGA.format(1)), [5, 5, 8.5]),
        (nmea(GGA.format(4)), [0.04, 0.04, 0.068]),
        (nmea(GGA.format(1), "GPGST,120000,1.0,2.0,1.0,0.0,0.5,0.25,3.0"), [0.25, 0.5, 3]),
        (gpx([(0, 0)]).replace("</time>", "</time><hdop>2</hdop><vdop>4</vdop>"), [5, 5, 10]),
        (ulog({"sensor_gps": (PX4, [(1, 45 * 10**7, 7 * 10**7, 0, 3, 1.5, 3)])}), [1.5, 1.5, 3]),
    ],
    ids=["hdop", "rtk", "gst", "gpx", "px4"],
)
def test_receivers_report_in_their_own_ways(tmp_path, content, deviations):
    (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
    (fixes,) = pbkn.read_log(tmp_path / "log").values()
    assert_allclose(fixes[["var_east", "var_north", "var_up"]], [np.square(deviations)])
