"""A rig from a log's streams, with no options."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import pbkn
from tests.data.logs.writers import START, drive, stamp, write_bag


def test_the_guess_leaves_out_other_filters_and_shows_an_open_choice(run):
    messages = list(drive())
    copies = {"/fix": ["/rear/fix", "/gps/filtered"], "/odom": ["/odometry/filtered"]}
    copies["/odom"].append("/odometry/local")
    messages += [(name, *rest) for topic, *rest in messages[:80] for name in copies[topic]]
    write_bag(Path("a.bag"), "ros1", messages)
    assert "another filter's output: '/gps/filtered'" in run("inspect a.bag -o robot.yaml").out
    text = Path("robot.yaml").read_text()
    assert yaml.safe_load(text) == {
        "motion": "planar",
        "dt": 0.25,
        "sensors": {
            "gps": {"type": "gps", "source": "/fix"},
            "wheels": {"type": "wheels", "source": "/odom"},
        },
    }
    assert "choice of gps is open" in text and "# gps2: {type: gps, source: /rear/fix}" in text
    guessed = run("fit a.bag --steps 2 --folds 1 -o guessed")
    assert guessed.code == 0 and guessed.out.startswith(text)
    assert run("fit a.bag --model robot.yaml --steps 2 --folds 1 -o declared").code == 0
    for name in ("guessed", "declared"):
        assert run(f"predict {name} a.bag -o {name}.csv").code == 0
    assert Path("guessed.csv").read_text() == Path("declared.csv").read_text()
    assert Path("guessed.csv").read_text().splitlines()[0].endswith(",fault_gps,fault_wheels")
    assert "observations, without ground truth" in run("score guessed a.bag").out


def test_a_rig_reads_its_sources_with_their_variance(tmp_path):
    stated = {"position_covariance": np.diag([4, 9, 1]).ravel(), "position_covariance_type": 2}
    bag = write_bag(tmp_path / "a", "ros1", [(*m[:3], m[3] | stated) for m in drive(2)])
    sensors = {"gps": pbkn.sensors.gps(source="/fix"), "odo": pbkn.sensors.wheels(source="/odom")}
    first = pbkn.read_table(bag, pbkn.rig("planar", sensors)).isel(trajectory=0, step=0)
    np.testing.assert_array_equal([first.observed, first.variance], [[0, 0, 1], [4, 9, np.nan]])


def test_what_is_lacking_is_said(run):
    write_bag(Path("a.bag"), "ros1", drive(5))
    result = run("fit a.bag -o new")
    assert result.code == 1 and "lacks fixes, a pose or an IMU" in result.err
    assert "fewer than 10 usable readings: '/fix'" in result.err
    assert "--model" in run("fit log.csv -o new").err
    assert ".yaml" in run("inspect a.bag -o robot.txt").err
    assert "--angle needs a model" in run("fit a.bag --angle x -o new").err


@pytest.mark.parametrize(
    ("columns", "said"),
    [("vx", "reads zero throughout"), ("x z", "nothing that a rig reads"), ("x y z", "type: pose")],
)
def test_a_table_with_part_of_a_pose_is_judged_by_what_it_has(run, columns, said):
    table = {"time": range(20), "qw": 1.0} | dict.fromkeys(columns.split(), 0.0)
    pd.DataFrame(table).to_csv("odom.csv", index=False)
    result = run("inspect odom.csv -o robot.yaml")
    assert said in result.out + result.err


@pytest.mark.parametrize(
    ("log", "motion", "sources"),
    [
        ("ros2_turtlebot_nav2_sim.mcap", "planar", "/odom /amcl_pose"),
        ("nmea_sailing_boat.nmea", "planar", "fix"),
        (
            "px4_real_flight_gps_imu.ulg",
            "inertial",
            "vehicle_gps_position sensor_combined vehicle_magnetometer vehicle_air_data",
        ),
    ],
)
def test_public_logs(run, recordings, log, motion, sources):
    assert run(f"inspect {recordings.parent / 'logs' / log} -o robot.yaml").code == 0
    rig = yaml.safe_load(Path("robot.yaml").read_text())
    assert [rig["motion"], *(s["source"] for s in rig["sensors"].values())] == [
        motion,
        *sources.split(),
    ]


def guessed(run, messages):
    write_bag(Path("a.bag"), "ros1", sorted(messages, key=lambda each: each[2]))
    said = run("inspect a.bag -o robot.yaml").out
    return yaml.safe_load(Path("robot.yaml").read_text()), said


def changed(topic, values):
    return [
        (name, kind, time, own | (values if name == topic else {}))
        for name, kind, time, own in drive()
    ]


def imu(frame, force):
    values = {"header.frame_id": frame, "angular_velocity.z": 0.01, "orientation.w": 0.8}
    values |= {
        "orientation.z": 0.6,
        **dict(zip((f"linear_acceleration.{a}" for a in "xyz"), force, strict=True)),
    }
    times = START + np.arange(400) / 20
    return [("/imu", "sensor_msgs/msg/Imu", time, stamp(time) | values) for time in times]


def test_it_finds_sideways_wheels_and_the_imus_heading_and_names_the_rest(run):
    unused = [("/note", "std_msgs/msg/String", START, {"data": "hello"})]
    messages = changed("/odom", {"twist.twist.linear.y": 0.5}) + imu("imu", (0, 0, 9.8)) + unused
    rig, said = guessed(run, messages)
    assert rig["sensors"]["wheels"]["sideways"] and rig["sensors"]["imu"]["heading"]
    assert "Left out" in said and "'/note'" in said


def test_odometry_without_a_twist_is_a_differential_pose(run):
    rig, _ = guessed(run, changed("/odom", {"twist.twist.linear.x": 0.0}))
    assert rig["sensors"]["odometry"] == {"type": "pose", "source": "/odom", "differential": True}


def test_static_transforms_give_lever_arms_and_mountings(run):
    def link(parent, child, x=0.0, z=0.0, yaw=0.0):
        turn = {"transform.rotation.w": np.cos(yaw / 2), "transform.rotation.z": np.sin(yaw / 2)}
        shift = {"transform.translation.x": x, "transform.translation.z": z}
        return {"header.frame_id": parent, "child_frame_id": child} | turn | shift

    links = [link("base_link", "mast", x=0.5, yaw=np.pi / 2), link("mast", "gps", x=0.2, z=1.0)]
    static = ("/tf_static", "tf2_msgs/msg/TFMessage", START, {"transforms": links})
    messages = [static, *changed("/fix", {"header.frame_id": "gps"}), *imu("mast", (0, 0, 9.8))]
    sensors = guessed(run, messages)[0]["sensors"]
    assert sensors["gps"]["lever_arm"] == [0.5, 0.2, 1.0]
    assert sensors["imu"]["mounting"] == pytest.approx([0, 0, np.pi / 2], abs=1e-4)


def test_a_sensors_own_clock_is_corrected_by_the_times_of_receipt(tmp_path):
    ahead = [(*m[:3], m[3] | stamp(m[2] + 18 * (m[0] == "/fix"))) for m in drive()]
    sensors = {"gps": pbkn.sensors.gps(source="/fix"), "odo": pbkn.sensors.wheels(source="/odom")}
    ss = pbkn.rig("planar", sensors)
    with pytest.warns(pbkn.PbknWarning, match=r"18\.0 s ahead"):
        found = pbkn.read_table(write_bag(tmp_path / "a", "ros1", ahead), ss)
    wanted = pbkn.read_table(write_bag(tmp_path / "b", "ros1", drive()), ss)
    np.testing.assert_allclose(found.observed, wanted.observed)
