"""Which rows the scores leave out, and why."""

import numpy as np
import xarray as xr

from pbkn.calibration.rows import Rows


def _failed(rows: Rows, estimated: np.ndarray) -> np.ndarray:
    """For each trajectory, whether it never got an estimate although one was due."""
    last = np.zeros(len(rows.trajectories), int)
    np.maximum.at(last, rows.trajectory, rows.step)
    # A forecast is due only `ahead` rows after an observation, and a short track ends before that.
    due = (rows.channels > 0) & (rows.step + rows.ahead <= last[rows.trajectory])
    return (np.bincount(rows.trajectory, due) > 0) & (np.bincount(rows.trajectory, estimated) == 0)


def count_rows(rows: Rows) -> dict[str, int]:
    squared = rows.distances.squared
    estimated = ~np.isnan(rows.estimate).all(1)
    unscored = ~np.isnan(rows.truth).all(1) & ~rows.scored
    latest = np.maximum.accumulate(np.where(estimated, rows.trajectory, -1))
    started = (latest == rows.trajectory) | _failed(rows, estimated)[rows.trajectory]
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
    if scores.attrs["checked"] != "states":
        sentences = {
            "rows_lost": "have an observation but no prediction of it, and are in no score",
            "rows_partly_lost": "lack the prediction of a channel, and are scored on the rest",
            "rows_without_covariance": "lack a channel's variance, and are not in NLL or ANIS",
            "rows_singular": "claim a variance of zero, and are not in NLL or ANIS",
        }
    labelled = int(scores["rows"] + scores["rows_lost"])
    return [
        f"{int(scores[name]):,} of {labelled:,} rows {sentence}."
        for name, sentence in sentences.items()
        # With no covariance at all, the scores that need one are NaN and hide nothing.
        if scores[name] and (name != "rows_without_covariance" or scores[name] < scores["rows"])
    ]
