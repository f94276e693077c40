import numpy as np
import pytest

import pbkn
from pbkn.data.tracks import Tracks
from pbkn.filters.measuring import measure

SPEED = 8.0


@pytest.mark.parametrize(
    ("steps", "labelled_every"),
    [([0.025], 1), ([0.025], 10), ([0.001, 0.001, 0.001, 0.1], 1)],
    ids=["even", "rare labels", "bursts of rows"],
)
def test_an_unlabelled_speed_is_about_as_large_as_the_labels_show(steps, labelled_every):
    ss, time = pbkn.models.constant_velocity(["x"]), np.resize(steps, 400).cumsum()
    truth = np.full((400, 2), np.nan)
    truth[::labelled_every, 0] = SPEED * time[::labelled_every]
    observed = SPEED * time + np.random.default_rng(0).normal(0, 0.01, 400)
    data = pbkn.dataset(ss, observed=[observed[:, None]], truth=[truth], time=[time])
    spread = measure(ss, Tracks.of(ss, data, False)).spread
    assert float(spread[1]) == pytest.approx(SPEED, rel=0.1)
