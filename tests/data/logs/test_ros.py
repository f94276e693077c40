"""Bags in each storage, whole and damaged."""

import sqlite3
import sys
import warnings
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pbkn
from tests.data.logs.writers import START, drive, stamp, write_bag

PLANE = pbkn.models.constant_velocity(["x", "y"])
FIXES = {"obs_x": "/fix:east", "obs_y": "/fix:north"}
STORAGES = [
    ("ros1", None),
    ("ros1", "BZ2"),
    ("ros1", "LZ4"),
    ("mcap", None),
    ("mcap", "STORAGE"),
    ("mcap", "MESSAGE"),
    ("sqlite3", None),
    ("sqlite3", "FILE"),
]


@pytest.mark.parametrize(("storage", "compression"), STORAGES)
def test_every_storage_gives_the_same_streams(tmp_path, storage, compression):
    file = write_bag(tmp_path / "drive", storage, drive(5), compression)
    for path in (tmp_path / "drive", tmp_path / "renamed.csv"):
        if not path.exists():
            file.rename(path)
        log = pbkn.read_log(path)
        assert list(log) == ["/fix", "/odom"]
        fix, odom = log.values()
        assert_array_equal(fix["time"], START + np.arange(5))
        assert_allclose(fix["north"], [0, 1, np.nan, 3, 4], atol=1e-3)
        assert_array_equal(fix["latitude"].isna(), [0, 0, 1, 0, 0])
        assert_array_equal(odom["receive_time"], odom["time"] + 0.125)
        assert_array_equal(odom["y"], odom["pose.pose.position.y"])
        assert_allclose(odom[["y", "vx", "heading"]].iloc[-1], [4.75, 1, np.pi / 2])


@pytest.mark.parametrize("storage", ["ros1", "mcap"])
def test_known_messages_get_the_standard_fields(tmp_path, storage):
    def transform(child, x):
        frames = {"header.frame_id": "/odom", "child_frame_id": child}
        return stamp(7) | frames | {"transform.translation.x": x, "transform.rotation.w": 1}

    imu = {"linear_acceleration.z": 9.8, "angular_velocity.y": 2, "orientation.w": 1}
    cases = {
        "sensor_msgs/msg/Imu": (
            imu | {"orientation_covariance": [-1] + [0] * 8},
            {"az": 9.8, "gy": 2, "qw": np.nan},
        ),
        "sensor_msgs/msg/MagneticField": ({"magnetic_field.y": 2e-5}, {"my": 2e-5}),
        "geometry_msgs/msg/Twist": ({"linear.x": 1, "angular.z": 2}, {"vx": 1, "gz": 2}),
        "geometry_msgs/msg/TwistStamped": (stamp(3) | {"twist.linear.y": 1}, {"vy": 1, "time": 3}),
        "geometry_msgs/msg/Accel": ({"linear.x": 4}, {"ax": 4, "time": 9.125}),
        "geometry_msgs/msg/PoseStamped": ({"pose.orientation.z": 1}, {"heading": np.pi, "qz": 1}),
        "geometry_msgs/msg/Pose2D": ({"x": 1, "theta": 0.5}, {"x": 1, "heading": 0.5}),
        "geometry_msgs/msg/PointStamped": ({"point.z": 5}, {"z": 5}),
        "geometry_msgs/msg/TransformStamped": (transform("a", 6), {"x": 6, "qw": 1}),
        "rover/msg/Wheels": ({"ticks": [3, 4], "pose.position.x": 2}, {"ticks[1]": 4, "x": 2}),
    }
    messages = [(f"/{kind}", kind, 9, values) for kind, (values, _) in cases.items()]
    both = {"transforms": [transform("base", 1), transform("arm", 2)]}
    write_bag(tmp_path / "bag", storage, [*messages, ("/tf", "tf2_msgs/msg/TFMessage", 9, both)])
    log = pbkn.read_log(tmp_path / "bag")
    for kind, (_, expected) in cases.items():
        assert_allclose(log[f"/{kind}"][list(expected)].iloc[0], list(expected.values()))
    assert "LEFT" not in log["/rover/msg/Wheels"]
    frames = pbkn.read_log(tmp_path / "bag", streams=["/tf"])
    assert {name: (held["time"][0], held["x"][0]) for name, held in frames.items()} == {
        "/tf:odom:arm": (7, 2),
        "/tf:odom:base": (7, 1),
    }


@pytest.mark.parametrize(("storage", "compression"), [*STORAGES[:4], STORAGES[6]])
def test_a_bag_cut_short_gives_what_it_holds(tmp_path, storage, compression):
    file = write_bag(tmp_path / "drive", storage, drive(60), compression)
    (tmp_path / "cut").write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    with pytest.warns(pbkn.PbknWarning, match="cut short"):
        y = pbkn.read_log(tmp_path / "cut")["/odom"]["y"]
    assert 100 < len(y) < 240
    assert_array_equal(y, np.arange(len(y)) / 4)


def test_a_damaged_chunk_costs_only_its_own_messages(tmp_path):
    file = write_bag(tmp_path / "drive", "ros1", drive(30), "BZ2")
    content = bytearray(file.read_bytes())
    middle = content.index(b"BZh", len(content) // 2)
    content[middle + 20 : middle + 40] = bytes(20)
    file.write_bytes(content)
    with pytest.warns(pbkn.PbknWarning, match="damaged"):
        y = pbkn.read_log(file)["/odom"]["y"]
    assert y.is_unique and 110 <= len(y) < 120 and y.iloc[-1] == 29.75


def test_a_crash_leaves_a_journal_and_no_metadata(tmp_path):
    file = write_bag(tmp_path / "drive", "sqlite3", drive(2))
    (tmp_path / "drive" / "metadata.yaml").unlink()
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("INSERT INTO messages SELECT id + 99, topic_id, 0, data FROM messages")
        assert len(pbkn.read_log(tmp_path / "drive")["/odom"]) == 16


@pytest.mark.parametrize("storage", ["ros1", "mcap", "sqlite3"])
def test_any_damage_is_survived_or_refused(tmp_path, storage):
    content = write_bag(tmp_path / "drive", storage, drive(2)).read_bytes()
    rng = np.random.default_rng(0)
    for place in rng.integers(len(content), size=6):
        spoilt = content[:place] + rng.bytes(9) + content[place + 9 :]
        for damaged in (content[:place], spoilt):
            (tmp_path / "bad").write_bytes(damaged)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    assert pbkn.read_log(tmp_path / "bad")
                except pbkn.PbknError as error:
                    assert "bad" in str(error)


def test_only_the_streams_asked_for_are_decoded(tmp_path):
    junk = [("/imu", "sensor_msgs/msg/Imu", START, b"junk")] * 3
    image = ("/camera", "sensor_msgs/msg/Image", START, b"junk")
    write_bag(tmp_path / "bag", "mcap", [*drive(5), *junk, image])
    assert pbkn.read_table(tmp_path / "bag", PLANE, columns=FIXES).sizes["step"] == 5
    with pytest.warns(pbkn.PbknWarning, match=r"skipped: 3 of /imu \([^;]*$"):
        assert list(pbkn.read_log(tmp_path / "bag")) == ["/fix", "/odom"]
    with pytest.warns(pbkn.PbknWarning), pytest.raises(pbkn.PbknError, match="cannot be decoded"):
        pbkn.read_table(tmp_path / "bag", PLANE, columns=FIXES | {"obs_x": "/imu:ax"})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (FIXES | {"obs_x": "/odon:x"}, "no stream '/odon'. Did you mean '/odom'"),
        (FIXES | {"obs_x": "/fix:eats"}, "no field 'eats'. Did you mean 'east'"),
        (FIXES | {"obs_x": "time"}, "Choose one of: '/fix:time', '/odom:time'"),
        ({}, "obs_x=STREAM:FIELD.*'/fix', '/odom'"),
    ],
)
def test_a_wrong_stream_or_field_lists_the_nearest(tmp_path, columns, message):
    write_bag(tmp_path / "bag", "ros1", drive(2))
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.read_table(tmp_path / "bag", PLANE, columns=columns)


def test_a_topic_is_found_in_its_namespace_if_no_other_ends_so(tmp_path):
    one = [(f"/rover{topic}", *rest) for topic, *rest in drive(2)]
    write_bag(tmp_path / "one", "ros1", one)
    with pytest.warns(pbkn.PbknWarning, match="is read: '/rover/fix'"):
        assert pbkn.read_table(tmp_path / "one", PLANE, columns=FIXES).sizes["step"] == 2
    write_bag(tmp_path / "two", "ros1", [*one, ("/base/fix", *one[0][1:])])
    with pytest.raises(pbkn.PbknError, match="Did you mean '/base/fix' or '/rover/fix'"):
        pbkn.read_table(tmp_path / "two", PLANE, columns=FIXES)


def test_receive_times_can_stand_in_for_stamps(tmp_path):
    write_bag(tmp_path / "bag", "ros1", drive(2))
    data = pbkn.read_table(tmp_path / "bag", PLANE, columns=FIXES | {"time": "receive_time"})
    assert_array_equal(data.time[0], [START + 0.125, START + 1.125])


def test_an_empty_bag_and_a_missing_extra_are_named(tmp_path, monkeypatch):
    write_bag(tmp_path / "bag", "mcap", [])
    with pytest.raises(pbkn.PbknError, match="no message"):
        pbkn.read_log(tmp_path / "bag")
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(pbkn.PbknError, match="'logs' extra"):
        pbkn.read_log(tmp_path / "bag")
