"""Trackers and banks go to other processes, and on from where they were."""

import pickle

import numpy as np
import pytest
import torch

import pbkn

SS = pbkn.models.constant_velocity(["x"], Q=0.1, R=1.0)


@pytest.fixture(scope="module")
def filt():
    return pbkn.fit(SS, pbkn.simulate(SS, trajectories=3, steps=5), method="ekf")


def test_a_tracker(filt):
    tracker = filt.stream(memory=5.0)
    tracker.step(1.0), tracker.step(2.0)
    copy = pickle.loads(pickle.dumps(tracker))
    np.testing.assert_array_equal(copy.step(3.5).estimate, tracker.step(3.5).estimate)


def test_a_bank(filt):
    (bank := filt.tracks()).add([[0.0], [50.0]])
    copy, rows = pickle.loads(pickle.dumps(bank)), [[1.0], [52.0]]
    np.testing.assert_array_equal(copy.step(rows).estimate, bank.step(rows).estimate)


@pytest.mark.parametrize("axes", [1, 7], ids=["saved as listings", "saved as weights"])
def test_a_filter_that_comes_back_in_another_form(axes):
    unit = torch.eye(2 * axes).double()
    ss = pbkn.models.constant_velocity(list("abcdefg"[:axes]), Q=lambda dt: dt**2 * unit, R=1.0)
    filt = pbkn.fit(ss, pbkn.simulate(ss, trajectories=2, steps=5), method="ekf")
    tracker, bank, y = filt.stream(memory=5.0), filt.tracks(), np.arange(1.0, axes + 1)
    tracker.step(y), tracker.step(2 * y), bank.add([y, -y])
    copies = pickle.loads(pickle.dumps((tracker, bank)))
    for found, wanted in (
        [own.step(4 * y) for own in (copies[0], tracker)],
        [own.revise(y, age=1.5 * ss.dt) for own in (copies[0], tracker)],
        [own.step([2 * y, y]) for own in (copies[1], bank)],
    ):
        np.testing.assert_allclose(found.estimate, wanted.estimate)
        np.testing.assert_allclose(found.covariance, wanted.covariance, atol=1e-12)


@pytest.mark.parametrize("members", [3, 27])
def test_members_of_several_folds_keep_every_digit(robot_filter, members):
    bank, given = robot_filter().tracks(members=members), {"context": [0.0], "controls": [1, 0.1]}
    bank.add(rows := np.array([[5.0, 0.3, 0.1], [7.0, -1.0, 2.0]]), **given)
    bank.step(rows + 0.1, **given)
    found, wanted = (own.step(rows, **given) for own in (pickle.loads(pickle.dumps(bank)), bank))
    np.testing.assert_array_equal(found.covariance, wanted.covariance)


def test_too_many_tracks_are_refused_before_they_are_made(robot_filter):
    with pytest.raises(pbkn.PbknError, match="above the limit"):
        robot_filter().tracks().add(np.ones((500_000, 3)), [0.0], controls=np.ones((500_000, 2)))
