"""Streams become rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import pbkn
from tests.data.logs.writers import LATITUDE, LONGITUDE, NORTH, START, gpx
from tests.data.turning import POSE, QUATERNION

NAN = np.nan
PLANE = pbkn.models.constant_velocity(["x", "y"])
DRIVEN = pbkn.StateSpace(
    lambda x, u: x + u, lambda x: x, states=["x"], observations=["x"], inputs=["speed"]
)
FIXES = {"obs_x": "east", "obs_y": "north"}


def stream(time, **fields):
    return pd.DataFrame({"time": time} | fields)


def test_each_observation_has_its_own_row_and_no_step_is_too_long():
    a, b = stream([0, 0.5, 3.5], v=[1, 2, 3]), stream([0.5, 0.75], v=[4, 5])
    data = pbkn.read_table({"a": a, "b": b}, PLANE, columns={"obs_x": "a:v", "obs_y": "b:v"})
    assert_allclose(data.time[0], [0, 0.5, 0.75, 0.75 + 11 / 12, 0.75 + 22 / 12, 3.5])
    assert_array_equal(data.observed[0].T, [[1, 2, NAN, NAN, NAN, 3], [NAN, 4, 5, NAN, NAN, NAN]])


def test_rounding_of_unix_times_adds_no_rows():
    gps = stream(START + 0.1 * np.arange(100), obs_x=1.0)
    assert (
        pbkn.read_table({"gps": gps}, pbkn.models.constant_velocity(["x"], dt=0.1)).step.size == 100
    )


def test_at_one_stamp_a_copy_is_dropped_and_news_is_kept():
    gps = stream([0, 0, 1, 1, 2, 2], obs_x=[1, 1, 2, 3, 4, NAN], obs_y=[5, 5, 6, 6, NAN, 7])
    data = pbkn.read_table({"gps": gps}, PLANE)
    assert_array_equal(data.time[0], [0, 1, 1, 2])
    assert_array_equal(data.observed[0], [[1, 5], [2, 6], [3, 6], [4, 7]])


def test_an_input_is_the_mean_of_held_samples_and_context_the_latest():
    source = {
        "gps": stream([1, 2, 3, 4], obs_x=0),
        "wheel": stream([0.5, 1.25, 1.5, 2, 3.5], u_speed=[1, 2, NAN, 4, 8]),
        "sky": stream([1.5, 3], count=[7, 9]),
    }
    data = pbkn.read_table(source, DRIVEN, context=["count"])
    assert_allclose(data.controls[0, :, 0], [1, 0.25 + 0.75 * 2, 4, 6])
    assert_array_equal(data.context[0, :, 0], [NAN, 7, 9, 9])


def test_inputs_that_are_absent_for_long_get_a_warning():
    gps = stream(np.arange(30), obs_x=0)
    with pytest.warns(pbkn.PbknWarning, match="begins 10.0 s after"):
        data = pbkn.read_table({"gps": gps, "u": stream(np.arange(10, 30), u_speed=1)}, DRIVEN)
    assert_array_equal(data.time[0], np.arange(30))
    with pytest.warns(pbkn.PbknWarning, match="silent for 20.0 s"):
        pbkn.read_table({"gps": gps, "u": stream(np.arange(91) / 10, u_speed=1)}, DRIVEN)


def test_truth_is_interpolated_but_not_across_a_gap():
    ss = pbkn.models.constant_velocity(["x", "yaw"], angles=["yaw"])
    time = np.array([1, 2, 3, 4, 5, 10, 11])
    truth = stream(time, true_x=[2, 4, NAN, 8, 10, 20, 22], true_yaw=[3, -3.1, 0, 0, 0, 0, 0])
    data = pbkn.read_table({"a": stream(np.arange(12) + 0.5, obs_x=0, obs_yaw=0), "b": truth}, ss)
    assert_array_equal(data.truth.sel(state="x")[0], [NAN, 3, NAN, NAN, 9, *[NAN] * 5, 21, NAN])
    assert_allclose(data.truth.sel(state="yaw")[0, 1], np.pi - 0.05)


def test_rotations_are_interpolated_the_short_way():
    q = np.roll(Rotation.from_rotvec([[0, 0, 2], [0, 0, 3]]).as_quat(), 1, axis=1) * [[1], [-1]]
    truth = stream([0, 1], **{f"true_{name}": q[:, k] for k, name in enumerate(QUATERNION)})
    data = pbkn.read_table({"a": stream([0.25], obs_x=0, obs_y=0, obs_z=0), "b": truth}, POSE)
    assert_allclose(
        data.truth.sel(state=list(QUATERNION))[0, 0], [np.cos(1.125), 0, 0, np.sin(1.125)]
    )


def test_streams_that_do_not_overlap_are_refused_with_both_ranges():
    source = {"gps": stream([0, 1], obs_x=0), "wheel": stream([50, 60], u_speed=1)}
    with pytest.raises(pbkn.PbknError, match=r"0\.000 to 1\.000 s.*50\.000 to 60\.000 s"):
        pbkn.read_table(source, DRIVEN)


def test_a_clock_that_jumps_is_refused_before_memory_runs_out():
    with pytest.raises(pbkn.PbknError, match=r"longest gap is from 1\.000"):
        pbkn.read_table({"gps": stream([0, 1, START], obs_x=0, obs_y=0)}, PLANE)


def path(time):
    return np.column_stack(
        [9 * np.sin(time / 5) + time / 3, 6 * np.cos(time / 3), np.sin(time / 2)]
    )


def flight(turn=0.0, offset=0.0, delay=0.0, drift=0.0):
    """The truth is logged in a frame of its own, on a clock `delay` ahead."""
    rng, time, fine = np.random.default_rng(0), np.arange(1, 59, 0.2), np.arange(0, 60, 0.02)
    error = 0.05 * rng.normal(size=(len(time), 3)) + drift * rng.normal(size=(len(time), 3)).cumsum(
        0
    )
    frame = Rotation.from_rotvec([0, 0, turn])
    moved = frame.apply(path(fine)) + offset
    velocity = np.gradient(moved, fine, axis=0)
    q = np.tile(np.roll(frame.as_quat(), 1), (len(fine), 1))
    names = [f"true_{name}" for name in POSE.states[:10]]
    return {
        "gps": stream(
            time, **dict(zip(["obs_x", "obs_y", "obs_z"], (path(time) + error).T, strict=True))
        ),
        "mocap": stream(
            fine + delay, **dict(zip(names, np.hstack([moved, velocity, q]).T, strict=True))
        ),
    }


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"turn": 0.5, "offset": 3.0}, pbkn.PbknWarning, r"another frame, turned by 28\.\d°"),
        ({"delay": 0.4}, pbkn.PbknWarning, r"seems to be on another clock, 0\.(40|39)\d s ahead"),
        ({"turn": 2.0, "delay": -7.0}, pbkn.PbknWarning, r"frame.*clock, (7\.0|6\.9)\d\d s behind"),
        ({"turn": 2.0, "delay": START}, pbkn.PbknError, "do not overlap.*align_truth"),
    ],
)
def test_truth_in_another_frame_or_on_another_clock(change, error, message):
    with (pytest.warns if error is pbkn.PbknWarning else pytest.raises)(error, match=message):
        pbkn.read_table(flight(**change), POSE)
    aligned = pbkn.read_table(flight(**change), POSE, align_truth=True)
    assert_allclose(aligned.truth, pbkn.read_table(flight(), POSE).truth, atol=0.03)


def test_a_sensor_that_drifts_is_not_taken_for_another_frame():
    pbkn.read_table(flight(drift=0.1), POSE)


def test_a_plain_table_is_aligned_too():
    x, y, _ = path(np.arange(40.0)).T
    table = pd.DataFrame({"obs_x": x, "obs_y": y, "true_x": 5 - y, "true_y": x})
    data = pbkn.read_table(table, PLANE, align_truth=True)
    assert_allclose(data.truth.sel(state=["x", "y"]), data.observed, atol=1e-6)


def test_recordings_share_one_origin_which_the_dataset_keeps(tmp_path):
    for name, north in (("monday", 0), ("friday", 100)):
        (tmp_path / f"{name}.gpx").write_text(gpx([(0, north), (2, north + 4)]), "utf-8")
    files = [tmp_path / "monday.gpx", tmp_path / "friday.gpx"]
    columns = {"obs_x": "fix:east", "obs_y": "fix:north"}
    data = pbkn.read_table(files, PLANE, columns=columns)
    assert data.trajectory.values.tolist() == data.group.values.tolist() == ["monday", "friday"]
    assert_allclose(data.observed[..., 1], [[0, NAN, 4], [100, NAN, 104]], atol=5e-3)
    again = pbkn.read_table([pbkn.read_log(file) for file in files], PLANE, columns=columns)
    assert_array_equal(again.observed, data.observed)
    pbkn.split(data, test=1)[0].to_netcdf(tmp_path / "part.nc", engine="h5netcdf")
    for kept in (
        xr.load_dataset(tmp_path / "part.nc"),
        pbkn.read_table(tmp_path / "part.nc", PLANE),
    ):
        assert (kept.origin_latitude, kept.origin_longitude) == (LATITUDE, LONGITUDE)
        assert (kept.origin_altitude, kept.east_state, kept.north_state) == (200, "x", "y")


def test_a_file_with_one_stream_goes_by_its_name(tmp_path):
    (tmp_path / "a.gpx").write_text(gpx([(0, 0), (1, 4)]), "utf-8")
    (tmp_path / "b.csv").write_text(f"timestamp,v\n{START},2\n{START + 0.5},4\n")
    source = {"gps": tmp_path / "a.gpx", "wheel": tmp_path / "b.csv"}
    (data,) = pbkn.read_batches(
        source, DRIVEN, columns={"obs_x": "gps:north", "u_speed": "wheel:v"}
    )
    assert_allclose(data.observed.values.ravel(), [0, 4], atol=1e-3)
    assert_array_equal(data.controls.values.ravel(), [2, 3])


def test_a_table_with_latitude_and_longitude_has_east_and_north(tmp_path):
    rows = [f"0,0,{LATITUDE},7", f"{LATITUDE},7,,", f"{LATITUDE + 20 / NORTH},7,{LATITUDE},7"]
    (tmp_path / "log.csv").write_text("\n".join(["Latitude,Longitude,true_lat,true_lon", *rows]))
    data = pbkn.read_table(tmp_path / "log.csv", PLANE, columns=FIXES | {"true_y": "true_north"})
    assert_allclose(data.observed[0], [[NAN, NAN], [0, 0], [0, 20]], atol=1e-3)
    assert_allclose(data.truth.sel(state="y")[0], [0, NAN, 0], atol=1e-6)
    with pytest.raises(pbkn.PbknError, match=r"row 0, column 'lat'.*beyond 90"):
        pbkn.read_table(pd.DataFrame({"lat": [450_000_000], "lon": [7]}), PLANE, columns=FIXES)


def test_the_source_keeps_its_old_keyword():
    table = pd.DataFrame({"obs_x": [1], "obs_y": [2]})
    assert pbkn.read_table(path_or_dataframe=table, ss=PLANE).observed.sum() == 3
    assert len(pbkn.read_batches(path_or_dataframe=table, ss=PLANE)) == 1
