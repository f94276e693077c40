"""Warns of an input with the wrong sign: one whose negative explains the observations better."""

from dataclasses import replace

import numpy as np
import torch
from scipy.stats import wilcoxon

from pbkn.calibration.faults import FAULTY
from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.data.tracks import Row, Tracks
from pbkn.filters.hypotheses import DEGREES
from pbkn.statespace.grouping import owners
from pbkn.stepping.method import Stepping
from pbkn.stepping.runs import Ensemble, filtered

MOST_ROWS, MOST_ROWS_IN_ALL = 20_000, 120_000  # of one trial run, and of those for all inputs
PIECES = 4  # that start afresh, so that one lucky escape from another fault does not decide
LEAST_GAIN = 0.02  # in log-likelihood, for each reading
# Successive rows depend on each other, so it is the sums of blocks that are tested.
BLOCKS, FEWEST_READINGS, CHANCE = 24, 48, 1e-3
# Inputs are tried if the sign of one would explain a share of the corrections. These come late,
# so only a part of them falls into the block that caused them.
EXPLAINED_SHARE, TIMELY_PART = 0.1, 1 / 3
LARGE_NIS, LARGE_SHARE = 4.0, 0.25  # or if this NIS for each channel is passed on so many readings
FAULTY_SHARE = 0.1  # or if some sensor is called faulty on so many rows


@np.errstate(all="ignore")
def warn_of_wrong_signs(ensemble: Ensemble, tracks: Tracks, packed: Floats | None = None) -> None:
    """Given the `packed` moments of the tracks, it tries the inputs only if those raise a doubt."""
    method, names = ensemble.method, ensemble.method.ss.inputs
    if not names or not method.is_kalman:
        return
    lengths = np.diff(tracks.offsets.clip(max=min(MOST_ROWS, MOST_ROWS_IN_ALL // len(names))))
    tracks = tracks.take(lengths.nonzero()[0], lengths[lengths > 0])
    if tracks.observed(method.n).sum() < FEWEST_READINGS:
        return
    if packed is not None and not _is_in_doubt(method, tracks, packed):
        return
    if method.scales.placeable:
        tracks = tracks.cut(max(len(tracks.rows) // PIECES, FEWEST_READINGS), method.n)
    as_given = _loss(ensemble, tracks)

    def loss_with(column: int, values: Floats) -> Floats:
        changed = replace(tracks, rows=tracks.rows.copy())
        changed.rows[:, column] = values
        return _loss(ensemble, changed)

    for i in range(len(names)):
        column = method.n + 2 + i
        u = tracks.rows[:, column]
        negated = loss_with(column, -u)
        if not _is_clear(as_given - negated, u):
            continue
        # An input that is only stuck or biased gains as much from negating its mean alone.
        if _is_clear(loss_with(column, u - 2 * u.mean()) - negated, u):
            warn(
                f"The input {names[i]!r} seems to have the wrong sign: with its sign reversed, the "
                "filter predicts the observations clearly better. Check its direction against the "
                f"model's, and negate it{' and fit again' if packed is None else ''}."
            )


@torch.no_grad()
def _is_in_doubt(method: Stepping, tracks: Tracks, packed: Floats) -> bool:
    """A filter keeps undoing what such an input does; or else it loses the observations."""
    found, system = method.moment_layout.unpack(packed[: len(tracks.rows)]), method.system
    nis, channels = found["nis"], np.isfinite(tracks.rows[:, : method.n]).sum(axis=1)
    if (nis > LARGE_NIS * channels).sum() > LARGE_SHARE * np.isfinite(nis).sum():
        return True
    if "fault" in found and (found["fault"] > FAULTY).any(axis=1).mean() > FAULTY_SHARE:
        return True
    x = found["estimate"]
    follows = (np.diff(tracks.track_of_row) == 0) & np.isfinite(x[1:] + x[:-1]).all(axis=1)
    before, after, rows = (torch.from_numpy(a[follows]) for a in (x[:-1], x[1:], tracks.rows[1:]))
    row = Row.unpack(method.ss, rows)
    predicted = system.move(before, row.u, row.dt)
    for i, signs in enumerate(1 - 2 * torch.eye(len(method.ss.inputs))):
        corrections, explained = (
            _block_sums(system.space.difference(end, predicted).numpy(), row.u[:, i].numpy())
            for end in (after, system.move(before, signs * row.u, row.dt))
        )
        left = np.square(corrections - TIMELY_PART * explained).sum(axis=0)
        if (left < (1 - EXPLAINED_SHARE) * np.square(corrections).sum(axis=0)).any():
            return True
    return False


def _loss(ensemble: Ensemble, tracks: Tracks) -> Floats:
    """Each row's negative log-likelihood under Student's t; NaN while an observation is faulty.

    The scale is the run's own, since a filter may expect far larger innovations than it gets.
    """
    method = ensemble.method
    found = method.moment_layout.unpack(filtered(ensemble, tracks))
    nis, is_present = found["nis"], ~np.isnan(tracks.rows[:, : method.n])
    if "fault" in found:
        owner = owners(method.ss, method.sensors)
        is_other = ~np.isin(method.sensors, [owner[f"u_{name}"] for name in method.ss.inputs])
        nis[(found["fault"][:, is_other] > FAULTY).any(axis=1)] = np.nan
    channels = is_present.sum(axis=1)
    scale = np.median((nis / channels)[nis > 0]) if (nis > 0).any() else np.nan
    log_det = np.nansum(np.log(found["innovation_variance"]) * is_present, axis=1)
    tails = (DEGREES + channels) * np.log1p(nis / (DEGREES * scale))
    return (log_det + channels * np.log(scale) + tails) / 2


def _is_clear(gains: Floats, u: Floats) -> bool:
    """Whether the gains are large, and hold throughout."""
    if np.isfinite(gains).sum() < FEWEST_READINGS or not np.nanmean(gains) > LEAST_GAIN:
        return False
    return bool(wilcoxon(_block_sums(gains, u), alternative="greater").pvalue < CHANCE)


def _block_sums(values: Floats, u: Floats) -> Floats:
    """Each block has as much of the input u, since its sign matters only where it is large."""
    edges = np.searchsorted(abs(u).cumsum(), np.linspace(0, abs(u).sum(), BLOCKS + 1)[1:-1])
    return np.array([np.nansum(block, axis=0) for block in np.split(values, edges)])
