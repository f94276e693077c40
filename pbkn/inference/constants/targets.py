"""The rows that a Kalman filter is fitted on, with what each of their targets counts for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from pbkn.common.packing import Floats, Integers
from pbkn.data.tracks import Tracks
from pbkn.filters.robust.model import LayeredModel
from pbkn.inference.training.screening import without_spikes

Flags = NDArray[np.bool_]

# Hidden stretches last from one reading up to so many seconds, or so many readings if that is
# longer, and up to this share of a track.
LONGEST_SECONDS, LONGEST_READINGS, LONGEST_SHARE = 500.0, 50, 1 / 6
COPIED_ROWS, MOST_COPIES = 50_000, 5  # a short log is taken several times, hidden in other places
OBSERVED = 0.05  # the weight of the innovations' likelihood, beside that of labels or forecasts
# With neither labels nor an accuracy the errors count as white, so that likelihood is the true one.
OBSERVED_IF_WHITE = 20.0
# Else it counts as much as the forecasts in a log of so many fixes, and up to this in a shorter.
EVEN_READINGS, MOST_OBSERVED = 150, 2.0
SCALES = 500  # rows at which the running noise scale is sampled
BLOCKS = 20  # stretches whose errors count as independent, at least and at most half as many again


class Targets(NamedTuple):
    """The truth of `tracks` holds the labels, the observations and the inputs."""

    tracks: Tracks
    fold: Integers  # for each row: the one that leaves it out, or −1
    is_trained: Flags  # or it is validation data
    block: Integers
    observed: float = OBSERVED


def targets_of(
    method: LayeredModel, tracks: Tracks, fold: Integers, is_trained: Flags, recording: Integers
) -> Targets:
    """Without truth, or where that is a copy of a reading, the filter is scored on forecasts."""
    m, n = method.m, method.n
    inputs = tracks.rows[:, n + 2 :][:, : len(method.ss.inputs)]
    tracks = replace(tracks, truth=np.hstack([tracks.truth[:, :m], tracks.rows[:, :n], inputs]))
    block = _blocks(recording, fold)
    copied = _copied_channels(tracks.truth[:, :m], tracks.rows[:, :n])
    if np.isfinite(tracks.truth[:, :m]).any() and not copied:
        return Targets(tracks, fold, is_trained, block)

    without_spikes(method.ss, method.scales, tracks.truth[:, m : m + n], tracks.track_of_row)
    observed = _without_labels(method, tracks) if not copied else OBSERVED
    copies = int(np.clip(COPIED_ROWS // len(block), 1, MOST_COPIES))
    tracks, groups = Tracks.joined([tracks] * copies), method.groups
    (columns,) = groups.locates[method.scales.structure.owner[:n]].numpy().nonzero()
    spacing = float(groups.spacing[groups.locates].max())
    for number, own in enumerate(map(slice, tracks.offsets, tracks.offsets[1:])):
        rows = tracks.rows[own]
        time = rows[:, n].clip(max=LONGEST_READINGS * spacing).cumsum()
        rows[np.ix_(_is_hidden(time, spacing, number), columns)] = np.nan
    for state, channel in copied.items():
        tracks.truth[np.isfinite(tracks.rows[:, channel]), state] = np.nan
    return Targets(
        tracks, np.tile(fold, copies), np.tile(is_trained, copies), np.tile(block, copies), observed
    )


def _without_labels(method: LayeredModel, tracks: Tracks) -> float:
    """The weight of the innovations. A short log has too few hidden stretches to rest on."""
    structure = method.scales.structure
    if not structure.has_truth and structure.accuracy.isnan().all():
        return OBSERVED_IF_WHITE
    locates = method.groups.locates[structure.owner[: method.n]].numpy()
    readings = np.isfinite(tracks.rows[:, : method.n][:, locates]).any(axis=1).sum()
    return float(np.clip(EVEN_READINGS / max(readings, 1), OBSERVED, MOST_OBSERVED))


def _copied_channels(labels: Floats, y: Floats) -> dict[int, int]:
    """The states whose truth is a channel's own reading, as with RTK."""
    found: dict[int, int] = {}
    for channel in range(y.shape[1]):
        apart = labels - y[:, channel, None]
        is_copy = ((apart == 0) | np.isnan(apart)).all(axis=0) & (apart == 0).any(axis=0)
        found |= dict.fromkeys(is_copy.nonzero()[0].tolist(), channel)
    return found


def _is_hidden(time: Floats, spacing: float, track: int) -> Flags:
    """Every other stretch. Their lengths are log-uniform, by a sequence that needs no seed."""
    longest = min(max(LONGEST_SECONDS, LONGEST_READINGS * spacing), LONGEST_SHARE * time[-1])
    steps = np.arange(2 + int(time[-1] / spacing))[:, None] + 7.3 * track
    shares = steps * np.array([2**0.5, (1 + 5**0.5) / 2]) % 1
    shown, hidden = (spacing * max(longest / spacing, 1) ** shares).T
    shown = np.maximum(shown, np.maximum(np.roll(hidden, 1) / 2, 3 * spacing))  # to recover
    shown[0] += longest / 2
    return np.searchsorted(np.column_stack([shown, hidden]).cumsum(), time) % 2 == 1


def _blocks(recording: Integers, fold: Integers) -> Integers:
    """Whole recordings where those are many, and else stretches of them. Each has one fold."""
    order = np.lexsort((recording, fold))
    key = np.column_stack([fold, recording])[order]
    _, first, unit, counts = np.unique(key, True, True, True, axis=0)
    place = np.arange(len(order))
    place = np.where(counts[unit] * BLOCKS <= 2 * len(order), first[unit], place)
    key = np.column_stack([fold[order], place * BLOCKS // len(order)])
    return np.unique(key, return_inverse=True, axis=0)[1][np.argsort(order)]


class Entries(NamedTuple):
    """The targets that are scored, one entry for each scalar. They are sorted by block."""

    row: Integers
    column: Integers  # among the labelled states, and then the channels
    weight: Floats  # of its negative log-likelihood
    pool: Integers  # whose mean squared error it counts towards, or −1
    is_label: Flags
    is_scale: Flags


def entries_of(method: LayeredModel, targets: Targets, most: int) -> Entries:
    """Each sensor counts the same, however many rows it has.

    Of more than `most` rows, every so many are taken, since neighbours say much the same.
    """
    system, groups, m, n = method.system, method.groups, method.m, method.n
    truth = torch.from_numpy(targets.tracks.truth)
    labels = ~system.space.missing(truth[:, :m])[:, method.scales.labelled].numpy()
    is_gauged = groups.is_gauged if groups.is_gauged.any() else groups.is_real
    readings = (~system.channels.missing(truth[:, m : m + n]) & is_gauged).numpy()
    known, count = np.hstack([labels, readings]), labels.shape[1]
    source = np.r_[[-1] * count, groups.of_channel.argmax(1).numpy()]  # the labels, or a sensor
    for own in (source == each for each in np.unique(source)):
        rows = np.flatnonzero(known[:, own].any(axis=1))
        known[np.ix_(np.setdiff1d(rows, rows[:: 1 + len(rows) // most]), own)] = False
    some = np.flatnonzero(known.any(axis=1))
    is_sampled = np.isin(np.arange(len(known)), some[:: 1 + len(some) // SCALES])
    row, column = np.column_stack([known, is_sampled]).nonzero()
    source = np.append(source, -1)
    row, column = (each[np.argsort(targets.block[row], kind="stable")] for each in (row, column))

    is_label, is_scale = column < count, column == known.shape[1]
    shown = ~system.channels.missing(torch.from_numpy(targets.tracks.rows[:, :n])).numpy()
    is_hidden = ~np.pad(shown, [(0, 0), (count, 1)], constant_values=True)[row, column]
    is_forecast, weight = is_label if is_label.any() else is_hidden, np.zeros(len(row))
    weight[is_forecast] = 1 / max(is_forecast.sum(), 1)
    is_innovation = ~is_forecast & ~is_scale
    _, kind, counts = np.unique(source[column[is_innovation]], False, True, True)
    weight[is_innovation] = targets.observed / max(len(counts), 1) / counts[kind]
    pool = np.full(len(row), -1)
    pool[is_forecast] = np.unique(column[is_forecast], return_inverse=True)[1]
    return Entries(row, column, weight, pool, is_label, is_scale)
