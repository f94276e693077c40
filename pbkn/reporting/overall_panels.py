"""Panels that sum up all trajectories."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, PercentFormatter

from pbkn.calibration.averages import mean, mean_by
from pbkn.calibration.checks import Checks
from pbkn.calibration.rows import Rows
from pbkn.calibration.verdicts import three_digits
from pbkn.reporting import canvas
from pbkn.reporting.canvas import BLUE, GREY, INK, LITERAL, ORANGE, PALETTE, SKY, Entries, Panel

_MOST_BARS = 10  # in a panel, for their labels to stay legible
_MOST_BINS = 150
_ROWS_IN_A_BIN = 40


def _reliability(axes: Axes, rows: Rows, checks: Checks) -> None:
    needed = np.sort(rows.level_needed[~np.isnan(rows.level_needed)])
    if not len(needed):
        return canvas.notice(axes, "No covariance for all labelled states")
    levels, ecdf = np.linspace(0, 0.999, 200), checks.coverage
    axes.plot([0, 1], [0, 1], color=INK, linewidth=0.8, linestyle="--")
    held = np.searchsorted(needed, levels) / len(needed)
    entries: Entries = [(axes.plot(levels, held, color=BLUE)[0], "all rows")]
    if len(ecdf.levels):
        band = axes.fill_between(ecdf.levels, ecdf.lower, ecdf.upper, color=GREY, linewidth=0)
        (line,) = axes.plot(ecdf.levels, ecdf.values, color=ORANGE, linewidth=1, zorder=1.5)
        entries += [(line, f"{len(ecdf.levels) - 1} thinned"), (band, "their band")]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(0, 1), ylim=(-0.01, 1.01))
    canvas.label(axes, "level of the region", "share of rows that it holds")
    canvas.legend(axes, entries)


def reliability(rows: Rows, checks: Checks) -> list[Panel]:
    return [Panel("", partial(_reliability, rows=rows, checks=checks))]


def _pit(axes: Axes, rows: Rows, checks: Checks, states: Sequence[int]) -> None:
    curves = {state: checks.pit[state] for state in states if len(checks.pit[state].levels)}
    if not curves:
        has_variance = not np.isnan(rows.standardised[:, states]).all()
        return canvas.notice(axes, "Too few independent rows" if has_variance else "No covariance")
    # States that are labelled in different rows have bands of different widths.
    for levels, _, lower, upper in {len(ecdf.levels): ecdf for ecdf in curves.values()}.values():
        axes.fill_between(levels, lower - levels, upper - levels, color="#00000022", linewidth=0)
    axes.axhline(0, color=INK, linewidth=0.8, linestyle="--")
    entries: Entries = []
    styles = cycle(product(["-", "--", ":"], PALETTE))
    for (state, ecdf), (dashes, colour) in zip(curves.items(), styles, strict=False):
        (line,) = axes.plot(ecdf.levels, ecdf.values - ecdf.levels, dashes, color=colour, lw=1.1)
        entries.append((line, canvas.plain(rows.states[state], 16)))
    axes.set_xlim(0, 1)
    canvas.label(axes, "PIT", "ECDF minus uniform")
    canvas.legend(axes, entries)


def pit(rows: Rows, checks: Checks, states: Sequence[int]) -> list[Panel]:
    return [Panel("", partial(_pit, rows=rows, checks=checks, states=states))]


class _PlainLogFormatter(LogFormatter):
    """Labels the same ticks as its parent, as ordinary numbers."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _apec_eec(axes: Axes, rows: Rows, state: int) -> None:
    known = ~np.isnan(rows.error[:, state])
    step = rows.step[known]
    # With few trajectories, one step's squared errors are noise: neighbours are pooled.
    bins = int(np.clip(len(step) // _ROWS_IN_A_BIN, 10, _MOST_BINS))
    width = step.max() // bins + 1
    columns = np.stack([step, rows.variance[known, state], rows.error[known, state] ** 2], 1)
    centre, apec, eec = mean_by(step // width, columns, bins)[np.unique(step // width)].T
    marker = "o" if len(centre) == 1 else ""
    entries: Entries = [
        (axes.plot(centre, values, color=colour, linewidth=1.2, marker=marker)[0], name)
        for values, colour, name in [(eec, ORANGE, "EEC: actual"), (apec, BLUE, "APEC: claimed")]
        if not np.isnan(values).all()
    ]
    if (eec > 0).any() or (apec > 0).any():
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter(_PlainLogFormatter())
        axes.yaxis.set_minor_formatter(_PlainLogFormatter())
    squared = "mean squared error" if rows.checked == "states" else "mean squared innovation"
    steps = "step" if width == 1 else f"step (means over {width:,})"
    canvas.label(axes, steps, f"{squared}, rad²" if rows.is_rotation[state] else squared)
    canvas.legend(axes, entries)


def apec_eec(rows: Rows, states: Sequence[int]) -> list[Panel]:
    return [Panel(rows.states[i], partial(_apec_eec, rows=rows, state=i)) for i in states]


def _shares(axes: Axes, rows: Rows, states: Sequence[int]) -> None:
    share = 100 * mean(rows.epistemic_share[:, states])
    if np.isnan(share).all():
        return canvas.notice(axes, "No epistemic part is given")
    places = np.arange(len(states))
    epistemic = axes.barh(places, share, 0.6, color=ORANGE)
    aleatoric = axes.barh(places, 100 - share, 0.6, left=share, color=SKY)
    for place, value in enumerate(share):
        text = "–" if np.isnan(value) else f"{three_digits(value) if value >= 0.01 else '<0.01'}%"
        axes.text(97, place, f"{text} epistemic", ha="right", va="center", fontsize=8, color=INK)
    axes.set_yticks(places, [canvas.plain(rows.states[state], 12) for state in states], **LITERAL)
    axes.set(xlim=(0, 100), ylim=(len(states) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter())
    canvas.label(axes, "share of the variance, mean over rows", "")
    canvas.legend(axes, [(epistemic[0], "epistemic"), (aleatoric[0], "aleatoric")])


def shares(rows: Rows, states: Sequence[int]) -> list[Panel]:
    groups = np.array_split(states, math.ceil(len(states) / _MOST_BARS))
    return [Panel("", partial(_shares, rows=rows, states=group.tolist())) for group in groups]
