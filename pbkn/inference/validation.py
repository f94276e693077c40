"""How well a method does on validation data, while it trains."""

from typing import NamedTuple

import numpy as np
import torch

from pbkn.data.tracks import Tracks
from pbkn.inference import losses
from pbkn.inference.ensemble import Ensemble, Moments
from pbkn.statespace.angles import wrap


class Validation(NamedTuple):
    """Means over the labels. Less is better, field by field, so these sort from best to worst."""

    lost: int  # labelled rows without a finite estimate; the means leave them out
    loss: float
    nll: float
    rmse: float


@torch.no_grad()
def validate(ensemble: Ensemble, tracks: Tracks, loss: str) -> Validation:
    method = ensemble.method
    found = Moments.unpack(ensemble.run(tracks), method.m)
    finite = np.isfinite(found.x).all(axis=1)
    used, lost = tracks.labelled & finite, int((tracks.labelled & ~finite).sum())
    if not used.any():
        return Validation(lost, np.inf, np.inf, np.inf)
    error = wrap(torch.from_numpy((tracks.truth - found.x)[used]), method.ss._state_is_angle)
    covariance, _ = method.finished(torch.from_numpy(found.covariance[used]), loss)
    given, count = (
        (error, covariance, method.scales.error, method.beta(1.0)),
        error.isfinite().sum(),
    )
    own, nll = (float(losses.total(name, *given) / count) for name in (loss, "nll"))
    if (covariance.diagonal(dim1=-2, dim2=-1).isnan() & error.isfinite()).any():
        nll = np.nan
    rmse = float(error.square().nanmean().sqrt())
    return Validation(lost, np.inf if np.isnan(own) else own, nll, rmse)
