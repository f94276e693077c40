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


def _far_from_neighbours(values: np.ndarray, track: np.ndarray, limit: float) -> NDArray[np.bool_]:
    first, end = (np.searchsorted(track, track, side) for side in ("left", "right"))
    start = np.maximum(np.minimum(np.arange(len(track)) - NEIGHBOURS // 2, end - NEIGHBOURS), first)
    index = (
        first[:, None]
        + (start[:, None] - first[:, None] + np.arange(NEIGHBOURS)) % (end - first)[:, None]
    )
    return (np.abs(values - np.median(values[index], axis=1)) > limit) & (end - first > 2)


@torch.no_grad()
def without_wild_rows(ss: StateSpace, tracks: Tracks, scales: Scales) -> Tracks:
    """`tracks` itself if it has none. Otherwise they become missing, with a warning."""
    channels, track = system_of(ss).channels, tracks.track_of_row
    limits = WILD * channels.spread_out(scales.noise.maximum(scales.channel_change)).numpy()
    wild = np.zeros((len(track), channels.size), dtype=bool)
    for i in np.array(channels.kept)[~channels.is_circular.numpy()]:
        (rows,) = np.isfinite(tracks.rows[:, i]).nonzero()
        wild[rows, i] = _far_from_neighbours(tracks.rows[rows, i], track[rows], limits[i])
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
