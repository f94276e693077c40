"""How accurate estimates are, and how honest their covariance is."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pbkn.calibration.averages import Totals, mean, mean_by, totals_by
from pbkn.calibration.checks import Checks, check
from pbkn.calibration.dependence import independent_units
from pbkn.calibration.intervals import Bootstrap
from pbkn.calibration.matching import Batches
from pbkn.calibration.rows import Rows, gather
from pbkn.calibration.verdicts import judge
from pbkn.common.errors import warn

LEVEL = 0.95
Variables = dict[str, Any]


class _Terms(NamedTuple):
    """What is averaged, by row: NaN where a row does not count."""

    squared_error: np.ndarray
    nll: np.ndarray
    anees: np.ndarray
    coverage: np.ndarray


def _within(values: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values + bound), np.nan, values <= bound)


def _joint_terms(rows: Rows) -> _Terms:
    squared, log_determinant, d = rows.distances
    squared = np.where(np.isinf(squared), np.nan, squared)
    return _Terms(
        rows.error[:, rows.labelled] ** 2,
        ((squared + log_determinant) / d + math.log(math.tau)) / 2,
        squared / d,
        _within(rows.level_needed, LEVEL),
    )


def _state_terms(rows: Rows, joint: _Terms) -> _Terms:
    z, variance = rows.standardised[:, rows.labelled], rows.variance[:, rows.labelled]
    squared = np.where(np.isinf(z), np.nan, z**2)
    nll = (squared + np.log(math.tau * variance)) / 2
    return _Terms(joint.squared_error, nll, squared, _within(np.abs(z), ndtri((1 + LEVEL) / 2)))


def _named(means: _Terms, suffix: str, dims: tuple[str, ...]) -> Variables:
    values = {
        "rmse": np.sqrt(means.squared_error),
        "mse_db": 10 * np.log10(means.squared_error),
        "nll": means.nll,
        "anees": means.anees,
        "coverage": np.clip(means.coverage, 0, 1),
    }
    return {name + suffix: (dims, value) for name, value in values.items()}


def _means_and_intervals(
    totals: Sequence[Totals], bootstrap: Bootstrap, suffix: str, dims: tuple[str, ...]
) -> Variables:
    """From each term's totals in the bootstrap's pools."""
    means = _Terms(*(sums.sum(0) / counts.sum(0) for sums, counts in totals))
    bounds = _Terms(
        *(
            bootstrap.interval(total, positive=name in ("squared_error", "anees"))
            for name, total in zip(_Terms._fields, totals, strict=True)
        )
    )
    return _named(means, suffix, dims) | _named(bounds, f"{suffix}_interval", ("bound", *dims))


def _joint_totals(terms: _Terms, group: np.ndarray, groups: int) -> list[Totals]:
    """Totals by group of rows. That of the squared error runs over the states too."""
    (sums, counts), *others = (totals_by(group, term, groups) for term in terms)
    return [Totals(sums.sum(1), counts.sum(1)), *others]


def _means_by(dim: str, terms: _Terms, group: np.ndarray, groups: int) -> Variables:
    means = _Terms(*(sums / counts for sums, counts in _joint_totals(terms, group, groups)))
    return _named(means, f"_by_{dim}", (dim,))


def _second_moments(rows: Rows) -> Variables:
    """What the covariance claims beside what the errors show."""
    states, steps = rows.labelled, rows.steps
    error = rows.error[:, states]
    claimed = np.where(np.isnan(error), np.nan, rows.variance[:, states])
    shown = np.where(np.isnan(claimed), np.nan, error**2)
    apec, eec = np.empty((2, steps, len(states), len(states)))
    for i, state in enumerate(states):  # a row of the matrices at a time, to spare memory
        products = error[:, [i]] * error
        covariances = np.where(np.isnan(products), np.nan, rows.covariance[:, state, states])
        eec[:, i] = mean_by(rows.step, products, steps)
        apec[:, i] = mean_by(rows.step, covariances, steps)
    return {
        "apec": (("step", "state", "state_bis"), apec),
        "eec": (("step", "state", "state_bis"), eec),
        "variance_ratio": mean(claimed, None) / mean(shown, None),
        "variance_ratio_by_state": ("state", mean(claimed) / mean(shown)),
        "epistemic_share": mean(rows.epistemic_share[:, states], None),
        "epistemic_share_by_state": ("state", mean(rows.epistemic_share[:, states])),
    }


def _own_checks(rows: Rows) -> Variables:
    """Checks of what only some filters give: a radius of their own, and innovations."""
    states = np.flatnonzero(rows.in_region) if rows.in_region.any() else rows.labelled
    return {
        "radius_coverage": mean(_within(rows.radii(states), rows.radius)),
        "radius_level": rows.level,
        "anis": mean(rows.nis / np.where(rows.channels > 0, rows.channels, np.nan)),
    }


def _outcomes(checks: Checks) -> Variables:
    return {
        "coverage_check": checks.coverage.outcome,
        "pit_check": ("state", [ecdf.outcome for ecdf in checks.pit.values()]),
        "rows_thinned": checks.rows,
    }


def _counts(rows: Rows) -> Variables:
    squared = rows.distances.squared
    estimated = ~np.isnan(rows.estimate).all(1)
    unscored = ~np.isnan(rows.truth).all(1) & ~rows.scored
    latest = np.maximum.accumulate(np.where(estimated, rows.trajectory, -1))
    # A trajectory that was observed and never estimated has failed; it is not waiting to start.
    observed = np.bincount(rows.trajectory, rows.channels > 0) > 0
    failed = observed & (np.bincount(rows.trajectory, estimated) == 0)
    started = (latest == rows.trajectory) | failed[rows.trajectory]
    unestimated = (np.isnan(rows.estimate) & ~np.isnan(rows.truth))[:, rows.labelled].any(1)
    return {
        "rows": rows.scored.sum(),
        "rows_before_start": (unscored & ~started).sum(),
        "rows_lost": (unscored & started).sum(),
        "rows_partly_lost": (rows.scored & unestimated).sum(),
        "rows_without_covariance": (rows.scored & np.isnan(squared)).sum(),
        "rows_singular": np.isinf(squared).sum(),
        "rows_repaired": (rows.scored & (rows.repaired > 0)).sum(),
    }


def omissions(scores: xr.Dataset) -> list[str]:
    """A sentence for each kind of row whose absence flatters a score."""
    sentences = {
        "rows_lost": "lost their estimate, and are in no score",
        "rows_partly_lost": "lack the estimate of a labelled state, and are scored on the rest",
        "rows_without_covariance": "have no covariance, and count in rmse and mse_db only",
        "rows_singular": (
            "have a singular or indefinite covariance: they count as outside the region, and "
            "are left out of nll and anees"
        ),
    }
    labelled = int(scores["rows"] + scores["rows_lost"])
    return [
        f"{int(scores[name]):,} of {labelled:,} rows {sentence}."
        for name, sentence in sentences.items()
        # With no covariance at all, the scores that need one are NaN and hide nothing.
        if scores[name] and (name != "rows_without_covariance" or scores[name] < scores["rows"])
    ]


@np.errstate(all="ignore")
def score_rows(rows: Rows, checks: Checks | None) -> xr.Dataset:
    """`score`, without its warning."""
    units = independent_units(rows)
    bootstrap = Bootstrap(units, rows.scored)
    terms, pools = _joint_terms(rows), (bootstrap.pool_of_row, bootstrap.pools)
    by_state = [totals_by(pools[0], term, pools[1]) for term in _state_terms(rows, terms)]
    states = [rows.states[index] for index in rows.labelled]
    scores = xr.Dataset(
        _means_and_intervals(_joint_totals(terms, *pools), bootstrap, "", ())
        | _means_and_intervals(by_state, bootstrap, "_by_state", ("state",))
        | _means_by("step", terms, rows.step, rows.steps)
        | _means_by("trajectory", terms, rows.trajectory, len(rows.trajectories))
        | _second_moments(rows)
        | _own_checks(rows)
        | _counts(rows)
        | (_outcomes(checks) if checks else {}),
        coords={
            "state": states,
            "state_bis": states,
            "step": np.arange(rows.steps),
            "trajectory": rows.trajectories,
            "bound": ["lower", "upper"],
        },
    )
    word, reason = judge(scores, rows.covariance_note)
    return scores.assign(verdict=word, error_scale=np.sqrt(scores["anees"])).assign_attrs(
        summary=" ".join([f"{word.capitalize()}: {reason}.", *omissions(scores)]),
        resampled=units.description,
    )


def score(estimates: Batches, data: Batches, *, checks: bool = False) -> xr.Dataset:
    """Score estimates and their covariance against the truth.

    Parameters
    ----------
    estimates : xarray.Dataset or list of them
        `estimate` (trajectory, step, state) and `covariance` (the same, and state_bis), from
        `Filter.predict` or from any other library.
    data : xarray.Dataset or list of them
        The data with its `truth`. A list pairs with the list of estimates, batch by batch.
    checks : bool
        Add `coverage_check` and `pit_check`: whether the errors' distribution stays inside
        ArviZ's simultaneous bands. This takes about a second.

    Returns
    -------
    xarray.Dataset
        The scalars `rmse`, `mse_db`, `nll`, `anees` and `coverage` (of the Gaussian 95% region)
        over the labelled states, which the `state` coordinate names. Each also comes with the
        suffixes `_interval`, `_by_state`, `_by_state_interval`, `_by_step` and `_by_trajectory`.
        `verdict` is a word, and `attrs["summary"]` a sentence that says by how much.
        `docs/calibration.md` lists every variable.

    Warns
    -----
    PbknWarning
        If some rows lost their estimate, or have a missing or singular covariance.

    Examples
    --------
    >>> import numpy as np, xarray as xr, pbkn
    >>> dims = ("trajectory", "step", "state")
    >>> truth = np.random.default_rng(0).normal(0, 2, (100, 50, 1))
    >>> estimates = xr.Dataset({
    ...     "estimate": (dims, np.zeros((100, 50, 1))),
    ...     "covariance": ((*dims, "state_bis"), np.ones((100, 50, 1, 1))),
    ... })
    >>> scores = pbkn.score(estimates, xr.Dataset({"truth": (dims, truth)}))
    >>> scores["verdict"].item(), round(float(scores["error_scale"]), 1)
    ('overconfident', 2.0)
    """
    rows = gather(estimates, data)
    scores = score_rows(rows, check(rows) if checks else None)
    if sentences := omissions(scores):
        warn(" ".join([*sentences, "The variables rows_* hold these counts."]))
    return scores
