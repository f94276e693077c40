"""The sentences that go with a verdict: what else the scores show, and what they cannot."""

import numpy as np
import xarray as xr

from pbkn.calibration.counts import omissions
from pbkn.calibration.faults import sentence
from pbkn.calibration.rows import Rows
from pbkn.calibration.verdicts import Verdict, three_digits
from pbkn.common.errors import listing

_SAME_RADIUS = 1e-3  # a relative difference from the Gaussian radius that no score would show
_NOTABLE_CORRELATION = 0.2  # the last innovation then explains 4% of the next one's variance

CANNOT_BE_CHECKED = (
    "Without ground truth, the states' errors and error bars cannot be checked. A sensor's bias "
    "or slow drift is invisible in its own innovations, so a filter can pass here and still be "
    "far more wrong than it claims."
)


def has_own_radius(scores: xr.Dataset) -> bool:
    """Whether the estimates' radius was scored, and is not the Gaussian one."""
    return abs(float(scores["radius_ratio"]) - 1) > _SAME_RADIUS


def _radius(scores: xr.Dataset) -> list[str]:
    if not has_own_radius(scores):
        return []
    return [
        f"The filter's own {100 * float(scores['radius_level']):.4g}% radius, "
        f"{three_digits(float(scores['radius_ratio']))} times the Gaussian one, holds "
        f"{float(scores['radius_coverage']):.1%}."
    ]


def _correlation(scores: xr.Dataset) -> list[str]:
    """Of the channel whose innovations are most surely not white."""
    if "correlation" not in scores or not scores.sizes["state"]:
        return []
    low, high = scores["correlation_by_state_interval"].values
    least = np.nan_to_num(np.maximum(low, -high))
    worst = scores.isel(state=int(least.argmax()))
    if least.max() <= _NOTABLE_CORRELATION:
        return []
    return [
        f"Successive innovations of {worst['state'].item()!r} are correlated "
        f"({float(worst['correlation_by_state']):.2f}), where an exact filter's are not: the model "
        "misses some of the motion, or of the sensor's error."
    ]


def _scope(rows: Rows) -> list[str]:
    """What was checked, where that is not plain from the scores."""
    sentences = []
    if rows.checked == "nis":
        sentences.append("The estimates predict no single channel, so only their nis is checked.")
    if rows.unchecked:
        sentences.append(f"The channels {listing(rows.unchecked)} have no prediction to check.")
    if rows.checked != "states" and rows.smoothed:
        sentences.append("These predictions are the forward filter's: smoothing is not checked.")
    return sentences


def remarks(scores: xr.Dataset, rows: Rows) -> list[str]:
    """What a reader should know beside the verdict."""
    return [*_radius(scores), *_correlation(scores), *_scope(rows)]


def subject(rows: Rows) -> str:
    """What the scores are of, in a few words; nothing for a filter's plain estimates."""
    if rows.seconds_ahead:
        return f"forecasts of the {rows.checked} {rows.seconds_ahead:g} s ahead"
    if rows.checked == "nis" or (rows.checked == "observations" and rows.ahead == 1):
        return "one-step predictions of the observations"
    if rows.ahead:
        return f"forecasts of the {rows.checked} {rows.ahead:,} row{'s' * (rows.ahead > 1)} ahead"
    return "smoothed estimates" if rows.smoothed else ""


def summary(scores: xr.Dataset, rows: Rows, verdict: Verdict) -> str:
    opening = verdict.word.capitalize() + (f" in its {subject(rows)}" if subject(rows) else "")
    faults = [sentence(rows.episodes)] if rows.episodes else []
    sentences = [f"{opening}: {verdict.reason}.", *faults, *remarks(scores, rows)]
    sentences += omissions(scores)
    limits = ["" if rows.checked == "states" else CANNOT_BE_CHECKED, rows.accuracy_note]
    return " ".join([*sentences, *filter(None, limits)])
