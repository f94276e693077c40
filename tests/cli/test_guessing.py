"""A rig from a log's streams, with no options."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import pbkn
from tests.data.logs.writers import drive, write_bag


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
    assert "fewer than 10 usable readings: '/fix (4)'" in result.err
    assert "--model" in run("fit log.csv -o new").err
    assert ".yaml" in run("inspect a.bag -o robot.txt").err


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
