"""A bank against a tracker for each of its tracks."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pbkn
from tests.systems import RESULTS

FIRST = np.array([36.0, 0.6, 2.5])


def readings(rng, count):
    return FIRST + rng.normal(0, [0.5, 0.02, 0.1], (count, 3))


def assert_as_trackers(found, steps):
    for name in RESULTS:
        wanted = [getattr(step, name) for step in steps]
        assert_allclose(getattr(found, name), wanted, 1e-7, 1e-9, err_msg=name)
    assert found.radius == steps[0].radius


@pytest.mark.parametrize(
    ("method", "members", "backend"),
    [
        *[("bkn", members, "compiled") for members in (1, 4, 7, 20, 23)],
        ("bkn", 3, "torch"),
        ("ekf", 20, "auto"),
        ("split_kalmannet", 20, "auto"),
    ],
)
def test_each_track_has_the_numbers_of_its_own_tracker(robot_filter, method, members, backend):
    filt, rng, trackers = robot_filter(method), np.random.default_rng(0), {}
    settings = {"members": members, "seed": 2, "level": 0.9, "backend": backend}
    bank, features = filt.tracks(**settings), len(filt.context)

    def side(count):
        return rng.uniform(0.2, 1, (count, 2)), rng.normal(size=(count, features))

    def each(call, *columns):
        return [call(trackers[i], *row) for i, *row in zip(bank.ids, *columns, strict=True)]

    for new, dt in ((6, 0.5), (0, None), (1, 2.3), (3, 0.4))[: 2 if backend == "torch" else 4]:
        y, (u, context) = readings(rng, new), side(new)
        for i, *row in zip(bank.add(y, context, controls=u), y, u, context, strict=True):
            trackers[i] = filt.stream(**settings)
            trackers[i].step(row[0], controls=row[1], context=row[2])
        bank.remove(bank.ids[1::4])
        y, (u, context) = readings(rng, len(bank)), side(len(bank))
        y[0], y[-1, 1] = np.nan, np.nan

        ahead = each(lambda own, u: own.forecast(1.7, controls=u), u)
        assert_as_trackers(bank.forecast(1.7, controls=u), ahead)
        tried = [
            each(
                lambda own, u, y=y[k], c=context[k], dt=dt: own.distances(
                    [y], dt=dt, controls=u, context=c
                )[0],
                u,
            )
            for k in range(len(y))
        ]
        assert_allclose(bank.distances(y, dt, context, controls=u).T, tried, 1e-7)
        steps = each(
            lambda own, y, u, c, dt=dt: own.step(y, dt=dt, controls=u, context=c), y, u, context
        )
        assert_as_trackers(bank.step(y, dt, context, controls=u), steps)


@pytest.fixture(scope="module")
def line():
    ss = pbkn.models.constant_velocity(["x", "y"], Q=[0.1, 0.1, 1e4, 1e4], R=1.0)
    return pbkn.fit(ss, pbkn.simulate(ss, trajectories=3, steps=5), method="ekf")


def test_an_empty_bank_and_an_empty_frame(line):
    bank = line.tracks()
    assert (len(bank), bank.add([]).shape, bank.remove([])) == (0, (0,), None)
    assert bank.forecast(1.0).covariance.shape == (0, 4, 4)
    assert bank.step([]).estimate.shape == (0, 4)
    assert bank.distances([[1, 2]]).shape == (0, 1)
    ids = bank.add([[0, 0], [5, 5]])
    assert bank.distances(np.empty((0, 2))).shape == (2, 0)
    assert_array_equal(bank.forecast().covariance, bank.step(None).covariance)
    bank.remove(set(ids))
    assert bank.step(np.empty((0, 2))).nis.shape == (0,)
    assert bank.add([[1, 1]]).tolist() == bank.ids.tolist() == [2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bank: bank.step([[1, 1], [np.inf, 1]]), "y of track 2 is inf for 'x'"),
        (lambda bank: bank.step([[1, 1]]), r"must be \(2, 2\): a row for each track"),
        (lambda bank: bank.step([[1, 1], [1.7e308, 1]], dt=0.5), "row of track 2 makes"),
        (lambda bank: bank.step([[1, 1], [1, 1]], dt=-1), "not negative"),
        (lambda bank: bank.add([[1, 1], [np.nan, np.nan]]), "Row 1 of y is all NaN"),
        (lambda bank: bank.add([[1, 1], [1, -np.inf]]), "Row 1 of y is -inf"),
        (lambda bank: bank.remove([1, 0]), "no track '0'"),
        (lambda bank: bank.remove([True, False]), "bank.ids\\[flags\\]"),
    ],
)
def test_a_bad_row_names_its_track_and_changes_nothing(line, call, message):
    bank = line.tracks()
    bank.remove(bank.add([[9, 9], [0, 0], [5, 5]])[0])
    clean = copy.copy(bank)
    with pytest.raises(pbkn.PbknError, match=message):
        call(bank)
    assert bank.ids.tolist() == [1, 2]
    assert_array_equal(*(each.step([[1, 0], [5, 6]]).covariance for each in (bank, clean)))
    assert_array_equal(*(each.forecast(1.0).estimate for each in (bank, clean)))
