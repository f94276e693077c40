"""Trackers and banks go to other processes, and on from where they were."""

import pickle

import numpy as np
import pytest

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


def test_too_many_tracks_are_refused_before_they_are_made(robot_filter):
    with pytest.raises(pbkn.PbknError, match="above the limit"):
        robot_filter().tracks().add(np.ones((500_000, 3)), [0.0], controls=np.ones((500_000, 2)))
