"""Columns, numbers, times and rows: the right value, or a message with the line and column."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pbkn

LINE = pbkn.models.constant_velocity(["x"])
PLANE = pbkn.models.constant_velocity(["x", "y"])
DRIVEN = pbkn.StateSpace(
    lambda x, u: x + u, lambda x: x, states=["x"], observations=["x"], inputs=["speed"]
)
NOON = 1_706_702_400  # 2024-01-31 12:00 UTC
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(*lines, ss=LINE, **options):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return pbkn.read_table(tmp_path / "log.csv", ss, **options)

    return read


@pytest.fixture
def times(read):
    return lambda *cells: read("time;obs_x", *(f"{cell};1" for cell in cells)).time.values[0]


def test_only_observations_are_required(read):
    data = read("obs_x", "4", "NaN", "6", ss=pbkn.models.constant_velocity(["x"], dt=0.5))
    assert set(data) == {"observed", "time"}
    assert_array_equal(data.time, [[0.5, 1, 1.5]])


def test_without_times_an_empty_row_is_a_gap(read):
    assert_array_equal(
        read("obs_x,obs_y", "1,2", ",", "3,4", ss=PLANE).observed[0, :, 0], [1, NAN, 3]
    )
    assert_array_equal(read("obs_x", "1", '""', "3", "").observed[0, :, 0], [1, NAN, 3])


def test_columns_are_mapped_and_an_observation_may_be_context(read):
    mapping = {"obs_x": "GPS east", "time": "t", "track": "car", "score": "conf"}
    data = read(
        "Log 3", "car,t,gps east,conf", "a,2,5,True", columns=mapping, context=["score", "obs_x"]
    )
    assert data.feature.values.tolist() == ["score", "obs_x"]
    assert data.context.values.tolist() == [[[1, 5]]]
    assert (data.observed.item(), data.time.item(), data.trajectory.item()) == (5, 2, "a")


def test_letter_case_counts_where_the_model_needs_it(read):
    ss = pbkn.models.constant_velocity(["p", "P"])
    assert read("obs_P,obs_p", "1,2", ss=ss).observed.values.tolist() == [[[2, 1]]]


def test_interleaved_unsorted_and_repeated_rows_become_steps(read):
    data = read(
        "track,time,obs_x,obs_y", "b,2,1,", "a,7,5,6", "b,1,3,4", "b,2.0,,2", "a,7,5,6", ss=PLANE
    )
    assert data.trajectory.values.tolist() == ["b", "a"]
    assert_array_equal(data.time, [[1, 2], [7, NAN]])
    assert_array_equal(data.observed, [[[3, 4], [1, 2]], [[5, 6], [NAN, NAN]]])


def test_one_sensors_row_may_supply_the_controls(read):
    assert read("time,obs_x,u_speed", "1,5,", "1,,2", ss=DRIVEN).controls.item() == 2


def test_track_names_stay_as_typed(read):
    names = ["007", "7", "7.0", "NA", "null", "#1", "1e3", "=A1", "True"]
    assert read("track,obs_x", *(f"{name},1" for name in names)).trajectory.values.tolist() == names


def test_an_accent_saved_in_two_ways_is_one_name(read):
    assert read("track,obs_x", "\xe9,1", "e\u0301,2").trajectory.values.tolist() == ["\xe9"]


def test_numbered_tracks_of_a_dataframe_get_the_names_of_its_csv():
    for tracks in ([2**60 + 1, 2**60], [3.0, 4.0]):
        data = pbkn.read_table(pd.DataFrame({"track": tracks, "obs_x": 1}), LINE)
        assert data.trajectory.values.tolist() == [str(int(track)) for track in tracks]


def test_a_track_name_counts_within_its_sequence(read):
    data = read("sequence,track,time,obs_x", "A,1,0,1", "B,1,0,2", "B,2,0,3")
    assert data.trajectory.values.tolist() == ["A/1", "B/1", "B/2"]
    assert data.group.values.tolist() == ["A", "B", "B"]
    assert read("sequence,obs_x", "A,1", "B,2").trajectory.values.tolist() == ["A", "B"]


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["1706702400.001", "1706702400.002"], [NOON + 0.001, NOON + 0.002]),
        (["2024-01-31T12:00:00", "2024-01-31 12:00:00.25"], [NOON, NOON + 0.25]),
        (["2024-01-31T13:00:00+01:00", "2024-01-31T12:00:01Z"], [NOON, NOON + 1]),
        (["2024-01-31 14:00:00 UTC+2", "2024-01-31 12:00:01 UTC"], [NOON, NOON + 1]),
        (["2024-01-31", "2024/02/01"], [NOON - 43_200, NOON + 43_200]),
        (["31.01.2024 12:00:00,5", "01.02.2024 12:00"], [NOON + 0.5, NOON + 86_400]),
        (["31/01/2024 12:00", "01/02/2024 12:00"], [NOON, NOON + 86_400]),
        (["1/31/2024 12:00:00 PM", "2/1/2024 1:00:00 AM"], [NOON, NOON + 46_800]),
        (["31 Jan 2024 12:00", "January 31, 2024 12:01"], [NOON, NOON + 60]),
        (["11:59:59.5 AM", "12:00:01 PM", "13:00:00"], [43_199.5, 43_201, 46_800]),
        (["00:59.5", "01:00.0"], [59.5, 60]),
        (["45000.0333333333", "45000.0666666667"], [45000.0333333333, 45000.0666666667]),
    ],
)
def test_times(times, cells, seconds):
    assert_allclose(times(*cells), seconds, rtol=0, atol=3e-7)


@pytest.mark.parametrize(("unit", "zeros"), [("milli", 3), ("micro", 6), ("nano", 9)])
def test_unix_time_in_finer_units_is_converted_aloud(times, unit, zeros):
    with pytest.warns(pbkn.PbknWarning, match=f"{unit}seconds, 2024-01-31 12:00"):
        assert_array_equal(times(NOON * 10**zeros, (NOON + 2) * 10**zeros), [NOON, NOON + 2])


def test_one_doubtful_date_leaves_the_steps_right(times):
    with pytest.warns(pbkn.PbknWarning, match="month first"):
        assert np.diff(times("01/02/2024 12:00:00", "01/02/2024 12:00:05")) == 5


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", ""], "line 3, column 'time': '' is no time"),
        (["s", "1", "2"], "line 2, column 'time': 's' is not a number"),
        (["2024-01-31", "NaT"], "line 3.*no time"),
        (["01/02/2024", "01/03/2024"], "line 2.*day or the month"),
        (["13/01/2024", "01/14/2024"], "line 3.*no month 14"),
        (["01/02/24 12:00:00"], "line 2.*four digits"),
        (["2024-01-31", "2024-02-30"], "line 3.*not a valid date"),
        (["2024-01-31 12:00", "2024-01-31 12:01Z"], "line 3.*time zone"),
        (["2024-01-31 12:00:00 CST"], "line 2.*not a valid date"),
        (["12:00", "12:01"], "line 2.*hours and minutes"),
        (["23:59:59", "00:00:01"], "line 3.*Add the date"),
        (["20240131", "20240201"], "line 2.*date stored as a number"),
        (["45352.5", "45352.5000115741"], "line 2.*date stored as a number"),
        (["5", "1706702400000"], "line 3.*too large for seconds"),
    ],
)
def test_doubtful_times_are_refused(times, cells, message):
    with pytest.raises(pbkn.PbknError, match=message):
        times(*cells)


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        (["time;obs_x", "0;1,234", "1;2"], [1.234, 2]),
        (["time\tobs_x", "0,5\t1,234", "1\t2"], [1.234, 2]),
        (["time;obs_x", "0;1.234", "1;2"], [1.234, 2]),
        (["time,obs_x", '0,"1,234.5"', '1,"2,000"'], [1234.5, 2000]),
        (["time;obs_x", "0.5;1,5e3", "1;-,5"], [1500, -0.5]),
    ],
)
def test_decimal_marks(read, lines, values):
    assert read(*lines).observed.values.ravel().tolist() == values


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["time,obs_x", '0,"1,234"'], "line 2, column 'obs_x': '1,234' may mean 1.234 or 1234"),
        (["time;obs_x", "0,5;1.234"], "line 2, column 'obs_x': '1.234' may mean"),
        (["time;obs_x", "0;1,5", "1;2.5"], "line 3, column 'obs_x'.*'1,5' on line 2"),
        (["Title", "", "time,obs_x", "0,1", "1,3 m"], "line 5, column 'obs_x': '3 m' is not a"),
        (["obs_x,note", '1,"a', 'b"', "1_2,c"], "line 4, column 'obs_x'"),
        (["obs_x", "#DIV/0!"], "line 2.*not a number"),
        (["obs_x", "1", "", "2"], "line 3, column 'obs_x': an empty line"),
        (["time,obs_x", "1,5", "2,0", "1,", "1,6"], "line 5, column 'obs_x'.*'5' on line 2"),
        (["track,obs_x", "a,1", ",2"], "line 3, column 'track': '' is no name"),
        (["track,obs_x", "a,1", "#a,2"], "line 3, column 'track'.*comment"),
        (["obs_x,time,OBS_X", "1,2,3"], "both column 1 and column 3"),
        (["time,obs_xx", "1,2"], "no column 'obs_x'. Did you mean 'obs_xx'.*'time', 'obs_xx'"),
        (["A title", "time;X", "1;2"], "Did you mean 'X'.*'time', 'X'.*--column obs_x=X"),
        (["time  east", "1  2"], "Its columns are: 'time', 'east'"),
    ],
)
def test_doubtful_cells_and_headers_are_refused(read, lines, message):
    with pytest.raises(pbkn.PbknError, match=message):
        read(*lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"east": "obs_x"}}, r"Did you mean columns=\{'obs_x': 'east'\}"),
        ({"columns": {"time": "stamp"}}, "no column 'stamp'"),
        ({"columns": ["obs_x"]}, "columns must map"),
        ({"context": ["scor"]}, "Did you mean 'score'"),
        ({"context": "score"}, "must be a list"),
        ({"context": ["TRUE_X"]}, "is ground truth"),
        ({"ss": DRIVEN}, "line 3, column 'u_speed': '' leaves an input unknown"),
        ({"ss": "constant_velocity"}, "must be a pbkn.StateSpace"),
    ],
)
def test_wrong_options_are_refused(read, options, message):
    with pytest.raises(pbkn.PbknError, match=message):
        read("obs_x,true_x,score,u_speed", "1,1,1,1", "1,1,1,", **options)


def test_a_dataframes_message_gives_the_rows_position():
    with pytest.raises(pbkn.PbknError, match="DataFrame, row 1, column 'obs_x': 'far'"):
        pbkn.read_table(pd.DataFrame({"obs_x": [1, "far"]}, index=[7, 3]), LINE)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Timestamp,obs_x,obs_y", "1,2,3"], "no column 'time'.*--column time=Timestamp"),
        (["time (ms),obs_x,obs_y", "1,2,3"], "no column 'time'"),
        (["track_id,obs_x,obs_y", "1,2,3"], "--column track=track_id"),
        (["truth_x,obs_x,obs_y", "1,2,3"], "--column true_x=truth_x"),
        (["obs_x,obs_y", "1,2", "-9999,3"], "line 3, column 'obs_x'.*missing value"),
        (["obs_x,obs_y", "42.29301,-83.71", "42.29303,-83.71002"], "latitude and longitude"),
    ],
)
def test_likely_mistakes_get_a_warning(read, lines, message):
    with pytest.warns(pbkn.PbknWarning, match=message):
        read(*lines, ss=PLANE)


def test_latitude_and_longitude_are_known_by_name(read):
    with pytest.warns(pbkn.PbknWarning, match="'Lat' and 'Lon'"):
        read("Lat,Lon", "1,2", "3,4", ss=PLANE, columns={"obs_x": "lat", "obs_y": "lon"})


def test_degrees_get_a_warning_and_radians_none(read):
    ss = pbkn.models.constant_velocity(["yaw"], angles=["yaw"])
    assert read("obs_yaw", "-3.1", "6.3", ss=ss).sizes["step"] == 2
    with pytest.warns(pbkn.PbknWarning, match="line 3, column 'obs_yaw': '175' looks like degrees"):
        read("obs_yaw", "3", "175", ss=ss)


def test_infinities_become_missing(read):
    with pytest.warns(pbkn.PbknWarning, match="line 3, column 'obs_x': infinite"):
        assert_array_equal(read("obs_x", "1", "-inf").observed.values.ravel(), [1, NAN])


def of_lengths(lengths):
    track = np.repeat(np.arange(len(lengths)), lengths)
    return pd.DataFrame({"sequence": track % 3, "track": track, "obs_x": np.arange(len(track))})


def test_batches_hold_every_track_once():
    table = of_lengths([3, 40, 1, 25, 4, 20, 2])
    whole, batches = pbkn.read_table(table, LINE), pbkn.read_batches(table, LINE)
    assert [b.trajectory.values.tolist() for b in batches] == [
        ["1", "3"],
        ["5"],
        ["0", "4"],
        ["6"],
        ["2"],
    ]
    for batch in batches:
        xr.testing.assert_identical(batch, whole.sel(trajectory=batch.trajectory, step=batch.step))


def test_very_unequal_tracks_need_batches():
    table = of_lengths([200_000] + [10] * 20_000)
    with pytest.raises(pbkn.PbknError, match="read_batches"):
        pbkn.read_table(table, LINE)
    assert [b.time.shape for b in pbkn.read_batches(table, LINE)] == [(1, 200_000), (20_000, 10)]
