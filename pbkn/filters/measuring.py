"""Measures the `Scales` of the training data."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pbkn.data.tracks import Row, Tracks
from pbkn.filters.sensor_sizes import input_sizes, owners, reported_variance, usual_errors
from pbkn.statespace.geometry import Geometry
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales, Structure

SAMPLE = 8000  # rows, or pairs of rows
JACOBIANS = 500  # rows of that sample, at which F and H are taken
NEWTON_STEPS = 4
ROUGH_HEADING = 0.3  # rad
CONFINED, FEWEST_CONFINED = 1.5, 200  # the ratio, which is 2 for a random walk; rows of a track
# A pause is divided into `limits.SUBSTEPS` parts. f is followed over parts of up to so many usual
# steps: where it is exact for any step and needs no inputs, and where it is not.
LONGEST_EXACT, LONGEST_ROUGH = 30.0, 2.0


def _size(values: Tensor, has_outliers: bool = False) -> Tensor:
    """Each column's RMS without NaN, its top 3% cut down; NaN if there is nothing but zeros."""
    if not values.numel():
        return values.new_full(values.shape[1:], torch.nan)
    values = values.abs().nan_to_num(torch.nan, torch.nan)
    cap = values.nanquantile(0.97, dim=0)
    if has_outliers:  # up to a tenth are cut down then, if they stand far out
        lower = 10 * values.nanquantile(0.9, dim=0)
        cap = torch.where(lower > 0, cap.minimum(lower), cap)
    size = torch.where((values > cap) & (cap > 0), cap, values).square().nanmean(0).sqrt()
    return torch.where(size > 0, size, torch.nan)


def _without_rounding(jacobian: Tensor) -> Tensor:
    """Turning a vector and back leaves traces where a Jacobian is really zero."""
    return torch.where(
        jacobian.abs() < 1e-14 * jacobian.abs().amax(-1, keepdim=True), 0.0, jacobian
    )


def _first_known(*choices: Tensor | float) -> Tensor:
    found = torch.as_tensor(choices[-1], dtype=torch.float64)
    for choice in reversed(choices[:-1]):
        choice = torch.as_tensor(choice)
        found = torch.where(choice.isfinite(), choice, found)
    return found


def _difference(geometry: Geometry, a: Tensor, b: Tensor) -> Tensor:
    return torch.where(geometry.missing(a + b), torch.nan, geometry.difference(a, b))


def _centre_and_spread(values: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    circular = torch.atan2(values.sin().nanmean(0), values.cos().nanmean(0))
    median = values.nanquantile(0.5, dim=0) if values.numel() else circular
    centre = torch.where(geometry.is_angle, circular, median)
    for parts in geometry.rotations:
        centre[parts] = centre.new_tensor([1, 0, 0, 0])
    return centre, _size(_difference(geometry, values, centre))


def _seen_through(sizes: Tensor, jacobian: Tensor) -> Tensor:
    """The least change of each state that moves some output by its size; inf if none does."""
    return (sizes[:, None] / jacobian).nan_to_num(torch.inf, torch.inf).amin(0)


def _successive(
    values: Tensor, track: Tensor, geometry: Geometry
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each tangent entry, the rows of a sample of its successive values within tracks."""
    for known in (~geometry.missing(values)).T:
        (rows,) = known.nonzero(as_tuple=True)
        (pairs,) = (track[rows].diff() == 0).nonzero(as_tuple=True)
        pairs = pairs[:: 1 + len(pairs) // SAMPLE]
        yield rows[pairs], rows[pairs + 1]


def _changes(values: Tensor, track: Tensor, geometry: Geometry) -> Tensor:
    """The size of the change between successive values, over the root of their gap."""
    changes = (
        geometry.difference(values[b], values[a])[:, i] / (b - a).double().sqrt()
        for i, (a, b) in enumerate(_successive(values, track, geometry))
    )
    return torch.cat([_size(change[:, None], has_outliers=True) for change in changes])


def _pace(values: Tensor, track: Tensor, geometry: Geometry, time: Tensor) -> Tensor:
    """How far the values move in one usual step, which is the unit of `time`."""
    sizes = []
    for i, (a, b) in enumerate(_successive(values, track, geometry)):
        gap = time[b] - time[a]
        rate = geometry.difference(values[b], values[a])[:, i] / gap.clamp(min=1)
        sizes.append(_size(rate[gap > 0.25, None]))  # rows within a burst show no motion
    return torch.cat(sizes)


def _spacing(y: Tensor, track: Tensor, channels: Geometry, time: Tensor) -> Tensor:
    gaps = [(time[b] - time[a]).nanmedian() for a, b in _successive(y, track, channels)]
    return torch.stack(gaps).nan_to_num(1.0).clamp(min=1.0)


def _reach(labels: Tensor, tracks: Tracks, space: Geometry, is_position: Tensor) -> Tensor:
    """A position is confined if it moves hardly further in half of a track than in an eighth."""
    track, moved = tracks.track_of_row, []
    for part in (8, 2):
        first = np.flatnonzero(tracks.lengths[track] >= FEWEST_CONFINED)
        later = first + tracks.lengths[track[first]] // part
        pairs = np.array([first, later])[:, later < tracks.offsets[track[first] + 1]]
        a, b = labels[pairs[:, :: 1 + pairs.shape[1] // SAMPLE]]
        moved.append(_size(_difference(space, b, a)).where(is_position, torch.nan))
    sooner, longer = (own.square().nansum().sqrt() for own in moved)
    return moved[1].where(longer < CONFINED * sooner, torch.nan)


def _step_error(ss: StateSpace, x: Tensor, u: Tensor, dt: Tensor, unit: Tensor) -> Tensor:
    """How far a step of 2 dt is from two steps of dt, over how far it is from one."""
    one, long = system_of(ss).move(x, u, dt), system_of(ss).move(x, u, 2 * dt)
    to_one, to_two = (
        (system_of(ss).space.difference(other, long) / unit).abs().sum(-1).nanmedian()
        for other in (one, system_of(ss).move(one, u, dt))
    )
    return to_two / to_one


def _settles(F: Tensor, space: Geometry) -> Tensor:
    return (F.diagonal(0, -2, -1).abs().nanquantile(0.9, dim=0) < 1 - 1e-6) & ~space.is_circular


def _equilibria(ss: StateSpace, x: Tensor, u: Tensor, dt: Tensor, is_open: Tensor) -> Tensor:
    """Where f would let the open states settle, as a hidden temperature does; or else NaN."""
    system, eye = system_of(ss), torch.eye(len(is_open), dtype=torch.float64)
    if not (is_open := is_open & _settles(system.transition(x, u, dt)[1], system.space)).any():
        return x * torch.nan
    for _ in range(NEWTON_STEPS):
        moved, F = system.transition(x, u, dt)
        slope = torch.where(is_open.outer(is_open), eye - F, eye)
        step = torch.linalg.solve_ex(slope, system.space.difference(moved, x) * is_open).result
        x = system.space.add(x, step)
    is_settled = step.abs() <= 1e-3 * system.space.tangent(x).abs()
    return x.where(system.space.spread_out((is_open & is_settled).double()) > 0, torch.nan)


@torch.no_grad()
def measure(
    ss: StateSpace,
    tracks: Tracks,
    accuracy: Tensor | None = None,
    has_variance: bool = False,
    is_fitted: bool = True,
) -> Scales:
    """Rough sizes are enough: they set the units of parameters that are then learned."""
    system = system_of(ss)
    space, channels = system.space, system.channels
    everything = Row.unpack(ss, torch.from_numpy(tracks.rows), has_variance)
    labels = torch.tensor(tracks.truth)
    track, rng = torch.from_numpy(tracks.track_of_row), np.random.default_rng(0)
    # Labelled rows first, since labels may be rare.
    chosen = torch.from_numpy(np.argsort(rng.random(len(track)) - tracks.labelled)[:SAMPLE])
    row, truth = Row(*(part[chosen] for part in everything)), labels[chosen]
    follows = (chosen > 0) & (track[chosen - 1] == track[chosen])
    before = torch.where(follows[:, None], labels[chosen - 1], torch.nan)
    steps = row.dt[follows & (row.dt[:, 0] > 0)]
    steps = steps if len(steps) else row.dt.new_tensor([[ss.dt]])
    # The median, unless the rows come in close pairs.
    dt = steps.median(0).values.maximum(steps.clamp(max=steps.quantile(0.9)).mean() / 3)
    labelled = (~space.missing(labels)).any(0)
    time = everything.dt[:, 0].cumsum(0) / dt

    centre, spread = _centre_and_spread(truth, space)
    is_optional = torch.tensor([name in system.optional_start for name in space.tangent_names])
    if is_fitted and spread.isfinite().any():  # a fit would learn a constant bias by heart
        labelled &= spread.isfinite() | ~is_optional
    given_centre, _ = _centre_and_spread(torch.tensor(tracks.initial_state), space)
    started = truth if ss.start is None else ss.start(truth, row.y, row.u)
    centre = _first_known(centre, given_centre, _centre_and_spread(started, space)[0], torch.nan)
    is_open = space.missing(centre) & is_fitted & (ss.start is None)
    x = _first_known(truth, centre, 0.0)[:JACOBIANS]
    settled = _centre_and_spread(_equilibria(ss, x, row.u[:JACOBIANS], dt, is_open), space)
    centre, spread = _first_known(centre, settled[0], 0.0), _first_known(spread, settled[1])
    channel_centre, channel_spread = _centre_and_spread(row.y, channels)
    change = _first_known(_changes(everything.y, track, channels), channel_spread, torch.nan)
    guessed = {name: (torch.nan, wander) for name, wander in system.wander.items()} | ss.deviations
    given = [guessed.get(name, (torch.nan,) * 2) for name in space.tangent_names]
    stated_spread, stated_wander = torch.tensor(given, dtype=torch.float64).T

    def filled(states: Tensor) -> Tensor:
        if ss.start is not None:
            states = torch.where(states.isnan(), ss.start(states, row.y, row.u), states)
        return torch.where(states.isnan(), centre, states)

    # An unlabelled state is taken at the centre, so its effect counts towards these residuals.
    moved = _difference(space, truth + 0 * before, system.move(filled(before), row.u, row.dt))
    moved = moved * (dt / row.dt).clamp(max=1)  # or the pauses between bursts of rows would decide
    disturbance = _first_known(_size(moved), 0.01 * _changes(labels, track, space))

    # A state without labels gets its size from the states that it moves, or the channels.
    jitter = torch.from_numpy(rng.standard_normal(moved.shape)) * space.missing(truth)
    step_size = _first_known(disturbance, stated_spread)
    # That a heading may start anywhere does not make its rate of turn large.
    turn = _first_known(disturbance, stated_wander * dt.sqrt()).where(space.is_circular, torch.nan)
    for _ in ss.states:
        x = space.add(filled(truth), jitter * _first_known(step_size, 0.0))[:JACOBIANS]
        u = row.u[:JACOBIANS]
        F, H = system.transition(x, u, dt)[1], system.observation(x, u, dt)[1]
        F_size, H_size = (_size(_without_rounding(J).flatten(1)).view(J.shape[1:]) for J in (F, H))
        through = (
            _seen_through(_first_known(turn, step_size), F_size),
            _seen_through(change, H_size),
        )
        wider = _first_known(step_size, *through, torch.nan)
        if wider.isnan().sum() == step_size.isnan().sum():
            break
        step_size = wider
    step_size = _first_known(step_size, spread, 1.0)
    step_size = torch.where(space.is_circular, step_size.clamp(max=1.0), step_size)

    lacks_label = space.missing(truth).double() @ H_size.isfinite().double().T > 0
    error = _difference(channels, row.y, system.observe(filled(truth), row.u, row.dt))
    error = torch.where(lacks_label, torch.nan, error)
    # A channel that agrees exactly with the truth has a small noise, not an unknown one.
    has_truth = error.isfinite().any(0)
    noise = _first_known(_size(error), change * torch.where(has_truth, 0.01, 1.0), 1.0)
    variance = reported_variance(ss, everything)
    stated = torch.full_like(noise, torch.nan) if accuracy is None else accuracy
    given_R = torch.tensor(ss.R).diagonal().sqrt() if ss.R is not None else torch.tensor(0.0)
    usual = usual_errors(ss, channels.tangent_names)
    given_R = given_R.where(
        (given_R > 0) & ~labelled.any() & stated.isnan().all() & is_fitted, torch.nan
    )
    accuracy = _first_known(stated, variance.sqrt(), usual, given_R, torch.nan)
    noise = torch.where(has_truth, noise, noise.fmin(accuracy).fmax(1e-3 * accuracy))
    # With labels, the data shows what a data sheet or a sensor's report could only suggest.
    is_real = torch.tensor(
        [name not in (*system.virtual, *system.unpredicted) for name in channels.tangent_names]
    )
    accuracy = stated if labelled.any() else accuracy.where(is_real, torch.nan)

    resolution = _first_known(_seen_through(noise, H_size), 0.0)
    present = ~channels.missing(row.y[:JACOBIANS])
    visible = (H * resolution / noise[:, None] * present[..., None]).nan_to_num(0, 0, 0)
    full_rank = torch.linalg.matrix_rank(visible, rtol=1e-6) == (resolution > 0).sum()
    side = torch.cat([row.u, row.context], dim=-1)
    side_centre, side_spread = _centre_and_spread(
        side, Geometry(list(map(str, range(side.shape[1]))))
    )
    # A rate is as large as the motion that it explains, even if the labels are many rows apart.
    pace = _first_known(_seen_through(_pace(labels, track, space, time), F_size), 0.0)
    unlabelled = torch.where(space.is_circular, 1.0, step_size.maximum(pace))
    near = _first_known(stated_spread, spread, unlabelled)
    # A state that sensors read ranges as widely as their readings do.
    read_spread = _first_known(_seen_through(channel_spread, H_size), 0.0) * ~space.is_circular
    spread = _first_known(stated_spread, spread, unlabelled.maximum(read_spread))
    starts = 1 + np.isfinite(tracks.initial_state).any(axis=1).sum()
    shown = _first_known(_seen_through(noise.fmax(accuracy), H_size), 0.0)
    start_error = torch.where(labelled, shown.maximum(step_size), near.maximum(shown)) / starts**2
    # A given start may leave these states out, so many starts do not make them better known.
    was_given = space.tangent(torch.tensor(np.isfinite(tracks.initial_state).any(axis=0)))
    share = torch.where(was_given & (resolution == 0), 0.1, 1.0)
    start_error = torch.where(is_optional, share * near, start_error)
    measured = torch.where(labelled, step_size, 0.2 * step_size)
    disturbance = _first_known(stated_wander * dt.sqrt(), measured)

    linear = (H[:1] == H).all() & (system.observation(*system.trial_points(3))[1] == H[0]).all()
    drives = F_size.isfinite() & ~torch.eye(space.dimension, dtype=torch.bool)
    # A heading that is set by hand is rough, and a filter that is sure of it blames other states.
    is_heading = space.is_heading & drives[~space.is_circular].any(0) & (resolution == 0)
    start_error = start_error.maximum(is_heading * spread.clamp(max=ROUGH_HEADING) / starts**2)
    is_position = (
        ((H - H[:1]).abs() <= 1e-9 * H[:1].abs()).all(0).all(0)
        & ~drives.any(0)
        & ((F_size.diagonal() - 1).abs() < 1e-9)
    )
    step_error = _step_error(ss, x, u, dt, step_size)
    longest = steps.quantile(0.9) if step_error < 1 else dt[0] * torch.inf
    is_exact = step_error < 1e-6 and not ss.inputs
    structure = Structure(
        drives=drives,
        is_kept=((F - torch.eye(space.dimension)).abs() < 1e-12).all(0).all(1),
        settles=_settles(F, space),
        has_arbitrary_origin=is_position | space.is_circular,
        reach=_reach(labels, tracks, space, is_position & ~space.is_circular),
        spacing=_spacing(everything.y, track, channels, time),
        longest_step=longest,
        pause=longest * (LONGEST_EXACT if is_exact else LONGEST_ROUGH),
        accuracy=accuracy,
        tracks=torch.tensor(float(len(tracks.lengths)), dtype=torch.float64),
        has_truth=labelled.any(),
        shows=H_size.isfinite(),
        variance=variance,
        owner=owners(ss, everything.y),
        **input_sizes(ss, everything.u, track, system.input_jacobian("f", x, u, dt)),
    )
    if not labelled.any():  # a stated accuracy speaks for the states that the sensors read
        read = (resolution > 0) & ~is_optional & (accuracy.isfinite().any() | is_fitted)
        labelled = read if read.any() else ~labelled
    # An unlabelled state's centre is moved off 0, where a speed or turn rate can make f singular.
    is_zero = (centre == 0) & ~labels.isfinite().any(0)
    return Scales(
        dt=dt,
        centre=space.normalised(torch.where(is_zero, 1e-6 * space.spread_out(spread), centre)),
        spread=spread,
        disturbance=disturbance,
        resolution=resolution,
        doubt=start_error,
        labelled=labelled,
        noise=noise,
        channel_centre=_first_known(channel_centre, 0.0),
        channel_spread=_first_known(channel_spread, noise),
        channel_change=_first_known(change, noise),
        side_centre=_first_known(side_centre, 0.0),
        side_spread=_first_known(side_spread, 1.0),
        linear=linear,
        placeable=(full_rank[present.any(-1)].double().mean() > 0.5) | (ss.start is not None),
        structure=structure,
    )
