"""Wild observations, which would decide the whole fit."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from pbkn.common.errors import warn
from pbkn.data.tracks import Row, Tracks
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales

NEIGHBOURS = 9  # readings, whose median a wild one is far from
# Times a channel's error, or its change in a step. The worst real errors seen are half as far.
WILD = 50.0
SPIKE = 8.0  # the same, for a reading that the filter must bear but need not forecast


def _far_from_neighbours(values: np.ndarray, track: np.ndarray, limit: float) -> NDArray[np.bool_]:
    first, end = (np.searchsorted(track, track, side) for side in ("left", "right"))
    start = np.maximum(np.minimum(np.arange(len(track)) - NEIGHBOURS // 2, end - NEIGHBOURS), first)
    index = (
        first[:, None]
        + (start[:, None] - first[:, None] + np.arange(NEIGHBOURS)) % (end - first)[:, None]
    )
    return (np.abs(values - np.median(values[index], axis=1)) > limit) & (end - first > 2)


def _wild(
    ss: StateSpace, scales: Scales, y: np.ndarray, track: np.ndarray, times: float
) -> tuple[NDArray[np.bool_], np.ndarray]:
    """Which readings are so many `times` as far as usual, and each channel's limit."""
    channels = system_of(ss).channels
    limits = times * channels.spread_out(scales.noise.maximum(scales.channel_change)).numpy()
    wild = np.zeros((len(track), channels.size), dtype=bool)
    for i in np.array(channels.kept)[~channels.is_circular.numpy()]:
        (rows,) = np.isfinite(y[:, i]).nonzero()
        wild[rows, i] = _far_from_neighbours(y[rows, i], track[rows], limits[i])
    return wild, limits


def without_spikes(ss: StateSpace, scales: Scales, targets: np.ndarray, track: np.ndarray) -> None:
    """In place. Where readings stand in for the truth, a few spikes would be all that counts."""
    targets[_wild(ss, scales, targets, track, SPIKE)[0]] = np.nan


@torch.no_grad()
def without_wild_rows(ss: StateSpace, tracks: Tracks, scales: Scales) -> Tracks:
    """`tracks` itself if it has none. Otherwise they become missing, with a warning."""
    channels = system_of(ss).channels
    wild, limits = _wild(ss, scales, tracks.rows, tracks.track_of_row, WILD)
    if (checked := wild.any(axis=1) & tracks.labelled).any():  # the state may really have jumped
        row = Row.unpack(ss, torch.from_numpy(tracks.rows[checked]))
        truth = torch.from_numpy(tracks.truth[checked])
        expected = system_of(ss).observe(truth.where(~truth.isnan(), scales.centre), row.u, row.dt)
        wild[checked] &= (row.y - expected).abs().numpy() > limits
    if not wild.any():
        return tracks
    row_number, channel = np.argwhere(wild)[0]
    warn(
        f"{wild.any(axis=1).sum():,} rows have an observation far from its neighbours, such as "
        f"{ss.observations[channel]} = {tracks.rows[row_number, channel]:g}. Training takes those "
        "as missing. If the sensor writes such a value when it has no reading, give NaN there."
    )
    cleaned, owner = tracks.rows.copy(), scales.structure.owner[: channels.size].numpy()
    wild = wild @ (owner[:, None] == owner)  # a sensor's channels stay together
    cleaned[:, : channels.size][wild] = np.nan
    return replace(tracks, rows=cleaned)
