"""Paths for evo and for maps, the origin, and `pbkn clean`."""

import re
from pathlib import Path

import gpxpy
import numpy as np
import pandas as pd
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from numpy.testing import assert_allclose

import pbkn
from pbkn.data.leaps import leaps, spread
from tests.data.logs.writers import EAST, LATITUDE, LONGITUDE, NORTH, START, drive, nmea, write_bag

FIXES = "--column obs_x=/fix:east --column obs_y=/fix:north --accuracy x=0.1 --accuracy y=0.1"


@pytest.fixture
def walker(run):
    write_bag(Path("a.bag"), "ros1", drive())
    run(f"fit a.bag --model constant_turn --dt 1 --method ekf_tuned --steps 2 {FIXES} -o walker")
    return run


def test_evo_and_gpxpy_read_the_path(walker):
    for ending in ("csv", "tum", "gpx"):
        assert walker(f"predict walker a.bag -o out.{ending}").code == 0
    table, path = pd.read_csv("out.csv"), read_tum_trajectory_file("out.tum")
    assert path.check()[0]
    assert_allclose(path.timestamps, table["time"], rtol=0, atol=1e-6)
    assert_allclose(path.positions_xyz[:, :2], table[["est_x", "est_y"]], atol=1e-8)
    assert_allclose(path.get_orientations_euler()[:, 2], table["est_heading"], atol=1e-6)
    points = gpxpy.parse(Path("out.gpx").read_text()).tracks[0].segments[0].points
    found = [(p.time.timestamp(), p.latitude, p.longitude) for p in points]
    assert_allclose(found, table[["time", "latitude", "longitude"]], rtol=0, atol=1e-8)
    assert {point.elevation for point in points} == {200}
    assert "overlap in time" in walker("predict walker a.bag a.bag -o two.tum").err
    assert "neither x and y" in walker("predict tuned log.csv -o line.tum").err


def test_the_origin_is_kept_and_may_be_fixed(walker):
    assert pbkn.load("walker").origin == (LATITUDE, LONGITUDE, 200)
    write_bag(Path("later.bag"), "ros1", list(drive())[50:])
    south = f"{LATITUDE - 5 / NORTH},{LONGITUDE},200"
    for option, first in (("", 0), ("--origin saved", 10), (f"--origin {south}", 15)):
        assert walker(f"predict walker later.bag {option} -o out.csv").code == 0
        row = pd.read_csv("out.csv").iloc[0]
        assert_allclose(
            [row["est_y"], (row["latitude"] - LATITUDE) * NORTH], [first, 10], atol=0.01
        )
    assert "LATITUDE,LONGITUDE" in walker("predict walker a.bag --origin 95,7 -o out.csv").err
    assert "--origin saved needs" in walker("predict tuned log.csv --origin saved -o out.csv").err
    Path("metres.csv").write_text("obs_x,obs_y\n0,10\n")
    assert "--origin" in walker("predict walker metres.csv -o out.gpx").err
    assert walker("predict walker metres.csv --origin saved -o out.gpx").code == 0


def test_latitude_and_longitude_hold_far_out_and_high_up(walker):
    Path("far.csv").write_text("time,lat,lon,alt\n0,45.9,7,1700\n")
    walker(
        "predict walker far.csv --origin saved --column obs_x=east --column obs_y=north -o o.csv"
    )
    assert_allclose(pd.read_csv("o.csv")[["latitude", "longitude"]], [[45.9, 7]], rtol=0, atol=1e-6)


def walk(count, noise):
    rng = np.random.default_rng(0)
    path = 1.4 * np.exp(1j * rng.normal(0, 0.1, count).cumsum()).cumsum()
    return path, path + noise * (rng.normal(size=count) + 1j * rng.normal(size=count))


def leaps_of(time, path):
    return leaps(time, np.column_stack([path.real, path.imag]), accuracy=3.0)


def test_spikes_are_told_from_corners_pauses_and_lasting_jumps():
    side = 25.0 * np.arange(20)
    corner = np.r_[side, side[-1] + 1j * side[1:], side[-1] + 1j * side[-2::-1]]
    time = np.arange(len(corner)) + 300.0 * (np.arange(len(corner)) > 8)
    assert not leaps_of(time, corner).is_spike.any()
    spikes, (_, fixes) = [0, 40, 90, 91, 92, 199], walk(200, 2)
    fixes[spikes] += [50, 30j, -60, -60, -60, 500]
    fixes[140:] += 800
    found = leaps_of(np.arange(200.0), fixes)
    assert np.flatnonzero(found.is_spike).tolist() == spikes
    assert np.flatnonzero(np.diff(found.run)).tolist() == [139]


def test_points_that_share_a_whole_second_are_spread_over_it():
    time = np.arange(3, 96) / 10
    assert_allclose(spread(np.floor(time), np.column_stack([time, time])), time)


def test_clean_leaves_no_point_worse_than_its_own_error(run):
    """Corners, a rest, a pause, a lasting jump and a far excursion."""
    rng, speed = np.random.default_rng(0), np.repeat([8, 8j, 0, -1.4, 1.4j, 6], 50)
    time, path = np.arange(300) + 7200 * (np.arange(300) >= 250), speed.cumsum()
    path[200:] += 800
    fixes = path + rng.normal(0, 2, (300, 2)) @ [1, 1j]
    fixes[20:28] += 1e4
    degrees = {"lat": LATITUDE + fixes.imag / NORTH, "lon": LONGITUDE + fixes.real / EAST}
    pd.DataFrame({"time": time} | degrees).to_csv("ride.csv", index=False)
    assert "of which 8 were spikes" in run("clean ride.csv -o clean.csv").out
    found = pd.read_csv("clean.csv")
    found = (found.longitude - LONGITUDE) * EAST + 1j * (found.latitude - LATITUDE) * NORTH
    assert abs(found - path).max() < 9
    assert abs(found - path).median() < 0.7 * np.median(abs(fixes - path))


def test_clean_changes_only_the_positions_of_a_gpx_file(run):
    path, fixes = walk(200, 3)
    fixes[[30, 150]] += [40, 300j]
    points = [
        f"<trkpt lon='{LONGITUDE + p.real / EAST:.8f}' lat='{LATITUDE + p.imag / NORTH:.8f}'>"
        f"<ele>{k}</ele><time>{pd.Timestamp(START + k, unit='s'):%FT%T}Z</time><fix>3D</fix>"
        f"<extensions><höhe>{k}</höhe></extensions></trkpt>\r\n"
        for k, p in enumerate(fixes)
    ]
    points[100] = "</trkseg></trk><trk><name>Zürich</name><trkseg>" + points[100]
    text = f'<gpx><wpt lat="1" lon="2"/><trk><trkseg>{"".join(points)}</trkseg></trk></gpx>'
    Path("hike.gpx").write_bytes(text.encode())
    assert "also an input" in run("clean hike.gpx -o hike.gpx").err
    assert "200 points, of which 2 were spikes" in run("clean hike.gpx -o clean.gpx").out
    bare = (re.sub("<trkpt [^>]*", "", t) for t in (text, Path("clean.gpx").read_bytes().decode()))
    assert len(set(bare)) == 1
    cleaned = pbkn.read_log("clean.gpx", origin=(LATITUDE, LONGITUDE, 0))["fix"]
    errors = np.abs(cleaned["east"] + 1j * cleaned["north"] - path)
    assert errors.max() < 6 and errors.mean() < np.median(np.abs(fixes - path)) / 2


@pytest.mark.parametrize("accuracy", ["0", "-3", "nan"])
def test_clean_refuses_an_accuracy_that_is_no_error(run, accuracy):
    assert "above zero" in run(f"clean log.csv -o out.csv --accuracy {accuracy}").err


def test_clean_takes_nmea(run):
    minutes = 0.001 * np.arange(40) + 0.05 * (np.arange(40) == 20)
    lines = [
        (
            f"GPGGA,1200{k:02},{4500 + m:.4f},S,00700.0000,W,1,08,0.9,{k},M,47.0,M,,",
            "SDDPT,5.3,0.4,",
        )
        for k, m in enumerate(minutes)
    ]
    Path("boat.nmea").write_text(nmea(*sum(lines, ())))
    for name in ("clean.nmea", "clean.gpx"):
        assert run(f"clean boat.nmea -o {name}").code == 0
        fix = pbkn.read_log(name)["fix"]
        assert_allclose(fix["north"], -NORTH / 60_000 * np.arange(40), atol=0.5)
        assert_allclose(fix[["time", "altitude"]], np.arange(40)[:, None] + [43_200, 0])
    assert Path("clean.nmea").read_text().count("SDDPT") == 40
    elsewhere = [(fix.replace(",00700", ",00800"), depth) for fix, depth in lines]
    Path("two.nmea").write_text(nmea(*sum(lines + elsewhere, ())))
    assert "two runs" in run("clean two.nmea -o out.nmea").err
    Path("short.nmea").write_text(nmea(*sum(lines[:5], ())))
    assert "5 fixes, too few" in run("clean short.nmea -o out.gpx").err
