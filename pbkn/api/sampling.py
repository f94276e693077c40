"""A filter as a Pyro program, and draws from it."""

import numpy as np
import torch
import xarray as xr
from pyro.infer import Predictive

from pbkn.api import results
from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.inference.program.model import Batch, PredictiveProgram
from pbkn.stepping.draws import draw_members, isolated
from pbkn.storage.fitted import Fitted, Standalone

_SITES = ("member_estimate", "member_covariance", "state_draw")
_VALUES_AT_ONCE = 2_000_000  # of those sites, in one call of `Predictive`


def batch_of(fitted: Fitted | Standalone, data: xr.Dataset) -> Batch:
    data, tracks = results.tracks_of(fitted, data)
    return Batch.of(fitted.method, tracks, data.sizes["step"])


def checked_batch(batch: object) -> Batch:
    if not isinstance(batch, Batch):
        raise PbknError(f"Pass filt.batch(data) to the model, not a {type(batch).__name__}.")
    return batch


def sampled(
    fitted: Fitted | Standalone, program: PredictiveProgram, data: xr.Dataset, draws: int, seed: int
) -> xr.Dataset:
    method, (data, tracks) = fitted.method, results.tracks_of(fitted, data)
    batch, m = Batch.of(method, tracks, data.sizes["step"]), method.m
    shapes = dict(zip(_SITES, ((m,), (m, m), (m,)), strict=True))
    values = data["time"].size * m * (m + 2)
    limits.check_memory("The ensemble", draws * values, "Take fewer draws or trajectories.")
    sites = {name: np.empty((draws, *data["time"].shape, *shapes[name])) for name in _SITES}
    by_step = bool(method.site_shape(1))
    networks = {} if by_step else draw_members(method, draws, seed)  # those of `predict`
    # With sites by step, one draw is a whole ensemble with its masks.
    at_once = max(1, _VALUES_AT_ONCE // (values * (100 if by_step else 1)))
    with isolated(seed, 1), torch.no_grad():
        for first in range(0, draws, at_once):
            part = slice(first, min(first + at_once, draws))
            found = Predictive(
                program.model,
                {site: value[part] for site, value in networks.items()} or None,
                program.guide if by_step else None,
                num_samples=part.stop - first,
                return_sites=_SITES,
                parallel=True,
            )(batch)
            for name in _SITES:
                sites[name][part] = found[name].numpy()
    return results.ensemble(fitted, data, sites)
