"""What the run of `ekf_tuned` over the training data shows about that data."""

import numpy as np
import torch

from pbkn.data.tracks import Tracks
from pbkn.filters import kalman
from pbkn.filters.moments import tangent_covariance
from pbkn.filters.trainable import Residuals
from pbkn.inference.training.validation import BLOCK
from pbkn.stepping.runs import Ensemble, filtered


def redundancy(values: np.ndarray, offsets: np.ndarray) -> float:
    """How many rows of zero-mean values say what one independent row would."""
    blocks = np.union1d(offsets[offsets < len(values)], np.arange(0, len(values), BLOCK))
    in_blocks = np.square(np.add.reduceat(values, blocks)).sum()
    return max(float(in_blocks / max(np.square(values).sum(), 1e-300)), 1.0)


@np.errstate(all="ignore")
def survey(ensemble: Ensemble, tracks: Tracks, labels: int) -> Residuals:
    """`tracks` is a sample of training data that has `labels` labels, or observations, in all."""
    method, space = ensemble.method, ensemble.method.system.space
    found = method.moment_layout.unpack(filtered(ensemble, tracks))
    y = tracks.rows[:, : method.n]
    nis = found["nis"] / (~method.system.channels.missing(torch.from_numpy(y))).sum(-1).numpy()
    nis = nis[np.isfinite(nis)]
    typical = nis.clip(max=np.quantile(nis, 0.99)).mean() if nis.any() else 1.0

    covariances = tangent_covariance(space, found)
    truth, x = torch.from_numpy(tracks.truth[:, : method.m]), torch.from_numpy(found["estimate"])
    z = (space.residual(truth, x)[0] * kalman.diagonal(covariances).rsqrt()).numpy()
    if not method.scales.structure.has_truth:
        z = (y - found["predicted_observation"]) / np.sqrt(found["innovation_variance"])
    independent = labels / redundancy(np.nan_to_num(z.clip(-3, 3)), tracks.offsets)

    covariances = covariances[covariances.isfinite().all(-1).all(-1)]
    order = (kalman.diagonal(covariances) @ method.scales.error**-2).argsort()
    usual = covariances[order[len(order) // 4 : len(order) - len(order) // 4]].mean(0)
    variances = torch.from_numpy(found["innovation_variance"]).where(
        torch.from_numpy(y).isfinite(), torch.nan
    )
    innovation = method.system.channels.tangent(variances.nanmedian(0).values).sqrt()
    return Residuals(float(typical), independent, usual, innovation)
