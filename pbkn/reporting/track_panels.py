"""Panels that follow one trajectory."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from pbkn.calibration.faults import runs
from pbkn.calibration.radius import gaussian_radius
from pbkn.calibration.rows import Rows
from pbkn.calibration.scores import LEVEL
from pbkn.common.errors import PbknError, listing
from pbkn.reporting import canvas
from pbkn.reporting.canvas import BLUE, GREEN, INK, ORANGE, PINK, RED, Entries, Panel, plain

_ELLIPSES = 20
_GAPS_WITH_AN_ELLIPSE = 5
_WIDEST_LINEAR = 10  # times the usual size of the errors
_OUTLINE = np.exp(1j * np.linspace(0, math.tau, 32, endpoint=False))


class _Words(NamedTuple):
    truth: str
    estimate: str
    error: str


def _words(rows: Rows) -> _Words:
    if rows.checked == "states":
        return _Words("truth", "estimate", "error")
    return _Words("observed", "predicted", "innovation")


def _gaps(channels: np.ndarray) -> np.ndarray:
    """The runs of rows with no observation, longest first, as (start, stop).

    The usual rows between a slow sensor's readings are no gap.
    """
    gaps = runs(channels == 0)
    between = np.diff(np.flatnonzero(channels)) - 1
    usual = np.quantile(between, 0.5, method="lower") if len(between) > 1 else 0
    gaps = gaps[gaps[:, 1] - gaps[:, 0] > 2 * usual]
    return gaps[np.argsort(gaps[:, 0] - gaps[:, 1], kind="stable")]


def select(rows: Rows, trajectory: object, most: int | None = None) -> np.ndarray:
    """The rows of the named trajectory, or of the one with the most labels.

    Past `most` rows, those around its longest gap, or else its middle. The choice reads only the
    data, so that every filter is shown on the same rows.
    """
    labelled = ~np.isnan(rows.truth).all(1)
    known = [str(name) for name in rows.trajectories.tolist()]
    if trajectory is None:
        index = int(np.bincount(rows.trajectory, labelled).argmax())
    elif str(trajectory) in known:
        index = known.index(str(trajectory))
    else:
        raise PbknError(f"There is no trajectory {trajectory!r}. The data has {listing(known)}.")
    own = np.flatnonzero(rows.trajectory == index)
    if not labelled[own].any():
        raise PbknError(
            f"The trajectory {trajectory!r} has nothing to plot against. Choose another."
        )
    if most is None or len(own) <= most:
        return own
    # Where the observations stand in for the truth, a gap has no labels.
    candidates = own[labelled[own]] if rows.checked == "states" else own
    gaps = _gaps(rows.channels[candidates])
    centre = rows.step[candidates[gaps[0].sum() // 2 if len(gaps) else len(candidates) // 2]]
    first = min(centre - most // 2, rows.step[candidates[-1]] + 1 - most)
    return own[rows.step[own] >= first][:most]


def _time_axis(rows: Rows, shown: np.ndarray) -> tuple[np.ndarray, str]:
    time = rows.time[shown]
    if np.isnan(time).any():
        return rows.step[shown], "step"
    start = rows.time[np.searchsorted(rows.trajectory, rows.trajectory[shown[0]])]
    return time - start, "seconds since the start"


def _line(axes: Axes, points: np.ndarray, is_angle: np.ndarray, colour: str) -> Artist:
    """A path (rows, 2), lifted where an angle wraps, with a dot where a point stands alone."""
    jumps = (np.abs(np.diff(points, axis=0))[:, is_angle] > math.pi).any(1)
    points = np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)
    present = np.pad(~np.isnan(points).any(1), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    axes.plot(*points[alone].T, ".", color=colour, markersize=3)
    return axes.plot(*points.T, color=colour, linewidth=1)[0]


def _band(axes: Axes, rows: Rows, shown: np.ndarray, state: int, centre: np.ndarray) -> Entries:
    """Against time: the 95% band around `centre`, over a shade wherever nothing was observed."""
    time, _ = _time_axis(rows, shown)
    half = gaussian_radius(LEVEL, 1) * np.sqrt(rows.variance[shown, state])
    entries: Entries = []
    if not np.isnan(half).all():
        band = axes.fill_between(time, centre - half, centre + half, color=BLUE, alpha=0.25, lw=0)
        entries.append((band, f"{LEVEL:.0%} band"))
    if len(gaps := _gaps(rows.channels[shown])):
        entries.append((_shade(axes, time, gaps, ORANGE), "gap"))
    is_faulty, caption = _faulty(rows, shown)
    if is_faulty.any():
        entries.append((_shade(axes, time, runs(is_faulty), PINK), caption))
    return entries


def _shade(axes: Axes, time: np.ndarray, spans: np.ndarray, colour: str) -> Artist:
    edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])[spans]
    shade = PolyCollection(
        [[(start, 0), (stop, 0), (stop, 1), (start, 1)] for start, stop in edges],
        transform=axes.get_xaxis_transform(),
        facecolor=to_rgba(colour, 0.25),
        zorder=0,
    )
    return axes.add_collection(shade, autolim=False)


def _faulty(rows: Rows, shown: np.ndarray) -> tuple[np.ndarray, str]:
    """Which of the rows lie in an episode, and a legend's words for them."""
    name, step = str(rows.trajectories[rows.trajectory[shown[0]]]), rows.step[shown]
    inside = np.zeros(len(shown), bool)
    sensors: dict[str, None] = {}
    for episode in (each for each in rows.episodes if str(each.trajectory) == name):
        if (own := (step >= episode.first_step) & (step <= episode.last_step)).any():
            inside |= own
            sensors[episode.sensor] = None
    return inside, f"{plain(', '.join(sensors))} faulty"


def _errors(axes: Axes, rows: Rows, shown: np.ndarray, state: int) -> None:
    time, unit = _time_axis(rows, shown)
    error = rows.error[shown, state]
    words = _words(rows)
    line = _line(axes, np.stack([time, error], 1), np.array([False, rows.is_angle[state]]), INK)
    entries = [(line, words.error), *_band(axes, rows, shown, state, np.zeros(len(shown)))]
    outside = np.abs(rows.standardised[shown, state]) > gaussian_radius(LEVEL, 1)
    if outside.any():
        (dots,) = axes.plot(time[outside], error[outside], ".", color=RED, markersize=2.5)
        entries.append((dots, "outside"))
    # A band that grows a hundredfold in a gap would flatten all other rows to a line.
    size = np.fmax(np.abs(error), gaussian_radius(LEVEL, 1) * np.sqrt(rows.variance[shown, state]))
    size = size[size > 0]
    if squeezed := bool(len(size) and size.max() > _WIDEST_LINEAR * np.median(size)):
        axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(np.median(size))))
        axes.yaxis.set_major_formatter("{x:g}")
    radians = ", rad" if rows.is_rotation[state] else ""
    tails = " (log tails)" if squeezed else ""
    canvas.label(axes, unit, f"{words.truth} minus {words.estimate}{radians}{tails}")
    canvas.legend(axes, entries)


def errors(rows: Rows, shown: np.ndarray, states: Sequence[int]) -> list[Panel]:
    draw = partial(_errors, rows=rows, shown=shown)
    return [Panel(rows.states[i], partial(draw, state=i)) for i in states]


def _against_time(axes: Axes, rows: Rows, shown: np.ndarray, state: int) -> None:
    time, unit = _time_axis(rows, shown)
    is_angle = np.array([False, rows.is_angle[state]])
    truth, estimate = rows.truth[shown, state], rows.estimate[shown, state]
    entries = [
        (_line(axes, np.stack([time, truth], 1), is_angle, INK), _words(rows).truth),
        (_line(axes, np.stack([time, estimate], 1), is_angle, BLUE), _words(rows).estimate),
    ]
    turn = "turn since the start, rad"
    canvas.label(axes, unit, turn if rows.is_rotation[state] else plain(rows.states[state]))
    canvas.legend(axes, entries + _band(axes, rows, shown, state, estimate))


def _ellipses(centres: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The outlines (ellipses, points, 2) of the 95% regions of two states."""
    finite = np.isfinite(covariances).all((1, 2)) & np.isfinite(centres).all(1)
    variances, directions = np.linalg.eigh(covariances[finite])
    semi_axes = directions * np.sqrt(np.maximum(variances, 0))[:, None]
    circle = gaussian_radius(LEVEL, 2) * np.stack([_OUTLINE.real, _OUTLINE.imag])
    return centres[finite, None] + (semi_axes @ circle).swapaxes(1, 2)


def _in_the_plane(axes: Axes, rows: Rows, shown: np.ndarray, states: list[int]) -> None:
    truth, estimate = rows.truth[shown][:, states], rows.estimate[shown][:, states]
    is_angle, gaps = rows.is_angle[states], _gaps(rows.channels[shown])
    entries = [
        (_line(axes, truth, is_angle, INK), _words(rows).truth),
        (_line(axes, estimate, is_angle, BLUE), _words(rows).estimate),
    ]
    if len(gaps):
        coasting, inside = np.full_like(estimate, np.nan), np.r_[*(slice(*gap) for gap in gaps)]
        coasting[inside] = estimate[inside]
        entries.append((_line(axes, coasting, is_angle, ORANGE), "gap"))
    is_faulty, caption = _faulty(rows, shown)
    if is_faulty.any():
        marked = np.where(is_faulty[:, None], estimate, np.nan)
        entries.append((axes.plot(*marked.T, color=PINK, linewidth=3, alpha=0.7)[0], caption))
    # A region is at its largest at the end of a gap.
    evenly = np.linspace(0, len(shown) - 1, _ELLIPSES).astype(int)
    marked = np.union1d(evenly, gaps[:_GAPS_WITH_AN_ELLIPSE, 1] - 1)
    outlines = _ellipses(estimate[marked], rows.covariance[shown[marked]][:, states][..., states])
    # Predicted channels come without their correlation, which an ellipse would need.
    if len(outlines) and rows.checked == "states":
        regions = PolyCollection(list(outlines), facecolor="none", edgecolor=GREEN, linewidth=0.6)
        # One vast ellipse must not shrink the track to a dot.
        entries.append((axes.add_collection(regions, autolim=False), f"{LEVEL:.0%} region"))
    axes.margins(0.12)
    spans = np.abs(axes.dataLim.size)
    if spans.max() < 5 * spans.min():  # then they are likely to share a unit
        axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=4)
    canvas.label(axes, *(plain(rows.states[state]) for state in states))
    canvas.legend(axes, entries)


def track(rows: Rows, shown: np.ndarray, states: Sequence[int]) -> list[Panel]:
    """Two plain states against each other, or one against time, as is each axis of a rotation."""
    subject = f"track {rows.trajectories[rows.trajectory[shown[0]]]}"
    plane = [state for state in states if not rows.is_rotation[state]]
    if len(plane) > 2:
        raise PbknError(
            f"A track shows one or two states, beside any rotations, not {len(plane)}. Name fewer."
        )
    # Channels that never report in the same row give no point in a plane.
    paired = rows.checked == "states" or not np.isnan(rows.truth[shown][:, plane]).any(1).all()
    panels = []
    if in_plane := len(plane) == 2 and paired:
        panels.append(Panel(subject, partial(_in_the_plane, rows=rows, shown=shown, states=plane)))
    for state in states:
        if rows.is_rotation[state] or not in_plane:
            title = subject if plane == [state] else f"{rows.states[state]}, {subject}"
            panels.append(Panel(title, partial(_against_time, rows=rows, shown=shown, state=state)))
    return panels
