"""Errors are correlated in time. These find the parts of the data that are independent."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

from pbkn.calibration.averages import mean
from pbkn.calibration.rows import Rows

_ENOUGH_TRAJECTORIES = 10
_MOST_STRETCHES = 30
_CORRELATION_TIMES_IN_A_STRETCH = 5


class Blocks(NamedTuple):
    """The parts of the data that the bootstrap resamples."""

    of_row: np.ndarray
    number: int  # of those that hold a scored row
    effective_number: float  # as many blocks of equal size would tell as much
    whole: bool  # whether they are whole trajectories

    @property
    def description(self) -> str:
        if self.number == 1:
            return "nothing: the one trajectory is too short to cut into independent stretches"
        return f"{self.number:,} {'trajectories' if self.whole else 'stretches of trajectories'}"


def _integrated_autocorrelation(series: np.ndarray) -> float:
    """One plus twice the sum of the autocorrelations, up to the first that is not positive."""
    series = series[~np.isnan(series)]
    if len(series) < 2 or np.ptp(series) == 0:
        return 1.0
    size = fft.next_fast_len(2 * len(series), real=True)
    power = np.abs(fft.rfft(series - series.mean(), size)) ** 2
    covariances = fft.irfft(power, size)[: len(series)]
    end = np.argmax(covariances <= 0)  # there is one: those of a centred series sum to zero
    return float(1 + 2 * covariances[1:end].sum() / covariances[0])


def _bounded_errors(rows: Rows, state: int) -> np.ndarray:
    """One state's errors as probabilities: by their own variance or, without one, by rank."""
    if not np.isnan(rows.standardised[:, state]).all():
        return ndtr(rows.standardised[:, state])
    error = rows.error[:, state]
    return np.where(np.isnan(error), np.nan, np.sort(error).searchsorted(error) / len(error))


def correlation_time(rows: Rows) -> float:
    """How many scored rows in succession tell only as much as one independent row."""
    # Probabilities are bounded, so one outlier cannot hide the correlation of the rest.
    series = [rows.level_needed, *(_bounded_errors(rows, i) for i in rows.labelled)]
    return max(
        _integrated_autocorrelation(np.nan_to_num(values[rows.scored], nan=float(mean(values))))
        for values in series
    )


def _blocks(of_row: np.ndarray, scored: np.ndarray, *, whole: bool) -> Blocks:
    sizes = np.bincount(of_row, scored)
    return Blocks(of_row, int((sizes > 0).sum()), float(sizes.sum() ** 2 / (sizes**2).sum()), whole)


def independent_blocks(rows: Rows) -> Blocks:
    """Whole trajectories or, where a few hold most rows, stretches of several correlation times."""
    whole = _blocks(rows.trajectory, rows.scored, whole=True)
    if whole.effective_number >= _ENOUGH_TRAJECTORIES:
        return whole
    sizes = np.bincount(rows.trajectory, rows.scored).astype(int)
    shortest = _CORRELATION_TIMES_IN_A_STRETCH * correlation_time(rows)
    length = max(shortest, sizes.sum() / _MOST_STRETCHES)
    pieces = np.maximum(sizes // length, 1).astype(int)
    if pieces.max() == 1:
        return whole
    own = rows.trajectory
    rank = np.maximum(np.cumsum(rows.scored) - 1 - (np.cumsum(sizes) - sizes)[own], 0)
    piece = rank * pieces[own] // np.maximum(sizes, 1)[own]
    return _blocks((np.cumsum(pieces) - pieces)[own] + piece, rows.scored, whole=False)


def thinned(rows: Rows, most: int) -> np.ndarray:
    """The indices of at most `most` scored rows, far enough apart to be independent."""
    scored = np.flatnonzero(rows.scored)
    longest = np.bincount(rows.trajectory[scored]).max()
    # Two correlation times leave a correlation of e⁻⁴; different trajectories have none.
    gap = int(np.ceil(max(min(2 * correlation_time(rows), longest), len(scored) / most)))
    # Uneven gaps keep the sample from falling on the same step of every trajectory.
    rng = np.random.default_rng(0)
    gaps = rng.integers(gap, gap + gap // 4 + 2, most)
    positions = rng.integers(gap) + np.cumsum(gaps) - gaps[0]
    return scored[positions[positions < len(scored)]]
