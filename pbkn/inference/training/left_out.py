"""What a fitted filter's errors are like on rows that it was not trained on."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.calibration.empirical import Quantiles
from pbkn.common.packing import Floats
from pbkn.data.tracks import Tracks
from pbkn.filters import kalman
from pbkn.filters.moments import tangent_covariance
from pbkn.inference.constants.admission import CHANCE
from pbkn.inference.training.folds import ByFold
from pbkn.stepping.method import Stepping
from pbkn.stepping.runs import Ensemble, filtered, forecasts_between, smoothed

HORIZONS = (1, 10, 30)  # rows ahead, at which forecasts are checked
PERIOD = 37  # rows, in which there is one forecast for each of them
BLOCK = 200  # rows; errors further apart count as independent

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
        self, method: Stepping, ensemble: FoldEnsemble, data: ByFold, recordings: int
    ) -> None:
        self.method, self.ensemble, self.data, self.recordings = method, ensemble, data, recordings
        self.space, self.labelled = method.system.space, method.scales.labelled
        self.truth = torch.from_numpy(data.tracks.truth[:, : method.m])
        self._run = cache(self._moments)

    def hindsight(self) -> Tensor:
        """Each state's share of the smoother's change: all, unless that clearly does harm.

        A share is not lowered merely for a gain, since longer outages may need the whole.
        """
        before, after = (self._run(how)[0] for how in (filtered, smoothed))
        error, missing = self.space.residual(self.truth.where(before.isfinite(), torch.nan), before)
        change = self.space.difference(after, before).where(~missing, 0.0).nan_to_num(0)
        harm = torch.stack([own.sum(0) for own in (change * (change - 2 * error)).split(BLOCK)])
        best = ((error * change).sum(0) / change.square().sum(0)).clamp(min=0)
        return torch.where(harm.sum(0) > CHANCE * (harm - harm.mean(0)).norm(dim=0), best, 1.0)

    def summary(self, optimism: float) -> LeftOut:
        """The constants have seen these rows, which shrank their squares by the `optimism`."""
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
        # Forecasts from neighbouring rows say much the same, so one pass serves all horizons.
        ahead = self._distances(*self._run(_forecasts))
        place = np.concatenate(
            [np.arange(len(self.data.own(f).rows)) for f in np.unique(self.data.fold)]
        )
        others = [self._distances(*self._run(smoothed))]
        others += [
            np.where(place % PERIOD == i + rows, ahead, np.nan) for i, rows in enumerate(HORIZONS)
        ]
        filtering, smoothing, *later = (
            self._quantiles(narrowing * optimism**0.5 * each) for each in (alone, *others)
        )
        return LeftOut(filtering, smoothing, tuple(later), self.recordings)

    def _moments(self, how: Callable[[Ensemble, Tracks], Floats]) -> tuple[Tensor, Tensor]:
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
        independent = known.sum() / _redundancy(is_far, tracks.offsets)
        fold = self.data.fold[tracks.track_of_row]
        return Quantiles.of(distances[known], fold[known], independent, self.recordings)


def _forecasts(ensemble: Ensemble, tracks: Tracks) -> Floats:
    origins = np.arange(0, len(tracks.rows) - PERIOD, PERIOD)[:, None] + np.arange(len(HORIZONS))
    return forecasts_between(ensemble, tracks, origins.ravel(), (origins + HORIZONS).ravel())


def by_fold(
    how: Callable[[Ensemble, Tracks], Floats], ensemble: Callable[[int], Ensemble], data: ByFold
) -> Floats:
    return np.concatenate(
        [how(ensemble(fold), data.own(fold)) for fold in np.unique(data.fold).tolist()]
    )


def _redundancy(values: np.ndarray, offsets: np.ndarray) -> float:
    """How many rows of zero-mean values say what one independent row would."""
    blocks = np.union1d(offsets[offsets < len(values)], np.arange(0, len(values), BLOCK))
    in_blocks = np.square(np.add.reduceat(values, blocks)).sum()
    return max(float(in_blocks / max(np.square(values).sum(), 1e-300)), 1.0)
