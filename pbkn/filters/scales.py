"""The sizes of things in the training data, which free every method from units and origin."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.data.tracks import Row, Tracks
from pbkn.statespace.angles import wrap
from pbkn.statespace.model import StateSpace

SAMPLE = 8000  # pairs of rows


class Scales(NamedTuple):
    dt: Tensor  # (1,) the usual step
    centre: Tensor  # (m,) where the states lie
    spread: Tensor  # (m,) and how widely
    disturbance: Tensor  # (m,) the size of one step's process noise
    resolution: Tensor  # (m,) how well one row shows a state; 0 if h ignores it
    doubt: Tensor  # (m,) the least error of a given start: a few starts cannot show it is less
    labelled: Tensor  # (m,) bool
    noise: Tensor  # (n,) the size of the observation noise
    channel_centre: Tensor  # (n,)
    channel_spread: Tensor  # (n,)
    channel_change: Tensor  # (n,) the size of y_t − y_{t−1}
    side_centre: Tensor  # (inputs + context features,)
    side_spread: Tensor
    linear: Tensor  # () bool: H is the same everywhere
    placeable: Tensor  # () bool: a usual row fixes every state that h reads

    @property
    def error(self) -> Tensor:
        """(m,) the rough size of a filter's error."""
        return torch.where(self.resolution > 0, self.resolution, self.disturbance)


def _size(values: Tensor) -> Tensor:
    """Each column's RMS without NaN, its top 3% cut down; NaN if there is nothing but zeros."""
    if not values.numel():
        return values.new_full(values.shape[1:], torch.nan)
    values = values.abs().nan_to_num(torch.nan, torch.nan)
    cap = values.nanquantile(0.97, dim=0)
    size = torch.where((values > cap) & (cap > 0), cap, values).square().nanmean(0).sqrt()
    return torch.where(size > 0, size, torch.nan)


def _first_known(*choices: Tensor | float) -> Tensor:
    found = torch.as_tensor(choices[-1], dtype=torch.float64)
    for choice in reversed(choices[:-1]):
        choice = torch.as_tensor(choice)
        found = torch.where(choice.isfinite(), choice, found)
    return found


def _centre_and_spread(values: Tensor, is_angle: Tensor) -> tuple[Tensor, Tensor]:
    circular = torch.atan2(values.sin().nanmean(0), values.cos().nanmean(0))
    median = values.nanquantile(0.5, dim=0) if values.numel() else circular
    centre = torch.where(is_angle, circular, median)
    return centre, _size(wrap(values - centre, is_angle))


def _seen_through(sizes: Tensor, jacobian: Tensor) -> Tensor:
    """The least change of each state that moves some output by its size; inf if none does."""
    return (sizes[:, None] / jacobian).nan_to_num(torch.inf, torch.inf).amin(0)


def _changes(values: Tensor, track: Tensor, is_angle: Tensor) -> Tensor:
    """The size of the change between a column's successive values, over the root of their gap."""
    sizes = []
    for column, angle in zip(values.T, is_angle, strict=True):
        (rows,) = column.isfinite().nonzero(as_tuple=True)
        change = wrap(column[rows].diff(), angle) / rows.diff().double().sqrt()
        change = change[track[rows].diff() == 0]
        sizes.append(_size(change[:: 1 + len(change) // SAMPLE, None]))
    return torch.cat(sizes)


@torch.no_grad()
def measure(ss: StateSpace, tracks: Tracks) -> Scales:
    """Rough sizes are enough: they set the units of parameters that are then learned."""
    angle, channel_angle = ss._state_is_angle, ss._channel_is_angle
    everything, labels = Row.unpack(ss, torch.from_numpy(tracks.rows)), torch.tensor(tracks.truth)
    track = torch.from_numpy(np.repeat(np.arange(len(tracks.lengths)), tracks.lengths))
    rng = np.random.default_rng(0)
    # Labelled rows first, since labels may be rare.
    chosen = torch.from_numpy(np.argsort(rng.random(len(track)) - tracks.labelled)[:SAMPLE])
    row, truth = Row(*(part[chosen] for part in everything)), labels[chosen]
    follows = (chosen > 0) & (track[chosen - 1] == track[chosen])
    before = torch.where(follows[:, None], labels[chosen - 1], torch.nan)
    steps = row.dt[follows & (row.dt[:, 0] > 0)]
    dt = steps.median(0).values if len(steps) else row.dt.new_tensor([ss.dt])
    labelled = labels.isfinite().any(0)

    centre, spread = _centre_and_spread(truth, angle)
    given_centre, _ = _centre_and_spread(torch.tensor(tracks.initial_state), angle)
    centre = _first_known(centre, given_centre, 0.0)
    channel_centre, channel_spread = _centre_and_spread(row.y, channel_angle)
    change = _first_known(_changes(everything.y, track, channel_angle), channel_spread, torch.nan)

    def filled(states: Tensor) -> Tensor:
        return torch.where(states.isnan(), centre, states)

    # An unlabelled state is taken at the centre, so its effect counts towards these residuals.
    moved = wrap(truth - ss._f(filled(before), row.u, row.dt), angle) + 0 * before
    disturbance = _first_known(_size(moved), 0.01 * _changes(labels, track, angle))

    # A state without labels gets its size from the states that it moves, or the channels.
    jitter = torch.from_numpy(rng.standard_normal(truth.shape))
    reach = disturbance
    for _ in ss.states:
        x = filled(truth) + truth.isnan() * jitter * _first_known(reach, 0.0)
        x, u = x[:500], row.u[:500]
        F, H = ss._transition(x, u, dt)[1], ss._observation(x, u, dt)[1]
        F_size, H_size = (_size(J.flatten(1)).view(J.shape[1:]) for J in (F, H))
        through = _seen_through(reach, F_size), _seen_through(change, H_size)
        wider = _first_known(reach, *through, torch.nan)
        if wider.isnan().sum() == reach.isnan().sum():
            break
        reach = wider
    reach = _first_known(reach, spread, 1.0)
    reach = torch.where(angle, reach.clamp(max=1.0), reach)

    lacks_label = truth.isnan().double() @ H_size.isfinite().double().T > 0
    error = wrap(row.y - ss._h(filled(truth), row.u, row.dt), channel_angle)
    error = torch.where(lacks_label, torch.nan, error)
    exact = error.isfinite().any(0)  # compared with the truth, even if no error was found
    noise = _first_known(_size(error), change * torch.where(exact, 1e-4, 1.0), 1.0)

    resolution = _first_known(_seen_through(noise, H_size), 0.0)
    present = row.y[:500].isfinite()
    visible = (H * resolution / noise[:, None] * present[..., None]).nan_to_num(0, 0, 0)
    full_rank = torch.linalg.matrix_rank(visible, rtol=1e-6) == (resolution > 0).sum()
    side = torch.cat([row.u, row.context], dim=-1)
    side_centre, side_spread = _centre_and_spread(side, torch.tensor(False))
    spread = _first_known(spread, torch.where(angle, 1.0, reach))
    starts = max(1, np.isfinite(tracks.initial_state).all(axis=1).sum())
    return Scales(
        dt=dt,
        # Not exactly 0 for want of labels: speeds and turn rates often make f singular there.
        centre=torch.where(labelled | (centre != 0), centre, 1e-6 * spread),
        spread=spread,
        disturbance=torch.where(labelled, reach, 0.2 * reach),
        resolution=resolution,
        doubt=torch.where(labelled, resolution.maximum(reach), spread) / starts**2,
        labelled=labelled | ~labelled.any(),
        noise=noise,
        channel_centre=_first_known(channel_centre, 0.0),
        channel_spread=_first_known(channel_spread, noise),
        channel_change=_first_known(change, noise),
        side_centre=_first_known(side_centre, 0.0),
        side_spread=_first_known(side_spread, 1.0),
        linear=(H[:1] == H).all() & (ss._observation(*ss._trial_points(3))[1] == H[0]).all(),
        placeable=full_rank[present.any(-1)].double().mean() > 0.5,
    )
