"""Logs on the command line, and the options that are passed on."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pbkn
from tests.data.logs.writers import LATITUDE, LONGITUDE, NORTH, START, drive, write_bag

FIXES = "--column obs_x=/fix:east --column obs_y=/fix:north"
TRUTH = "--column true_x=/odom:x --column true_y=/odom:y"
QUICK = "--model constant_velocity --method ekf_tuned --steps 2"
TURNING = """
import pbkn

q = ["qw", "qx", "qy", "qz"]
ss = pbkn.StateSpace(
    lambda x: x, lambda x: x, states=q, observations=q, rotations=[q], Q=0, R=[0.02, 0.04, 0.06]
)
"""


@pytest.fixture
def remembering(run):
    """Gives the saved filter a mapping, as `pbkn fit` does."""
    return lambda **columns: pbkn.load("tuned")._with(columns=columns).save("tuned")


def test_inspect_lists_streams_and_fields(run):
    image = ("/camera", "sensor_msgs/msg/Image", START, {})
    write_bag(Path("drive.bag"), "ros1", [*drive(5), image])
    out = run("inspect drive.bag").out
    assert (
        f"/fix  sensor_msgs/NavSatFix  5 rows, 4 with a fix, {START}.000 to {START + 4}.000" in out
    )
    for part in ("4 Hz", "east, north, up", "pose.covariance[0..35]", "Not read:\n/camera"):
        assert part in out
    assert "track, time, true_x" in run("inspect log.csv").out


def test_from_a_bag_to_latitude_and_longitude(run):
    write_bag(Path("a"), "mcap", drive())
    write_bag(Path("b"), "sqlite3", drive())
    assert run(f"fit a b {QUICK} --dt 0.5 {FIXES} {TRUTH} --align-truth -o new").code == 0
    for name in ("out.csv", "out.nc"):
        assert run(f"predict new a -o {name}").code == 0
    table = pd.read_csv("out.csv")
    assert_allclose(table["time"] - START, np.arange(39) / 2)
    assert_allclose((table["latitude"] - LATITUDE) * NORTH, table["est_y"], atol=1e-3)
    assert_allclose(table[["est_y", "longitude"]].iloc[-1], [19, LONGITUDE], atol=0.05)
    assert xr.load_dataset("out.nc").origin_latitude == LATITUDE
    assert json.loads(run(f"score new a {FIXES} {TRUTH} --json").out)["rmse"] < 0.5
    assert run(f"report new --data a --data b {FIXES} {TRUTH} -o page.html").code == 0


def test_without_truth_forecasts_are_scored_too(run):
    pd.read_csv("log.csv").drop(columns="true_x").to_csv("raw.csv", index=False)
    assert run("report tuned --data raw.csv -o page.html").code == 0
    assert " s ahead" in Path("page.html").read_text(encoding="utf-8")
    assert "ekf_tuned, 10 rows ahead" in json.loads(run("score tuned raw.csv --json").out)


def test_named_files_are_the_sensors_of_one_recording(run):
    Path("gps.csv").write_text("time,x\n1,5\n3,7\n")
    Path("sky.csv").write_text("time,count\n1,9\n")
    assert run("predict tuned gps=gps.csv sky=sky.csv --column obs_x=gps:x -o out.csv").code == 0
    assert pd.read_csv("out.csv")["time"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("header", "option"),
    [("stamp,east,other", ""), ("time,obs_x,other", ""), ("stamp,x,east", "--column obs_x=x")],
)
def test_a_remembered_mapping_is_the_default(run, remembering, header, option):
    remembering(obs_x="east", time="stamp", true_x="mocap")
    Path("today.csv").write_text(f"{header}\n8,5,-70\n")
    assert run(f"predict tuned today.csv {option} -o out.csv") == (0, "Wrote out.csv\n", "")
    assert_allclose(pd.read_csv("out.csv")[["time", "est_x"]], [[8, 5]], atol=0.1)


def test_a_mapping_from_a_bag_serves_bags_and_yields_to_tables(run, remembering):
    remembering(obs_x="/fix:north", true_x="/mocap:x")
    write_bag(Path("today.bag"), "ros1", drive(5))
    assert run("predict tuned today.bag -o out.csv").code == 0
    assert len(pd.read_csv("out.csv")) == 5
    assert run("score tuned log.csv").code == 0


@pytest.mark.parametrize(
    ("option", "method", "more"),
    [("--smooth", "smooth", {}), ("--ahead 3", "forecast", {"ahead": 3})],
)
def test_predict_may_smooth_or_forecast(run, option, method, more):
    filt = pbkn.load("tuned")
    wanted = getattr(filt, method)(pbkn.read_table("log.csv", filt.ss), **more)
    for name in ("out.csv", "out.nc"):
        assert run(f"predict tuned log.csv {option} -o {name}").code == 0
    xr.testing.assert_equal(xr.load_dataset("out.nc"), wanted)
    assert_allclose(pd.read_csv("out.csv")["est_x"][:30], wanted.estimate[0, :, 0], 1e-9, 1e-9)


def test_a_rotations_covariance_reaches_the_table(run):
    Path("turning.py").write_text(TURNING)
    Path("turns.csv").write_text("obs_qw,obs_qx,obs_qy,obs_qz\n1,0,0,0\n-1,0,0,0\n")
    assert run("fit turns.csv --model turning.py:ss --method ekf -o new").code == 0
    assert run("predict new turns.csv --model turning.py:ss -o out.csv").code == 0
    last = pd.read_csv("out.csv").iloc[-1]
    names = ["est_qw", *(f"rotation_cov_qw_{axes}" for axes in ("x_x", "x_y", "z_z"))]
    assert_allclose(abs(last[names].astype(float)), [1, 0.01, 0, 0.03], rtol=1e-2, atol=1e-9)


def test_with_an_accuracy_fit_needs_no_truth(run):
    pd.read_csv("log.csv").drop(columns="true_x").to_csv("raw.csv", index=False)
    command = "fit raw.csv --model constant_velocity --steps 2 -o new"
    assert "takes the sensors' errors as white" in " ".join(run(command).out.split())
    result, filt = run(f"{command} --accuracy x=2 --folds 3"), pbkn.load("new")
    assert result.out.startswith(f"{filt}\n\nThe fit is") and result.out.endswith("Wrote new\n")
    assert "over 3 folds" in result.out
    assert "accuracy (x 2)" in " ".join(result.out.split())


def test_export_writes_c_by_its_ending(run):
    result = run("export tuned --members 4 --precision single -o tracker.c")
    assert result.out == "Wrote tracker.c and tracker.h\n"
    Path("own").mkdir()
    pbkn.load("tuned").export_c("own/tracker.c", members=4, precision="single")
    for name in ("tracker.c", "tracker.h"):
        assert Path(name).read_bytes() == Path("own", name).read_bytes()


def test_the_node_says_what_it_lacks(run, remembering, monkeypatch):
    assert "remembers no topic for 'obs_x'" in run("ros tuned").err
    remembering(obs_x="/fix:east")
    monkeypatch.setitem(sys.modules, "rclpy", None)
    assert "needs ROS 2" in run("ros tuned --ros-args -p frequency:=5").err
