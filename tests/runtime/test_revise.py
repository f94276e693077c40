"""A late observation gives what the run in the right order gives."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pbkn
from tests.systems import assert_same, rows_of, values_of

NAN = np.nan
CASES = [("bkn", "compiled"), ("bkn", "torch"), ("ekf_tuned", "compiled"), ("ekf", "compiled")]


def run(filt, rows, **settings):
    tracker = filt.stream(members=5, **settings)
    return tracker, [tracker.step(**row) for row in rows][-1]


def age_of(rows, index):
    return sum(row["dt"] for row in rows[index + 1 :])


@pytest.mark.parametrize(("method", "backend"), [*CASES, ("rkn", "compiled")])
@pytest.mark.parametrize(("track", "late"), [(0, 0), (0, 4), (0, 9), (1, 2), (1, 8)])
def test_a_row_whose_observation_comes_late(robot_filter, robot_data, method, backend, track, late):
    (rows, start), filt = rows_of(robot_data, track), robot_filter(method)
    rows, following = rows[:10], rows[10]
    wanted, result = run(filt, rows, **start, backend=backend)
    without = [row | {"y": None} if i == late else row for i, row in enumerate(rows)]
    tracker, _ = run(filt, without, **start, backend=backend, memory=10.0)
    assert_same(
        values_of(tracker.revise(rows[late]["y"], age=age_of(rows, late))), values_of(result)
    )
    assert_same(values_of(tracker.step(**following)), values_of(wanted.step(**following)))


@pytest.mark.parametrize(("method", "backend"), CASES)
@pytest.mark.parametrize("share", [0.0, 0.4])
def test_one_between_rows_or_beside_another(robot_filter, robot_data, method, backend, share):
    (rows, start), filt = rows_of(robot_data, 0), robot_filter(method)
    own, y = rows[8], rows[8]["y"] + [0.3, 0, 0]
    if share:
        both = [own | {"y": y, "dt": (1 - share) * own["dt"]}, own | {"dt": share * own["dt"]}]
    else:
        both = [own, own | {"y": y, "dt": 0.0}]
    _, wanted = run(filt, [*rows[:8], *both, *rows[9:]], **start, backend=backend)
    tracker, _ = run(filt, rows, **start, backend=backend, memory=4.0)
    found = tracker.revise(y, age=age_of(rows, 8) + share * own["dt"])
    assert_same(values_of(found), values_of(wanted))


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(late=st.lists(st.tuples(st.integers(7, 13), st.integers(0, 2)), min_size=1, unique=True))
def test_single_channels_in_any_order(robot_filter, robot_data, late):
    filt, (rows, start) = robot_filter(), rows_of(robot_data, 0)
    without = copy.deepcopy(rows)
    for row, channel in late:
        without[row]["y"][channel] = NAN
    tracker, _ = run(filt, without, **start, memory=age_of(rows, 7))
    for row, channel in late:
        y = np.where(np.arange(3) == channel, rows[row]["y"], NAN)
        found = tracker.revise(y, age=age_of(rows, row))
    assert_same(values_of(found), values_of(run(filt, rows, **start)[1]))


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize(
    ("memory", "change", "message"),
    [
        (1.0, {"age": 1.2}, r"1\.2 s old.*keeps 1 s"),
        (0.0, {"age": 0.1}, "longer memory"),
        (60.0, {"age": 30.0}, "older than the tracker's first step"),
        (1.0, {"age": -0.1}, "age"),
        (1.0, {"y": [1.0]}, "y has shape"),
    ],
)
def test_a_refusal_changes_nothing(robot_filter, robot_data, backend, memory, change, message):
    (rows, start), filt = rows_of(robot_data, 0), robot_filter()
    tracker, _ = run(filt, rows[:4], **start, backend=backend, memory=memory)
    untouched = copy.copy(tracker)
    with pytest.raises(pbkn.PbknError, match=message):
        tracker.revise(**{"y": rows[3]["y"], "age": 0.2} | change)
    assert_same(values_of(tracker.step(**rows[4])), values_of(untouched.step(**rows[4])), 0)


def test_the_rows_that_are_kept_follow_the_memory():
    ss = pbkn.models.constant_velocity(["x"], Q=0.1, R=1.0)
    filt = pbkn.fit(ss, pbkn.simulate(ss, trajectories=2, steps=5), method="ekf")
    tracker, _ = run(filt, [{"y": 0.0}] * 200, memory=3.0)
    assert len(tracker._memory.past.items) == 4
    assert tracker.revise(5.0, age=3.0).estimate[0] > 0
    with pytest.raises(pbkn.PbknError, match="memory"):
        filt.stream(memory=-1.0)
