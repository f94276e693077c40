"""How well a method does on validation data, while it trains."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.data.tracks import Tracks
from pbkn.inference import losses
from pbkn.inference.ensemble import Ensemble, Moments
from pbkn.statespace.angles import wrap

WILD = 10.0  # squared standard deviations for each state


class Validation(NamedTuple):
    """Means over the labels."""

    lost: int  # labelled rows without a finite estimate; the means leave them out
    loss: float  # by which the best weights are chosen
    nll: float  # NaN if some labelled state has no variance
    rmse: float


def _tempered_nll(error: Tensor, covariance: Tensor, unit: Tensor) -> Tensor:
    """The NLL, with distances past `WILD` counted by their logarithm.

    Otherwise a few wild rows would decide which weights are kept.
    """
    whole, at_centre = (losses.gaussian_nll(e, covariance, unit) for e in (error, 0 * error))
    limit = 0.5 * WILD * error.isfinite().sum(-1)
    excess = (whole - at_centre) / limit
    return torch.where(excess > 1, at_centre + limit * (1 + excess.log()), whole).sum()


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
    given, labels = (error, covariance, method.scales.error), int(error.isfinite().sum())
    own = _tempered_nll(*given) if loss == "nll" else losses.total(loss, *given, method.beta(1.0))
    unknown = (covariance.diagonal(dim1=-2, dim2=-1).isnan() & error.isfinite()).any()
    return Validation(
        lost,
        np.inf if own.isnan() else float(own) / labels,
        np.nan if unknown else float(losses.gaussian_nll(*given).sum()) / labels,
        float(error.square().nanmean().sqrt()),
    )
