import copy
import datetime

import numpy as np
import pytest
import torch

import pbkn
from tests.systems import rows_of

BAD = [
    ({"y": [1.0, 2.0]}, "y has shape"),
    ({"y": [1.0, np.inf, 0.0]}, "inf for 'bearing'"),
    ({"y": ["near", 0, 0]}, "must be numbers"),
    ({"dt": -1.0}, "not negative"),
    ({"dt": np.nan}, "dt is nan"),
    ({"controls": None}, "controls is missing"),
    ({"controls": [np.nan, 0.0]}, "nan for 'speed'"),
    ({"context": None}, "context is missing"),
    ({"controls": [1e308, 0.0], "dt": 10.0}, "NaN or infinite"),
]


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_bad_row_raises_and_changes_nothing(robot_filter, robot_data, backend):
    rows, start = rows_of(robot_data, 0)
    clean, upset = (robot_filter().stream(**start, backend=backend) for _ in range(2))
    for row, (change, message) in zip(rows, BAD[::-1] + BAD, strict=False):
        with pytest.raises(pbkn.PbknError, match=message):
            upset.step(**row | change)
        np.testing.assert_array_equal(upset.step(**row).covariance, clean.step(**row).covariance)


def test_a_column_is_taken_as_filterpy_has_it(robot_filter, robot_data):
    (row, *_), start = rows_of(robot_data, 0)
    flat, column = (robot_filter().stream(**start) for _ in range(2))
    found = column.step(**row | {"y": np.array(row["y"])[:, None]})
    np.testing.assert_array_equal(found.estimate, flat.step(**row).estimate)


def test_results_are_the_callers_own(robot_filter, robot_data):
    rows, start = rows_of(robot_data, 0)
    tracker, other = robot_filter().stream(**start), robot_filter().stream(**start)
    first = tracker.step(**rows[0])
    kept = first.estimate.copy()
    other.step(**rows[0]).estimate[:] = 0
    np.testing.assert_array_equal(tracker.step(**rows[1]).estimate, other.step(**rows[1]).estimate)
    np.testing.assert_array_equal(first.estimate, kept)
    assert first.radius == robot_filter().predict(robot_data).radius


def test_one_channel_takes_a_number_and_inference_mode_is_no_obstacle():
    ss = pbkn.models.constant_velocity(["x"], Q=0.1, R=1.0)
    data = pbkn.simulate(ss, trajectories=2, steps=5)
    with torch.inference_mode():
        tracker = pbkn.fit(ss, data, method="ekf").stream()
        assert np.isnan(tracker.step(None).estimate).all()
        assert tracker.step(2.0).estimate[0] == pytest.approx(2.0)
        assert 2 < tracker.step(3.0).estimate[0] < 3


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_copy_goes_on_by_itself(robot_filter, robot_data, backend):
    rows, start = rows_of(robot_data, 0)
    tracker = robot_filter().stream(**start, backend=backend)
    tracker.step(**rows[0])
    other = copy.deepcopy(tracker)
    ahead = [other.step(**row).estimate for row in rows[1:4]]
    np.testing.assert_array_equal([tracker.step(**row).estimate for row in rows[1:4]], ahead)


def test_durations_masks_and_a_nan_start_mean_what_they_say(robot_filter, robot_data):
    row = rows_of(robot_data, 0)[0][0] | {"dt": 0.25}
    masked = np.ma.array(row["y"], mask=[False, False, True])
    plain, other = robot_filter().stream(), robot_filter().stream(initial_state=[np.nan] * 3)
    for dt in (np.timedelta64(250_000_000, "ns"), datetime.timedelta(seconds=0.25)):
        wanted = plain.step(**row | {"y": masked.filled(np.nan)}).covariance
        np.testing.assert_array_equal(
            other.step(**row | {"y": masked, "dt": dt}).covariance, wanted
        )
