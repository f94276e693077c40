"""Ground truth at the rows, in the frame and on the clock of the observations."""

import re
from collections.abc import Mapping

import numpy as np
from scipy.spatial.transform import Rotation

from pbkn.common.errors import PbknError, warn
from pbkn.common.packing import Floats
from pbkn.data.logs import frames
from pbkn.data.logs.registration import LEAST_POINTS, Alignment, Registration, register
from pbkn.data.logs.rows import Series, interpolated, wrapped
from pbkn.statespace.model import StateSpace

_AXES = (("x", "y", "z"), ("east", "north", "up"), ("e", "n", "u"))
_POSITION = ("{}", "p{}", "p_{}", "pos_{}", "position_{}")
_RATES = ("v{}", "v_{}", "vel_{}", "velocity_{}", "a{}", "a_{}", "acc_{}", "acceleration_{}")
_HEADING = re.compile("heading|yaw|theta|psi", re.IGNORECASE)
HOW_TO_ALIGN = "pass align_truth=True (on the command line, --align-truth)"


def truth_at(
    ss: StateSpace, labels: Mapping[str, Series], time: Floats, observed: Floats, align: bool
) -> Floats:
    """(row, state), from the samples of each state that has any."""
    shared = [
        name
        for name in ss.observations
        if name in labels and name not in ss.angles and not any(name in r for r in ss.rotations)
        if np.isfinite(observed[:, ss.observations.index(name)]).any()
        if np.isfinite(labels[name].values).any()
    ]
    position, axes = _position(shared)
    registration = _compared(ss, labels, position, time, observed, turns=bool(axes))
    if align and (registration is None or not np.isfinite(registration.best.rms)):
        raise PbknError(
            f"The truth cannot be aligned: that needs {LEAST_POINTS} rows at which a position is "
            "both observed and labelled, as in obs_x and true_x. Leave align_truth out."
        )
    if registration and not align and (registration.other_frame or registration.other_clock):
        warn(_described(labels[position[0]].stream, position, registration))
    if not (align and registration):
        return _at(ss, labels, time)
    best = registration.best
    return _moved(ss, _at(ss, labels, time - best.shift), position, axes, best)


def _position(shared: list[str]) -> tuple[list[str], tuple[str, ...]]:
    """The states to compare; and their axes, if they are those of a plane or of space."""
    for form in _POSITION:
        for axes in (each[:count] for each in _AXES for count in (3, 2)):
            if set(names := [form.format(axis) for axis in axes]) <= set(shared):
                return names, axes
    return shared, ()


def _compared(
    ss: StateSpace,
    labels: Mapping[str, Series],
    position: list[str],
    time: Floats,
    observed: Floats,
    turns: bool,
) -> Registration | None:
    points = observed[:, [ss.observations.index(name) for name in position]]
    seen = np.isfinite(points).all(axis=1)
    if not position or seen.sum() < LEAST_POINTS:
        return None
    curves = []
    for name in position:
        known = labels[name].known()
        # A NaN in the middle of each gap makes `np.interp` give NaN there.
        middles = (known.time[1:] + known.time[:-1]) / 2
        knots = np.union1d(known.time, middles[np.isnan(interpolated(labels[name], middles))])
        curves.append((knots, interpolated(labels[name], knots)))

    def path(at: Floats) -> Floats:
        return np.column_stack([np.interp(at, *curve, np.nan, np.nan) for curve in curves])

    span = max(knots[0] for knots, _ in curves), min(knots[-1] for knots, _ in curves)
    return register(time[seen], points[seen], path, span, turns)


def _at(ss: StateSpace, labels: Mapping[str, Series], time: Floats) -> Floats:
    truth = np.full((len(time), len(ss.states)), np.nan)
    parts = {name for names in ss.rotations for name in names}
    for name, series in labels.items():
        if name not in parts:
            truth[:, ss.states.index(name)] = interpolated(series, time, name in ss.angles)
    for names in (names for names in ss.rotations if labels.keys() & set(names)):
        if len({labels[name].stream if name in labels else None for name in names}) > 1:
            raise PbknError(f"The truth of {', '.join(names)} must come from one stream, all four.")
        q = labels[names[0]]._replace(values=np.column_stack([labels[n].values for n in names]))
        truth[:, [ss.states.index(name) for name in names]] = interpolated(q, time)
    return truth


def _moved(
    ss: StateSpace, truth: Floats, position: list[str], axes: tuple[str, ...], fit: Alignment
) -> Floats:
    """Velocities, accelerations, the heading and rotations turn with the positions."""
    turn = _turn(fit) if axes else Rotation.identity()
    for names in (position, *([form.format(axis) for axis in axes] for form in _RATES if axes)):
        if set(names) <= set(ss.states):
            columns = [ss.states.index(name) for name in names]
            offset = fit.translation if names is position else 0.0
            truth[:, columns] = truth[:, columns] @ fit.rotation.T if axes else truth[:, columns]
            truth[:, columns] += offset
    for column, name in enumerate(ss.states):
        if name in ss.angles and _HEADING.search(name):
            angle = truth[:, column]
            ahead = turn.as_matrix()[:2, :2] @ [np.cos(angle), np.sin(angle)]
            truth[:, column] = wrapped(np.arctan2(ahead[1], ahead[0]))
    q = turn.as_quat(canonical=True, scalar_first=True)
    for rotation in (each for each in ss.rotations if each[0] in ss.states):
        columns = [ss.states.index(name) for name in rotation]
        truth[:, columns] = frames.product(q[None], truth[:, columns])
    return truth


def _turn(fit: Alignment) -> Rotation:
    matrix, size = np.eye(3), len(fit.rotation)
    matrix[:size, :size] = fit.rotation
    return Rotation.from_matrix(matrix)


def _described(stream: str, position: list[str], registration: Registration) -> str:
    fit, offsets = registration.best, []
    if registration.other_frame:
        moved = ", ".join(f"{value:.3g}" for value in fit.translation)
        is_turned = not np.array_equal(fit.rotation, np.eye(len(position)))
        turned = f"turned by {np.degrees(_turn(fit).magnitude()):.1f}° and " if is_turned else ""
        offsets.append(f"in another frame, {turned}offset by ({moved}) in {', '.join(position)}")
    if registration.other_clock:
        side = "behind" if fit.shift > 0 else "ahead"
        offsets.append(f"on another clock, {abs(fit.shift):,.3f} s {side}")
    return (
        f"The truth in {stream!r} seems to be {', and '.join(offsets)}. Its RMS distance from the "
        f"observations is {registration.as_given.rms:.3g}, and {fit.rms:.3g} once aligned. "
        f"To remove the offset, {HOW_TO_ALIGN}."
    )
