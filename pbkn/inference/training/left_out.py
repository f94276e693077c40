"""What a fitted filter's errors are like on rows that it was not trained on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.calibration.empirical import Quantiles
from pbkn.data.tracks import Tracks
from pbkn.data.values import Floats
from pbkn.filters import kalman
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.moments import tangent_covariance
from pbkn.inference.training.folds import ByFold
from pbkn.inference.training.survey import redundancy
from pbkn.stepping.runs import Ensemble, filtered, forecasts, smoothed

HORIZONS = (1, 10, 30)  # rows ahead, at which forecasts are checked

FoldEnsemble = Callable[[int | None], Ensemble]  # of one fold, or of all


class LeftOut(NamedTuple):
    """The truth's Mahalanobis distances, over all labelled states."""

    filtering: Quantiles
    smoothing: Quantiles
    ahead: tuple[Quantiles, ...]  # at `HORIZONS`
    recordings: int

    def forecast_radius(self, level: float, dimensions: int, rows: float) -> float:
        radii = [each.radius(level, dimensions) for each in (self.filtering, *self.ahead)]
        return float(np.interp(np.log1p(rows), np.log1p([0, *HORIZONS]), radii))


class Errors:
    """Runs each fold's members over the rows that it left out, of so many `recordings`."""

    def __init__(
        self, method: AugmentedFilter, ensemble: FoldEnsemble, data: ByFold, recordings: int
    ) -> None:
        self.method, self.ensemble, self.data, self.recordings = method, ensemble, data, recordings
        self.space, self.labelled = method.system.space, method.scales.labelled
        self.truth = torch.from_numpy(data.tracks.truth[:, : method.m])

    def summary(self) -> LeftOut:
        # Forecasts from neighbouring rows say much the same.
        ahead = [partial(forecasts, ahead=rows, every=1 + rows) for rows in HORIZONS]
        ways: list[Callable[[Ensemble, Tracks], Floats]] = [smoothed, *ahead]
        x, covariance = self._run(filtered)
        alone, narrowing = self._distances(x, covariance), 1.0
        if self.method.folds > 1 and np.isfinite(alone).any():
            # The whole ensemble also reports how far its folds disagree.
            whole = self.method.moment_layout.unpack(
                filtered(self.ensemble(None), self.data.tracks)
            )
            spread = tangent_covariance(self.space, whole | {"covariance": whole["epistemic"]})
            together = self._distances(x, covariance + spread)
            narrowing = np.nan_to_num(
                np.nanquantile(together, 0.9) / np.nanquantile(alone, 0.9), nan=1
            )
        others = [self._distances(*self._run(how)) for how in ways]
        filtering, smoothing, *later = (
            self._quantiles(narrowing * each) for each in (alone, *others)
        )
        return LeftOut(filtering, smoothing, tuple(later), self.recordings)

    def _run(self, how: Callable[[Ensemble, Tracks], Floats]) -> tuple[Tensor, Tensor]:
        found = self.method.moment_layout.unpack(by_fold(how, self.ensemble, self.data))
        return torch.from_numpy(found["estimate"]), tangent_covariance(self.space, found)

    def _distances(self, x: Tensor, covariance: Tensor) -> Floats:
        """The truth's, at each row; NaN unless it has every label."""
        own, unit = self.labelled, self.method.scales.error[self.labelled]
        error, missing = self.space.residual(self.truth.where(x.isfinite(), torch.nan), x)
        covariance = covariance[:, own][:, :, own] / unit / unit[:, None]
        squares, _ = kalman.distance_and_log_det(error[:, own] / unit, ~missing[:, own], covariance)
        return (
            squares.where(~missing[:, own].any(-1) & squares.isfinite(), torch.nan).sqrt().numpy()
        )

    def _quantiles(self, distances: Floats) -> Quantiles:
        known, tracks = np.isfinite(distances), self.data.tracks
        if not known.any():
            return Quantiles.of(distances[known], known[known], 0.0, 0)
        is_far = known * ((distances > np.quantile(distances[known], 0.9)) - 0.1)
        independent = known.sum() / redundancy(is_far, tracks.offsets)
        fold = self.data.fold[tracks.track_of_row]
        return Quantiles.of(distances[known], fold[known], independent, self.recordings)


def by_fold(
    how: Callable[[Ensemble, Tracks], Floats], ensemble: Callable[[int], Ensemble], data: ByFold
) -> Floats:
    return np.concatenate(
        [how(ensemble(fold), data.own(fold)) for fold in np.unique(data.fold).tolist()]
    )
