"""What scores without ground truth add: the innovations' whiteness, and names of their own."""

from typing import Any

import numpy as np
import xarray as xr

from pbkn.calibration.averages import Totals
from pbkn.calibration.intervals import Bootstrap
from pbkn.calibration.rows import Rows

_NAMES = {
    "rmse": "innovation_rms",
    "nll": "innovation_nll",
    "anees": "innovation_anis",
    "coverage": "innovation_coverage",
    "correlation": "innovation_correlation",
}
_SUFFIXES = ("", "_interval", "_by_state", "_by_state_interval", "_by_step", "_by_trajectory")


def lag_one_correlation(rows: Rows, bootstrap: Bootstrap) -> dict[str, Any]:
    """The correlation of each standardised innovation with the same channel's previous one.

    It is taken about zero, so a lasting offset shows too. Forecasts of several rows overlap and
    are correlated even for an exact filter: they get NaN.
    """
    z = rows.standardised[:, rows.labelled]
    previous = np.full(z.shape, np.nan)
    if rows.checked == "observations" and rows.ahead == 1:
        for channel in range(z.shape[1]):
            # A slow sensor's previous innovation lies many rows back.
            seen = np.flatnonzero(np.isfinite(z[:, channel]))
            follows = np.diff(rows.trajectory[seen]) == 0
            previous[seen[1:][follows], channel] = z[seen[:-1][follows], channel]
    products, squares = (
        bootstrap.totals(term).sums for term in (z * previous, (z**2 + previous**2) / 2)
    )
    variables: dict[str, Any] = {}
    for name, dims, ratio in [
        ("correlation", (), Totals(products.sum(1), squares.sum(1))),
        ("correlation_by_state", ("state",), Totals(products, squares)),
    ]:
        bounds = np.clip(bootstrap.interval(ratio, positive=False), -1, 1)
        variables[name] = (dims, ratio.sums.sum(0) / ratio.counts.sum(0))
        variables[f"{name}_interval"] = (("bound", *dims), bounds)
    return variables


def as_innovation_scores(scores: xr.Dataset) -> xr.Dataset:
    """Scores for which observations stood in for states, renamed; those of the states are NaN."""
    renamed = {
        old + suffix: new + suffix.replace("state", "observation")
        for old, new in _NAMES.items()
        for suffix in _SUFFIXES
        if old + suffix in scores
    }
    if "pit_check" in scores:
        renamed["pit_check"] = "pit_check"
    innovations = scores[list(renamed)].rename({**renamed, "state": "observation"})
    absent = [name for name in renamed if name.startswith(("correlation", "pit_check"))]
    states = scores.drop_vars(absent).isel(state=[], state_bis=[])
    unknown = {
        name: xr.full_like(value, np.nan)
        for name, value in states.items()
        if value.dtype.kind == "f" and name != "anis"
    }
    return states.assign(unknown).assign(innovations.data_vars)
