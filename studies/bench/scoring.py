"""Scores one run of a filter. It uses none of pbkn's scores, so every commit is measured alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import pbkn

LEVEL = 0.95
SOUND, FAULT = "sound", "fault: "  # the name of a plain case; how that of a faulty one begins


class Trial(NamedTuple):
    """The filter runs on `data`, and is scored where `truth` (trajectory, step, name) is set."""

    case: str
    data: xr.Dataset
    truth: xr.DataArray  # of states; or of observations, which are then forecast
    recording: np.ndarray  # (trajectory, step): the name of the recording that each row counts for
    unit: float = 1.0  # errors are multiplied by it
    sensor: str | None = None  # the faulty one
    named_rows: np.ndarray | None = None  # (step,): where it should be named


class Sums(NamedTuple):
    """Over the rows of one recording. The first three are means over the scored states."""

    squares: float
    nll: float
    inside: float
    rows: float
    named: float  # rows on which the faulty sensor is named; without a fault, any sensor
    watched: float  # rows on which that is counted


def recordings_of(data: xr.Dataset, truth: xr.DataArray, stretches: int = 1) -> np.ndarray:
    """Each row's group. With few groups, stretches with equally many scored rows stand in."""
    names = np.repeat(data.group.values.astype(str)[:, None], data.sizes["step"], axis=1)
    if stretches == 1:
        return names
    is_scored = np.isfinite(truth.values).all(axis=2)
    share = (is_scored.cumsum(1) - is_scored) / is_scored.sum(1, keepdims=True).clip(min=1)
    return np.char.add(np.char.add(names, " "), (stretches * share).astype(int).astype(str))


def _errors(found: xr.Dataset, truth: xr.DataArray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The errors (row, entry), their covariances, and the squared radius that should hold them."""
    true, names = truth.values[rows], truth[truth.dims[-1]].values
    if truth.dims[-1] == "observation":
        own = found.sel(observation=names)
        covariance = own.innovation_variance.values[rows][..., None] * np.eye(len(names))
        return (
            own.predicted_observation.values[rows] - true,
            covariance,
            chi2.ppf(LEVEL, len(names)),
        )
    own = found.sel(state=names, state_bis=names)
    estimate, covariance = own.estimate.values[rows], own.covariance.values[rows]
    error, labelled = estimate - true, int(found.is_labelled.sum())
    if names[0] == "qw":
        is_lost = np.isnan(estimate).any(axis=1, keepdims=True)
        ours, theirs = (
            Rotation.from_quat(q, scalar_first=True) for q in (np.where(is_lost, 1, estimate), true)
        )
        error = np.where(is_lost, np.nan, (ours * theirs.inv()).as_rotvec())
        covariance = own.rotation_covariance.values[rows][:, 0]
    if "qw" in found.state and found.is_labelled.sel(state="qw"):
        labelled -= 1
    # The radius is for all states that were labelled in training, and fewer may be scored.
    widening = float(found.radius) ** 2 / chi2.ppf(LEVEL, labelled)
    return error, covariance, widening * chi2.ppf(LEVEL, error.shape[1])


def _named(found: xr.Dataset, trial: Trial, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each scored row: whether a sensor is named, and whether that counts."""
    if "fault" not in found or (trial.sensor is not None and trial.named_rows is None):
        return np.zeros(rows.sum()), np.zeros(rows.sum())
    if trial.sensor is None:
        return (found.fault.values > 0.5).any(axis=2)[rows], np.ones(rows.sum())
    watched = np.broadcast_to(trial.named_rows, rows.shape)[rows]
    return (found.fault.sel(sensor=trial.sensor).values > 0.5)[rows] & watched, watched


def scored(filt: pbkn.Filter, trial: Trial) -> dict[str, Sequence[float]]:
    """The `Sums` of each recording. A row without an estimate makes its recording's NaN."""
    found = filt.predict(trial.data.drop_vars("truth", errors="ignore"))
    rows = np.isfinite(trial.truth.values).all(axis=2)
    error, covariance, limit = _errors(found, trial.truth, rows)
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    with np.errstate(all="ignore"):
        distance = (np.einsum("rij,ri->rj", axes, error) ** 2 / variances).sum(axis=1)
        nll = (distance + np.log(2 * np.pi * variances).sum(axis=1)) / (2 * error.shape[1])
    squares = ((trial.unit * error) ** 2).mean(axis=1)
    by_row = [squares, nll, distance <= limit, np.ones(len(nll)), *_named(found, trial, rows)]
    by_row, recording = np.column_stack(by_row), trial.recording[rows]
    return {str(name): by_row[recording == name].sum(0).tolist() for name in np.unique(recording)}
