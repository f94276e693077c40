"""Inputs that are valid, and easy to read as something else."""

import h5netcdf
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.ma import masked_array as ma
from numpy.testing import assert_allclose, assert_array_equal

import pbkn

LINE = pbkn.models.constant_velocity(["x"])
PLANE = pbkn.models.constant_velocity(["x", "y"])
NOON = 1_706_702_400  # 2024-01-31 12:00 UTC
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(*lines, ss=LINE, **options):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return pbkn.read_table(tmp_path / "log.csv", ss, **options)

    return read


@pytest.fixture
def netcdf(tmp_path):
    def read(context=(), **variables):
        with h5netcdf.File(tmp_path / "log.nc", "w") as file:
            file.dimensions = {"row": 3}
            for name, (values, attrs) in variables.items():
                file.create_variable(name, ("row",), data=np.asarray(values)).attrs.update(attrs)
        return pbkn.read_table(tmp_path / "log.nc", LINE, context=context)

    return read


def test_a_restarted_clock_is_named_by_its_line(read):
    with pytest.warns(pbkn.PbknWarning, match="line 5, column 'time'.*restarted"):
        read("time,obs_x", *(f"{time},1" for time in (0, 1, 2, 0.5, 1.5, 2.5)))


def test_other_disorder_is_sorted_quietly():
    rng, time = np.random.default_rng(0), np.arange(60.0)
    late = np.r_[time[:30], time[32:34], time[30:32], time[34:]]
    for order in (rng.permutation(time), time[::-1], np.roll(time, 20), late, np.r_[time, time]):
        data = pbkn.read_table(pd.DataFrame({"time": order, "obs_x": order}), LINE)
        assert_array_equal(data.time[0], time)
    sensors = [pd.DataFrame({"time": time + k / 2, f"obs_{n}": time}) for k, n in enumerate("xy")]
    assert pbkn.read_table(pd.concat(sensors), PLANE).sizes["step"] == 120


def test_masks_count_at_any_depth():
    rows = [ma([1.0]), ma([7.0], mask=True), ma([3.0])]
    for observed in ([rows], rows, [[[1], [np.ma.masked], [3]]], [ma([[1], [7], [3]], [0, 1, 0])]):
        assert_array_equal(pbkn.dataset(LINE, observed=observed).observed[0, :, 0], [1, NAN, 3])
    time = ma(np.array([0, 1, 9], "M8[s]"), [0, 0, 1])
    assert_array_equal(pbkn.dataset(LINE, observed=rows, time=time).time[0], [0, 1, NAN])


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (np.array([1, 9.969209968386869e36, 3], "f8"), {}),
        (np.array([1, 9.969209968386869e36, 3], "f4"), {}),
        (np.array([1, -2147483647, 3], "i4"), {}),
        (np.array([2, -32767, 6], "i2"), {"scale_factor": 0.5}),
        (np.array([1.0, 500.0, 3.0]), {"valid_range": [0.0, 100.0]}),
    ],
)
def test_what_netcdf_masks_is_missing(netcdf, values, attrs):
    assert_array_equal(netcdf(obs_x=(values, attrs)).observed[0, :, 0], [1, NAN, 3])


@pytest.mark.parametrize("unit", ["minutes", "min"])
def test_only_the_time_of_a_netcdf_file_is_converted(netcdf, unit):
    column = [1, 2, 3], {"units": unit}
    data = netcdf(["age"], time=column, age=column, obs_x=([4, 5, 6], {"units": "seconds"}))
    assert_array_equal(data.time[0], [60, 120, 180])
    assert_array_equal(data.context[0, :, 0], [1, 2, 3])
    assert_array_equal(data.observed[0, :, 0], [4, 5, 6])


@pytest.mark.parametrize(
    "form",
    [
        "2024-01-31 12-00-0{}",
        "2024-01-31_12-00-0{}",
        "2024-01-31-12-00-0{}",
        "2024-01-31T12-00-0{}.000Z",
        "2024-01-31 13-00-0{}+01:00",
        "31.01.2024 12.00.0{}",
        "31 Jan 2024 12-00-0{}",
    ],
)
def test_a_clock_without_colons(read, form):
    data = read("time,obs_x", *(form.format(second) + ",1" for second in (1, 2)))
    assert_array_equal(data.time[0], [NOON + 1, NOON + 2])


@pytest.mark.parametrize("clock", ["12-01", "12-00-01-500", "12:00:01-500", "12.30"])
def test_a_clock_that_may_hold_a_zone_is_refused(read, clock):
    with pytest.raises(pbkn.PbknError, match=r"line 2.*two ways"):
        read("time,obs_x", f"2024-01-31 {clock},1")


@pytest.mark.parametrize("name", ["car\xa01", "car\u202f1", "car  1", "car \u200b1", "\ufeffcar 1"])
def test_names_that_look_the_same_are_one_track(read, name):
    assert read("obs_x,track", f"1,{name}", "2,car 1").trajectory.values.tolist() == ["car 1"]


@pytest.mark.parametrize("last", ["Total,3,12", "Grand Total:,,12", ",SUM,12", "a Average,1,4"])
def test_a_row_of_totals_is_left_out(read, last):
    with pytest.warns(pbkn.PbknWarning, match="line 5.*left out"):
        data = read("track,time,obs_x", "a,0,3", "a,1,4", "a,2,5", last)
    assert data.observed.values.tolist() == [[[3], [4], [5]]]


def test_a_total_under_another_name_shows_in_its_numbers(read):
    with pytest.raises(pbkn.PbknError, match=r"line 5.*sum of the rows"):
        read("track,obs_x", "a,3", "a,4", "a,5", "Yhteensä,12")
    assert read("track,obs_x", "a,3", "Total,4", "Total,5").sizes["trajectory"] == 2


@pytest.mark.parametrize(
    ("units", "step"),
    [(",s,m", 1), (",,-", 1), ("-,[s],[m]", 1), ("id,sec,m/s^2", 1), (",(ms),counts", 1e-3)],
)
def test_a_row_of_units_is_skipped(read, units, step):
    data = read("track,time,obs_x", units, "a,1,5", "a,2,6")
    assert data.observed.values.tolist() == [[[5], [6]]]
    assert_allclose(data.time[0], [step, 2 * step])


def test_a_first_row_of_other_words_is_refused(read):
    with pytest.raises(pbkn.PbknError, match=r"line 2.*not a number"):
        read("obs_x", "error", "1")


def test_arrays_in_degrees_get_the_warning_of_tables():
    ss = pbkn.models.constant_velocity(["x", "yaw"], angles=["yaw"])
    pbkn.dataset(ss, observed=[[500, 6.2]])
    with pytest.warns(pbkn.PbknWarning, match="step 1, observation 'yaw': 350 looks like degrees"):
        pbkn.dataset(ss, observed=[[500, 2], [500, 350]])


def test_long_track_numbers_survive_an_empty_row(tmp_path, netcdf):
    tracks = [2**53, None, 2**53 + 1]
    names = [str(2**53), str(2**53 + 1)]
    table = pa.table({"track": tracks, "obs_x": [1.0, NAN, 2.0]})
    pq.write_table(table, tmp_path / "log.parquet")
    assert pbkn.read_table(tmp_path / "log.parquet", LINE).trajectory.values.tolist() == names
    data = netcdf(track=([2**53, -(2**63) + 2, 2**53 + 1], {}), obs_x=([1, NAN, 2], {}))
    assert data.trajectory.values.tolist() == names
    with pytest.raises(pbkn.PbknError, match="too long for a float"):
        pbkn.read_table(table.to_pandas(), LINE)
