"""From scores to a word and a sentence."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtri

CALIBRATED = "calibrated"
OVERCONFIDENT = "overconfident"
TOO_CAUTIOUS = "too cautious"
INCONCLUSIVE = "inconclusive"
NO_COVARIANCE = "no covariance"

# Enough data finds a fault in every real filter. These say how large one must be to matter.
_TOLERANCE = 1.25  # in ANEES, either way: error bars within 12%
_LEAST_COVERAGE = 0.9  # of the 95% region
_RULED_OUT = 2.0  # "calibrated" needs an interval that excludes this factor, either way
# However correlated its rows, a calibrated filter's ANEES varies no more than one χ²₁ draw.
_ONE_DRAW = chdtri(1, [0.975, 0.025])


class Verdict(NamedTuple):
    word: str
    reason: str


def three_digits(value: float) -> str:
    """A number to three digits, for a reader."""
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e7 else f"{value:#.3g}"


def _width_needed(anees: float) -> str:
    """What an ANEES means for the width of the error bars."""
    if anees == 0:
        return "the errors are zero, but the error bars are not"
    if anees > 1:
        return f"the error bars should be {three_digits(anees**0.5)} times as wide"
    return f"the error bars are {three_digits(anees**-0.5)} times as wide as they need to be"


def _quoted(scores: xr.Dataset, value: float, bounds: np.ndarray) -> str:
    """An ANEES with its interval. That of innovations goes by the name ANIS."""
    name = "ANEES" if scores.attrs["checked"] == "states" else "ANIS"
    low, high = map(three_digits, bounds)
    interval = "" if np.isnan(bounds).any() else f", {low} to {high}"
    return f"{name} {three_digits(value)}{interval}"


def _state_at_fault(scores: xr.Dataset, sign: int) -> str | None:
    """Why the worst state is surely off in this direction, as a mean over states can hide."""
    if not scores.sizes["state"]:
        return None
    bounds = scores["anees_by_state_interval"].values
    with np.errstate(divide="ignore"):
        excess = np.nan_to_num(sign * np.log(bounds[0 if sign > 0 else 1]))
    worst = int(excess.argmax())
    if excess[worst] <= np.log(_TOLERANCE):
        return None
    value, name = float(scores["anees_by_state"][worst]), str(scores["state"].values[worst])
    return f"for {name!r}, {_width_needed(value)} (its {_quoted(scores, value, bounds[:, worst])})"


def judge(scores: xr.Dataset, covariance_note: str) -> Verdict:
    """A fault must be both larger than the tolerance and beyond chance."""
    anees, coverage = float(scores["anees"]), float(scores["coverage"])
    if np.isnan(coverage) and scores.attrs["checked"] != "states":
        return Verdict(NO_COVARIANCE, "no prediction has an 'innovation_variance'")
    if np.isnan(coverage):
        sentences = ["no row has a covariance for all its labelled states", covariance_note]
        if covered := scores["coverage_by_state"].dropna("state")["state"].values.tolist():
            sentences.append(f"Score those that have one with data.sel(state={covered})")
        return Verdict(NO_COVARIANCE, ". ".join(part.rstrip(". ") for part in sentences if part))
    if np.isnan(anees):
        return Verdict(OVERCONFIDENT, "every covariance is singular, which claims an exact state")
    low, high = bounds = scores["anees_interval"].values
    holds = f"95% region holds {coverage:.1%}"
    evidence = f"({_quoted(scores, anees, bounds)}; the {holds})"

    if anees > _ONE_DRAW[1] or (anees > _TOLERANCE and low > 1):
        return Verdict(OVERCONFIDENT, f"{_width_needed(anees)} {evidence}")
    if coverage < _LEAST_COVERAGE and scores["coverage_interval"][1] < 0.95:
        return Verdict(OVERCONFIDENT, f"the {holds} of the rows ({_quoted(scores, anees, bounds)})")
    if fault := _state_at_fault(scores, +1):
        return Verdict(OVERCONFIDENT, fault)
    if anees < _ONE_DRAW[0] or (anees < 1 / _TOLERANCE and high < 1):
        return Verdict(TOO_CAUTIOUS, f"{_width_needed(anees)} {evidence}")
    if fault := _state_at_fault(scores, -1):
        return Verdict(TOO_CAUTIOUS, fault)
    measured = f"the errors are {three_digits(anees**0.5)} times the size claimed {evidence}"
    if low > 1 / _RULED_OUT and high < _RULED_OUT:
        return Verdict(CALIBRATED, measured)
    return Verdict(
        INCONCLUSIVE,
        f"{measured}. The data is too little to rule out a covariance half or twice the right "
        "size; more trajectories would tell",
    )
