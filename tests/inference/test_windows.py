"""Tracks, training windows and the validation part."""

import numpy as np
import pytest

import pbkn
from pbkn.data.tracks import Tracks
from pbkn.filters import METHODS
from pbkn.filters.measuring import measure
from pbkn.inference.constants.targets import targets_of
from pbkn.inference.training.folds import hold_out
from pbkn.inference.training.windows import Windows
from pbkn.stepping.method import Options
from tests.statespace.robots import Drive

SS = pbkn.StateSpace.linear([[1]], [[1]])


def numbered(*lengths):
    """Each row's observation and label is its number."""
    rows = np.split(np.arange(sum(lengths), dtype=float)[:, None], np.cumsum(lengths)[:-1])
    return Tracks.of(SS, pbkn.dataset(SS, observed=rows, truth=rows))


def test_windows_cover_every_row_and_go_on_from_the_one_before():
    tracks = numbered(450, 7, 130)
    method = METHODS["kalmannet1"](SS, measure(SS, tracks), "mc_dropout", Options())
    windows, seen = Windows(method, [tracks], 100, seed=0), set()
    for _ in range(6):
        batch = windows.next()
        first, goes_on = batch.rows[:, 0], batch.continues
        np.testing.assert_array_equal(batch.carried[goes_on, 0], first[goes_on, 0] - 1)
        np.testing.assert_array_equal(first[:, 2] == 1, ~goes_on)  # the others are placed
        seen |= set(batch.targets[batch.window >= 0].nan_to_num(0).ravel().tolist())
        batch.ended[:], batch.lost[:] = batch.rows[:, -1, :1], False  # as the model would
        windows.hand_on(batch)
    assert seen == set(range(587))


def test_long_tracks_are_cut_at_observed_rows():
    tracks = numbered(5, 36)
    tracks.rows[15:17, 0] = np.nan
    pieces = tracks.cut(10, channels=1)
    assert pieces.offsets.tolist() == [0, 5, 17, 25, 35, 41]
    assert pieces.rows[:, 2].nonzero()[0].tolist() == [0, 5, 17, 25, 35]


@pytest.mark.parametrize(("lengths", "whole"), [([30] * 40, True), ([900, 300], False)])
def test_training_and_validation_share_no_label(lengths, whole):
    tracks = numbered(*lengths)
    training, validation = (part.tracks for part in hold_out(tracks, tracks.labelled, seed=0))
    first, second = (set(part.truth[part.labelled, 0]) for part in (training, validation))
    assert not first & second
    assert first | second == set(range(1200))
    assert 0.1 < len(second) / 1200 < 0.2
    assert validation.labelled.all() == whole


@pytest.mark.parametrize("every", [1, 5])
def test_without_truth_the_fixes_are_hidden_for_minutes_at_any_rate(every):
    ss = pbkn.rig("planar", {"gps": pbkn.sensors.gps(), "wheels": pbkn.sensors.wheels()})
    drive = Drive(0, 900)
    data = pbkn.read_table(drive.table(ss, drive.gps() | drive.wheels()), ss).drop_vars("truth")
    tracks = Tracks.joined([Tracks.of(ss, data.isel(step=slice(None, None, every)))])
    method = METHODS["ekf_tuned"](ss, measure(ss, tracks), "mc_dropout", Options())
    zeros = np.zeros(len(tracks.rows), int)
    rows = targets_of(method, tracks, zeros, zeros == 0, zeros).tracks.rows
    assert np.isfinite(rows[:, 2]).mean() == pytest.approx(np.isfinite(tracks.rows[:, 2]).mean())
    assert 60 < np.diff(rows[:, 3].cumsum()[np.isfinite(rows[:, 0])]).max() < 160
