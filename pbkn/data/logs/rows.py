"""Samples at times of their own, brought to common rows without a look into the future."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data.values import Indices

MOST_ROWS = 20_000_000
_GAP_STEPS = 3.0  # truth is not interpolated over more than this many of its usual steps


class Series(NamedTuple):
    """One field of a stream, in order of time."""

    stream: str
    time: Floats
    values: Floats  # (sample,), or (sample, 4) for a rotation

    def known(self) -> "Series":
        finite = np.isfinite(self.values).all(axis=tuple(range(1, self.values.ndim)))
        return Series(self.stream, self.time[finite], self.values[finite])

    @property
    def period(self) -> float:
        """The usual step. A high quantile, since some drivers stamp samples in bursts."""
        steps = np.diff(np.unique(self.time))
        return float(np.quantile(steps, 0.75, method="lower")) if len(steps) else 0.0


def in_rows(
    channels: list[Series],
    variances: list[Series | None],
    inputs: list[Series],
    context: list[Series],
    longest: float,
    first_step: float,
) -> dict[str, Floats]:
    """The Dataset's variables by row. Logs and live messages both come this way."""
    time, taken = _observation_rows(channels, longest)
    width = 2 * len(channels) + len(inputs) + len(context)
    limits.check_memory("The recording's rows", len(time) * width, "Cut it, or use a longer dt.")
    found = {"time": time, "observed": _at_samples([each.values for each in channels], taken)}
    if any(variances):
        reported = [_beside(*pair) for pair in zip(variances, channels, strict=True)]
        found["variance"] = _at_samples(reported, taken)
    if inputs:
        found["controls"] = np.column_stack([_step_means(u, time, first_step) for u in inputs])
    if context:
        found["context"] = np.column_stack([latest(each, time) for each in context])
    return found


def _observation_rows(channels: list[Series], longest: float) -> tuple[Floats, Indices]:
    """The rows' times, with no step above `longest`; and each channel's sample there, or −1.

    Different values at one time get a row each. A value that is merely repeated gets none.
    """
    kept = _without_repeats(channels)
    times = [each.time[samples] for each, samples in zip(channels, kept, strict=True)]
    # A sample's key is its time, and its rank among the samples of that time.
    keys = [own + 1j * (np.arange(len(own)) - np.searchsorted(own, own)) for own in times]
    joint = np.unique(np.concatenate(keys))
    time, places = _filled(joint.real, longest)
    taken = np.full((len(time), len(channels)), -1)
    for column, (samples, key) in enumerate(zip(kept, keys, strict=True)):
        taken[places[np.searchsorted(joint, key)], column] = samples
    return time, taken


def _at_samples(values: list[Floats], taken: Indices) -> Floats:
    """(row, channel): the samples that `_observation_rows` chose, and NaN elsewhere."""
    pairs = zip(values, taken.T, strict=True)
    return np.column_stack([np.append(each, np.nan)[samples] for each, samples in pairs])


def _without_repeats(channels: list[Series]) -> list[Indices]:
    """Channels of one stream stay together: a sample goes only if none of them has news."""
    news: dict[str, NDArray[np.bool_]] = {}
    for stream, time, values in channels:
        first = np.diff(time, prepend=-np.inf) > 0
        changed = (np.diff(values, prepend=np.nan) != 0) & ~np.isnan(values)
        news[stream] = news.get(stream, first) | changed
    distinct = []
    for stream, time, values in channels:
        kept = news[stream] & ((np.diff(time, prepend=-np.inf) > 0) | ~np.isnan(values))
        # An empty cell gives way to a value that another line has for the same time.
        kept &= ~(np.isnan(values) & np.isin(time, time[kept & ~np.isnan(values)]))
        distinct.append(np.flatnonzero(kept))
    return distinct


def _filled(time: Floats, longest: float) -> tuple[Floats, Indices]:
    """`time` with each long step divided evenly, and where its entries now lie."""
    steps = np.diff(time)
    rounding = 2 * np.spacing(np.abs(time).max()) + 1e-9 * longest
    parts = np.maximum(np.ceil((steps - rounding) / longest), 1)
    if parts.sum() > MOST_ROWS:
        widest = int(steps.argmax())
        raise PbknError(
            f"With a row every {longest:g} s, the recording has {parts.sum():,.0f} rows, above the "
            f"limit of {MOST_ROWS:,}. Its longest gap is from {time[widest]:,.3f} to "
            f"{time[widest + 1]:,.3f} s. Cut it there if the clock jumped, or use a longer dt."
        )
    counts = parts.astype(np.intp)
    places = np.r_[0, np.cumsum(counts)]
    within = np.arange(places[-1]) - np.repeat(places[:-1], counts)
    between = np.repeat(time[:-1], counts) + within * np.repeat(steps / counts, counts)
    return np.r_[between, time[-1]], places


def latest(series: Series, time: Floats) -> Floats:
    """NaN before the first sample."""
    known = series.known()
    return np.r_[np.nan, known.values][np.searchsorted(known.time, time, side="right")]


def _beside(variance: Series | None, channel: Series) -> Floats:
    """The variance of each sample: from its own message, or the latest of another stream."""
    if variance is None:
        return np.full(len(channel.time), np.nan)
    return variance.values if variance.stream == channel.stream else latest(variance, channel.time)


def from_period_start(series: Series, period: Series) -> Series:
    """Samples that are means over a period which ends at their stamp hold from its start."""
    seconds = np.where(period.values > 0, period.values, 0.0)
    previous = np.r_[-np.inf, series.time[:-1]]
    return series._replace(time=np.maximum(series.time - seconds, previous))


def _step_means(series: Series, time: Floats, first_step: float) -> Floats:
    """The mean over the step that ends at each row, of samples held until the next.

    The first sample also stands for the moments before it.
    """
    known = series.known()
    edges, starts = np.r_[-first_step, time - time[0]], known.time - time[0]
    # Each step is cut at the samples inside it, and summed by itself: no error accumulates.
    cuts = np.union1d(edges, starts[(starts > edges[0]) & (starts < edges[-1])])
    held = known.values[np.maximum(np.searchsorted(starts, cuts, side="right") - 1, 0)]
    at, steps = np.asarray(np.searchsorted(cuts, edges)), np.diff(edges)
    areas = np.add.reduceat(held * np.diff(cuts, append=cuts[-1]), at)[:-1]
    return np.where(np.diff(at) > 1, areas / np.where(steps > 0, steps, 1), held[at[:-1]])


def interpolated(series: Series, time: Floats, is_angle: bool = False) -> Floats:
    """NaN outside the samples and in their gaps. Angles and rotations go the short way."""
    known = series.known()
    if not len(known.time):
        return np.full((len(time), *series.values.shape[1:]), np.nan)
    before = np.clip(np.searchsorted(known.time, time, side="right") - 1, 0, len(known.time) - 1)
    after = np.minimum(before + 1, len(known.time) - 1)
    step, since = known.time[after] - known.time[before], time - known.time[before]
    # An empty cell is a gap too, unless the column is simply slower than its table.
    rank = np.searchsorted(np.unique(series.time), known.time)
    is_dense = 2 * np.count_nonzero(np.diff(rank) == 1) >= np.count_nonzero(np.diff(rank))
    longest = _GAP_STEPS * (series if is_dense else known).period
    bridged = (since > 0) & (step > 0) & (step <= longest)
    if is_dense:
        bridged &= rank[after] - rank[before] == 1
    nearly = 4 * np.spacing(np.abs(time).max())  # the same instant, but for rounding
    at_next = np.abs(known.time[after] - time) <= nearly
    usable = bridged | at_next | (np.abs(since) <= nearly)
    share = np.where(bridged, since / np.where(step > 0, step, 1), at_next & (since != 0))
    a, b = known.values[before], known.values[after]
    if a.ndim == 2:
        return np.where(usable[:, None], _slerp(a, b, share[:, None]), np.nan)
    values = a + share * (wrapped(b - a) if is_angle else b - a)
    return np.where(usable, wrapped(values) if is_angle else values, np.nan)


def wrapped(angle: Floats) -> Floats:
    return angle - 2 * np.pi * np.floor(angle / (2 * np.pi) + 0.5)


def _slerp(p: Floats, q: Floats, share: Floats) -> Floats:
    """Unlike SciPy's, this keeps a wrong length, which is refused later with its place."""
    lengths = np.linalg.norm(p, axis=1, keepdims=True) * np.linalg.norm(q, axis=1, keepdims=True)
    cosine = (p * q).sum(axis=1, keepdims=True) / np.where(lengths > 0, lengths, 1)
    turn = np.arccos(np.minimum(np.abs(cosine), 1)) / np.pi
    of_p, of_q = (part * np.sinc(part * turn) / np.sinc(turn) for part in (1 - share, share))
    return of_p * p + np.where(cosine < 0, -of_q, of_q) * q
