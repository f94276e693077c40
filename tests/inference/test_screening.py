"""Truth that is only a copy of a channel."""

import numpy as np
import pytest

import pbkn
from pbkn.data import layout
from pbkn.data.tracks import Tracks
from pbkn.filters.measuring import measure
from pbkn.inference.training.screening import with_sensor_errors

SS = pbkn.models.constant_velocity(["x", "y"], Q=0.01, R=1.0)


def screened(observed, truth):
    data = pbkn.dataset(SS, observed=observed, truth=truth, variance=np.full(observed.shape, 0.04))
    tracks = Tracks.of(SS, layout.checked(SS, data), True)
    return tracks, with_sensor_errors(SS, tracks, measure(SS, tracks, None, True), seed=0)


def test_truth_that_copies_a_channel_gets_the_error_that_the_channel_reports():
    data = pbkn.simulate(SS, trajectories=20, steps=100)
    observed, truth = data.observed.values, data.truth.values
    truth[..., 0] = observed[..., 0]
    observed[:, 40:60] = np.nan
    given, found = screened(observed, truth)
    added = found.truth - given.truth
    assert added[:, 0].std() == pytest.approx(0.2, rel=0.1)
    assert not added[:, 1:].any()


def test_other_truth_is_left_as_it_is():
    data = pbkn.simulate(SS, trajectories=3, steps=20)
    given, found = screened(data.observed.values, data.truth.values)
    assert found is given
