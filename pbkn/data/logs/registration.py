"""The change of frame and of clock that lays one path on another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pbkn.common.packing import Floats

LEAST_POINTS = 10
_SEARCH_POINTS, _SEARCH_SHIFTS, _FIT_POINTS = 300, 300, 20_000
_OUTLIER = 6.0  # times the distance that three points in four stay within
# A change counts if it divides the RMS distance by this much, and is far beyond chance.
_FRAME_GAIN, _CLOCK_GAIN, _CHI_SQUARE = 2.0, 1.2, 30.0
Curve = Callable[[Floats], Floats]  # times to positions (point, axis), NaN where unknown


class Alignment(NamedTuple):
    """observed(t) ≈ rotation @ truth(t − shift) + translation."""

    shift: float
    rotation: Floats
    translation: Floats
    residuals: Floats  # (point, axis); none if the paths barely overlap
    spread: float  # the RMS distance of the observed points from their mean

    @property
    def rms(self) -> float:
        enough = len(self.residuals) >= LEAST_POINTS
        return float(np.sqrt((self.residuals**2).sum(axis=1).mean())) if enough else np.inf

    def beats(self, other: "Alignment", gain: float) -> bool:
        """Errors that drift are few independent samples, and a fit always absorbs some."""
        if not np.isfinite(self.rms + other.rms):
            return self.rms < other.rms
        floor = 1e-6 * self.spread + 1e-12  # rounding
        ratio = (other.rms + floor) / (self.rms + floor)
        errors = self.residuals
        lag_one = np.clip((errors[1:] * errors[:-1]).sum() / ((errors**2).sum() + floor**2), 0, 1)
        independent = max(errors.size * (1 - lag_one) / (1 + lag_one), 2.0)
        return bool(ratio > gain and independent * (ratio**2 - 1) > _CHI_SQUARE)


class Registration(NamedTuple):
    best: Alignment
    as_given: Alignment
    other_frame: bool
    other_clock: bool


def register(
    time: Floats, observed: Floats, truth: Curve, span: tuple[float, float], turns: bool
) -> Registration:
    """The simplest change that nothing beats; where none is needed, that of the frame.

    `span` is the truth's range of time. Without `turns`, a frame differs only by an offset.
    """

    def fit(shift: float, rigid: bool, points: int = _FIT_POINTS) -> Alignment:
        low, high = np.searchsorted(time, [span[0] + shift - 1e-6, span[1] + shift + 1e-6])
        rows = slice(low, high, max(-(low - high) // points, 1))
        if high - low < LEAST_POINTS:
            return _kabsch(shift, observed[:0], observed[:0], False, False)
        return _kabsch(shift, observed[rows], truth(time[rows] - shift), rigid, turns)

    def best_shift(rigid: bool) -> Alignment:
        def cost(shift: float) -> float:
            found = fit(shift, rigid, _SEARCH_POINTS)
            return found.rms / found.spread if found.spread else np.inf

        # At least half of the shorter path must overlap the other.
        half = min(time[-1] - time[0], span[1] - span[0]) / 2
        shifts = np.linspace(time[0] - span[1] + half, time[-1] - span[0] - half, _SEARCH_SHIFTS)
        costs = np.array([cost(shift) for shift in shifts])
        dips = np.flatnonzero((costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1)))
        starts = [0.0, *shifts[dips[np.argsort(costs[dips])][:3]]]
        near, *far = (fit(_refined(cost, at, shifts[1] - shifts[0]), rigid) for at in starts)
        other = min(far, key=lambda found: found.rms / (found.spread or 1), default=near)
        # Laps of one course fit about equally well, and then the smallest shift is meant.
        better = other.rms * near.spread * _FRAME_GAIN < near.rms * other.spread
        return other if better or not np.isfinite(near.rms) else near

    as_given, frame = fit(0.0, False), fit(0.0, True)
    registration = Registration(frame, as_given, frame.beats(as_given, _FRAME_GAIN), False)
    simplest = frame if registration.other_frame else as_given
    if _is_white(simplest):
        return registration
    clock, both = best_shift(False), best_shift(True)
    if clock.beats(simplest, _CLOCK_GAIN) and not both.beats(clock, _FRAME_GAIN):
        return Registration(clock, as_given, False, True)
    if both.beats(frame, _CLOCK_GAIN) and both.beats(as_given, _FRAME_GAIN):
        return Registration(both, as_given, True, True)
    return registration


def _is_white(fit: Alignment) -> bool:
    """Then no shift in time has anything to gain."""
    errors = fit.residuals
    lag_one = (errors[1:] * errors[:-1]).sum()
    return bool(np.isfinite(fit.rms) and lag_one <= 0.2 * (errors**2).sum())


def _refined(cost: Callable[[float], float], shift: float, width: float) -> float:
    for _ in range(8):
        shift = min(shift + width * np.array([0, -1, 1, -2, 2, -3, 3]) / 3, key=cost)
        width /= 3
    return float(shift)


def _kabsch(shift: float, observed: Floats, truth: Floats, rigid: bool, turns: bool) -> Alignment:
    """Kabsch's least squares, done again without the outliers that it shows."""
    kept = np.isfinite(truth).all(axis=1)
    rotation, translation = np.eye(truth.shape[1]), np.zeros(truth.shape[1])
    if kept.sum() < LEAST_POINTS:
        return Alignment(shift, rotation, translation, observed[:0], 0.0)
    observed, truth = observed[kept], truth[kept]
    # The first pass must not be led by a wild fix, so it takes the nearer points only.
    reach = np.linalg.norm(observed - np.sort(observed, axis=0)[len(observed) // 2], axis=1)
    kept = reach <= 10 * np.sort(reach)[9 * len(reach) // 10]
    for _ in range(2):
        p, q = observed[kept], truth[kept]
        if rigid and turns:
            cross = (p - p.mean(axis=0)).T @ (q - q.mean(axis=0))
            # The small diagonal leaves alone what a straight path does not determine.
            U, _, Vt = np.linalg.svd(cross + 1e-9 * (np.abs(cross).max() or 1) * np.eye(len(cross)))
            U[:, -1] *= np.sign(np.linalg.det(U @ Vt))
            rotation = U @ Vt
        if rigid:
            translation = p.mean(axis=0) - rotation @ q.mean(axis=0)
        residuals = observed - truth @ rotation.T - translation
        distances = np.linalg.norm(residuals, axis=1)
        before, kept = kept, distances <= _OUTLIER * np.sort(distances)[3 * len(distances) // 4]
        if np.array_equal(before, kept):
            break
    spread = float(np.sqrt(observed[kept].var(axis=0).sum()))
    return Alignment(shift, rotation, translation, residuals[kept], spread)
