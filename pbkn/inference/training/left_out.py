"""What a fitted filter's errors are like on rows that it was not trained on."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.calibration.empirical import Quantiles
from pbkn.data.tracks import Integers, Tracks
from pbkn.data.values import Floats
from pbkn.filters.base import Estimate
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.inference.ensemble.moments import moment_layout, tangent_covariance
from pbkn.inference.ensemble.runs import Ensemble, filtered, forecasts, smoothed
from pbkn.inference.program import losses
from pbkn.inference.training.folds import ByFold
from pbkn.inference.training.survey import redundancy

HORIZONS = (1, 10, 30)  # rows ahead, at which forecasts are checked

FoldEnsemble = Callable[[int], Ensemble]


class LeftOut(NamedTuple):
    """The truth's Mahalanobis distances, over all labelled states."""

    filtering: Quantiles
    smoothing: Quantiles
    ahead: tuple[Quantiles, ...]  # at `HORIZONS`

    def forecast_radius(self, level: float, dimensions: int, rows: float) -> float:
        radii = [each.radius(level, dimensions) for each in (self.filtering, *self.ahead)]
        return float(np.interp(np.log1p(rows), np.log1p([0, *HORIZONS]), radii))

    def to_arrays(self) -> dict[str, Floats]:
        quantiles = [each.packed() for each in (self.filtering, self.smoothing, *self.ahead)]
        return {"quantiles": np.array(quantiles)}


class Errors:
    """Runs each fold's members over the rows that it left out."""

    def __init__(self, method: AugmentedFilter, ensemble: FoldEnsemble, data: ByFold) -> None:
        self.method, self.ensemble, self.data = method, ensemble, data
        self.space, self.labelled = method.system.space, method.scales.labelled
        self.truth = torch.from_numpy(data.tracks.truth[:, : method.m])
        self.filtered = self._run(filtered)

    def summary(self) -> LeftOut:
        filtering = self.distances(self.filtered)
        smoothing = self.distances(self._run(smoothed))
        return LeftOut(filtering, smoothing, tuple(map(self.ahead, HORIZONS)))

    def _run(self, how: Callable[[Ensemble, Tracks], Floats]) -> Estimate:
        found = moment_layout(self.method).unpack(
            np.concatenate(list(_by_fold(how, self.ensemble, self.data)))
        )
        return Estimate(torch.from_numpy(found["estimate"]), tangent_covariance(self.space, found))

    def _parts(self, estimate: Estimate) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of `gaussian_nll`."""
        own = self.labelled
        truth = self.truth.where(estimate.x.isfinite(), torch.nan)
        error, missing = self.space.residual(truth, estimate.x)
        covariance = estimate.covariance[:, own][:, :, own]
        return error[:, own], missing[:, own], covariance, self.method.scales.error[own]

    def distances(self, estimate: Estimate) -> Quantiles:
        error, missing, covariance, unit = self._parts(estimate)
        squares, _ = losses.distance_and_log_det(
            error / unit, ~missing, covariance / unit / unit[:, None]
        )
        known = (~missing.any(-1) & squares.isfinite()).numpy()
        values = squares.sqrt().numpy()[known]
        if not len(values):
            return Quantiles.of(values, 0.0)
        is_far = np.zeros(len(known))
        is_far[known] = (values > np.quantile(values, 0.9)) - 0.1
        return Quantiles.of(values, len(values) / redundancy(is_far, self.data.tracks.offsets))

    def ahead(self, rows: int) -> Quantiles:
        # Forecasts from neighbouring rows say much the same.
        return self.distances(self._run(partial(forecasts, ahead=rows, every=1 + rows // 2)))


def _by_fold(
    how: Callable[[Ensemble, Tracks], Floats], ensemble: FoldEnsemble, data: ByFold
) -> Iterator[Floats]:
    folds: Integers = np.unique(data.fold)
    return (how(ensemble(fold), data.own(fold)) for fold in folds.tolist())
