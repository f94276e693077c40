"""How far possible observations lie from what the ensemble expects. Both backends run this."""

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.moments import Mixture
from pbkn.stepping.method import Estimate, Stepping, Total


def expectation(
    method: Stepping, estimate: Estimate, role: Tensor, total: Total
) -> tuple[Tensor, Tensor]:
    """The next observation's mean, and its covariance in units of the noise."""
    assert estimate.y is not None and estimate.S is not None
    channels, unit = method.system.channels, method.scales.noise
    # The estimate after the row would cost the whole update, so y shows who is lost.
    mixture = Mixture.of(estimate.y, estimate.prior_weight, role, total)
    y, deviations = mixture.centred(channels, estimate.y)
    return y, mixture.mean_matrix(estimate.S + kalman.outer(deviations)) / kalman.outer(unit)


def squared_distances(method: Stepping, candidates: Tensor, y: Tensor, S: Tensor) -> Tensor:
    """From the `expectation`, over the channels that a candidate has. NaN if it has none."""
    error, missing = method.system.channels.residual(candidates, y)
    distance, _ = kalman.distance_and_log_det(error / method.scales.noise, ~missing, S)
    return torch.where(missing.all(-1), torch.nan, distance)
