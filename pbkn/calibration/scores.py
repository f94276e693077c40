"""How accurate estimates are, and how honest their covariance is."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtri

from pbkn.calibration.averages import Totals, mean, mean_by, totals_by
from pbkn.calibration.checks import Checks, check
from pbkn.calibration.counts import count_rows, omissions
from pbkn.calibration.dependence import independent_blocks
from pbkn.calibration.faults import as_variables
from pbkn.calibration.innovations import as_innovation_scores, lag_one_correlation
from pbkn.calibration.intervals import Bootstrap
from pbkn.calibration.matching import Batches
from pbkn.calibration.rows import Rows, gather
from pbkn.calibration.summary import summary
from pbkn.calibration.verdicts import judge
from pbkn.common.errors import warn

LEVEL = 0.95
_HALF_WIDTH = ndtri((1 + LEVEL) / 2)  # of one state's interval, in standard deviations
Variables = dict[str, Any]


class _Terms(NamedTuple):
    """What is averaged, by row: NaN where a row does not count."""

    squared_error: np.ndarray
    nll: np.ndarray
    anees: np.ndarray
    coverage: np.ndarray


def _within(values: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values + bound), np.nan, values <= bound)


def joint_terms(rows: Rows) -> _Terms:
    squared, log_determinant, d = rows.distances
    squared = np.where(np.isinf(squared), np.nan, squared)
    squared_error = rows.error[:, rows.labelled] ** 2
    inside = _within(rows.level_needed, LEVEL)
    nll = ((squared + log_determinant) / d + math.log(math.tau)) / 2
    if rows.checked == "observations":  # each channel has its own interval, and no row a region
        inside = mean(_within(np.abs(rows.standardised), _HALF_WIDTH), axis=1)
    if rows.checked == "nis":  # it gives a distance, and neither an error nor a variance
        squared_error, nll = squared_error * np.nan, nll * np.nan
    return _Terms(squared_error, nll, squared / d, inside)


def _state_terms(rows: Rows, joint: _Terms) -> _Terms:
    z, variance = rows.standardised[:, rows.labelled], rows.variance[:, rows.labelled]
    squared = np.where(np.isinf(z), np.nan, z**2)
    nll = (squared + np.log(math.tau * variance)) / 2
    return _Terms(joint.squared_error, nll, squared, _within(np.abs(z), _HALF_WIDTH))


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
    is_positive = [name in ("squared_error", "anees") for name in _Terms._fields]
    pairs = zip(totals, is_positive, strict=True)
    bounds = _Terms(*(bootstrap.interval(total, positive=positive) for total, positive in pairs))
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
    actual = np.where(np.isnan(claimed), np.nan, error**2)
    apec, eec = np.empty((2, steps, len(states), len(states)))
    for i, state in enumerate(states):  # a row of the matrices at a time, to spare memory
        products = error[:, [i]] * error
        covariances = np.where(np.isnan(products), np.nan, rows.covariance[:, state, states])
        eec[:, i] = mean_by(rows.step, products, steps)
        apec[:, i] = mean_by(rows.step, covariances, steps)
    return {
        "apec": (("step", "state", "state_bis"), apec),
        "eec": (("step", "state", "state_bis"), eec),
        "variance_ratio": mean(claimed, None) / mean(actual, None),
        "variance_ratio_by_state": ("state", mean(claimed) / mean(actual)),
        "epistemic_share": mean(rows.epistemic_share[:, states], None),
        "epistemic_share_by_state": ("state", mean(rows.epistemic_share[:, states])),
    }


def _rotation_scores(rows: Rows, bootstrap: Bootstrap) -> Variables:
    """The RMS of the angle between the true and the estimated rotation, for each labelled one."""
    axes = {name: own for name, own in rows.rotation_axes.items() if own[0] in rows.labelled}
    if not axes:
        return {}
    squared = (rows.error[:, list(axes.values())] ** 2).sum(-1)
    bounds = bootstrap.interval(bootstrap.totals(squared), positive=True)
    return {
        "rotation": ("rotation", list(axes)),
        "rms_angle": ("rotation", np.sqrt(mean(squared))),
        "rms_angle_interval": (("bound", "rotation"), np.sqrt(bounds)),
    }


def _radius_scores(rows: Rows, bootstrap: Bootstrap) -> Variables:
    """How the filter's own radius holds, and how it compares with the Gaussian one."""
    states = np.flatnonzero(rows.in_region) if rows.in_region.any() else rows.labelled
    inside = _within(rows.radii(states), rows.radius)
    bounds = bootstrap.interval(bootstrap.totals(inside), positive=False)
    radius = mean(np.where(np.isnan(inside), np.nan, rows.radius))
    return {
        "radius_coverage": mean(inside),
        "radius_coverage_interval": ("bound", np.clip(bounds, 0, 1)),
        "radius_level": rows.level,
        "radius_ratio": radius / np.sqrt(chdtri(len(states), 1 - rows.level)),
    }


def _outcomes(checks: Checks) -> Variables:
    return {
        "coverage_check": checks.coverage.outcome,
        "pit_check": ("state", [ecdf.outcome for ecdf in checks.pit.values()]),
        "rows_thinned": checks.rows,
    }


@np.errstate(all="ignore")
def score_rows(rows: Rows, checks: Checks | None) -> xr.Dataset:
    """The scores of whatever stands in the place of the states, under the states' names."""
    blocks = independent_blocks(rows)
    bootstrap = Bootstrap(blocks, rows.scored)
    terms = joint_terms(rows)
    joint = _joint_totals(terms, bootstrap.pool_of_row, bootstrap.pools)
    by_state = [bootstrap.totals(term) for term in _state_terms(rows, terms)]
    states = [rows.states[index] for index in rows.labelled]
    scores = xr.Dataset(
        _means_and_intervals(joint, bootstrap, "", ())
        | _means_and_intervals(by_state, bootstrap, "_by_state", ("state",))
        | _means_by("step", terms, rows.step, rows.steps)
        | _means_by("trajectory", terms, rows.trajectory, len(rows.trajectories))
        | _second_moments(rows)
        | _rotation_scores(rows, bootstrap)
        | _radius_scores(rows, bootstrap)
        | {"anis": mean(rows.nis / np.where(rows.channels > 0, rows.channels, np.nan))}
        | count_rows(rows)
        | (lag_one_correlation(rows, bootstrap) if rows.checked != "states" else {})
        | (_outcomes(checks) if checks else {}),
        coords={
            "state": states,
            "state_bis": states,
            "step": np.arange(rows.steps),
            "trajectory": rows.trajectories,
            "bound": ["lower", "upper"],
        },
        attrs={"checked": rows.checked, "resampled": blocks.description},
    )
    if rows.checked == "nis":  # it tells nothing of any one channel
        scores = scores.isel(state=[], state_bis=[]).assign(variance_ratio=np.nan)
    if rows.accuracy_note:
        scores.attrs["accuracy_note"] = rows.accuracy_note
    verdict = judge(scores, rows.covariance_note)
    scores = scores.assign(verdict=verdict.word, error_scale=np.sqrt(scores["anees"]))
    return scores.assign_attrs(summary=summary(scores, rows, verdict))


def score(estimates: Batches, data: Batches, *, checks: bool = False) -> xr.Dataset:
    """Score estimates and their covariance against the truth or, without one, the observations.

    Parameters
    ----------
    estimates : xarray.Dataset or list of them
        `estimate` (trajectory, step, state) and `covariance` (the same, and state_bis), from
        `Filter.predict`, `smooth` or `forecast`, or from any other library.
    data : xarray.Dataset or list of them
        The data, with its `truth` if there is one. A list pairs with the list of estimates.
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
        A rotation counts as three states in radians, and also gets `rms_angle`. Without truth
        these scores are NaN, and the verdict is on `innovation_rms`, `innovation_nll`,
        `innovation_anis` and `innovation_coverage`, which also come `_by_observation`.
        Lasting faults are in `episode_sensor`, `episode_start` and `episode_end`, if there are any.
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
    scores = scores if rows.checked == "states" else as_innovation_scores(scores)
    return scores.assign(as_variables(rows.episodes).data_vars)
