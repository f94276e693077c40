"""A filter as a Pyro program, and draws from it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import xarray as xr
from pyro.infer import Predictive

from pbkn.api import results
from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data.tracks import ANGLES_FOUND
from pbkn.filters.paths import paths
from pbkn.inference.program.model import Batch, PredictiveProgram
from pbkn.stepping.draws import draw_members, isolated
from pbkn.stepping.runs import Ensemble, smoothed
from pbkn.storage.fitted import Fitted, Standalone

_VALUES_AT_ONCE = 2_000_000  # of the sites, in one call of `Predictive`


def batch_of(
    fitted: Fitted | Standalone, ensemble: Callable[[], Ensemble], data: xr.Dataset
) -> Batch:
    """A member on its own cannot search for an unknown angle, so it starts at the smoothed one."""
    method = fitted.method
    data, tracks = results.tracks_of(fitted, data)
    if method.hypothesis_count > 1 and len(tracks.rows):
        first = np.minimum(tracks.offsets[:-1], len(tracks.rows) - 1)
        x = method.moment_layout.part(smoothed(ensemble(), tracks), "estimate")[first]
        is_angle = method.system.space.spread_out(method.system.space.is_circular).numpy()
        is_unknown = (tracks.rows[first, method.n + 1] > 0) & np.isfinite(x).all(axis=1)
        tracks.rows[first[is_unknown], method.n + 1] = ANGLES_FOUND
        start = np.where(is_unknown[:, None] & is_angle, x, tracks.initial_state)
        tracks = replace(tracks, initial_state=start)
    return Batch.of(method, tracks, data.sizes["step"])


def checked_batch(batch: object) -> Batch:
    if not isinstance(batch, Batch):
        raise PbknError(f"Pass filt.batch(data) to the model, not a {type(batch).__name__}.")
    return batch


def sampled(
    fitted: Fitted | Standalone,
    program: PredictiveProgram,
    batch: Batch,
    data: xr.Dataset,
    draws: int,
    seed: int,
) -> dict[str, Floats]:
    """Without truth, also what each member expected of the observations."""
    method, m, n = fitted.method, fitted.method.m, fitted.method.n
    shapes = {"member_estimate": (m,), "member_covariance": (m, m), "state_draw": (m,)}
    has_truth = "truth" in data and bool(data["truth"].notnull().any())
    if method.link_size and not has_truth:
        shapes |= {"member_observation": (n,), "member_observation_variance": (n,)}
    values = batch.source.numel() * sum(map(math.prod, shapes.values()))
    limits.check_memory("The ensemble", draws * values, "Take fewer draws or trajectories.")
    sites = {name: np.empty((draws, *batch.source.shape, *own)) for name, own in shapes.items()}
    by_step = bool(method.site_shape(1))
    networks = {} if by_step else draw_members(method, draws, seed)  # those of `predict`
    # With sites by step, one draw is a whole ensemble with its masks.
    at_once = max(1, _VALUES_AT_ONCE // (values * (100 if by_step else 1)))
    with isolated(seed, 1), torch.no_grad():
        for first in range(0, draws, at_once):
            part = slice(first, min(first + at_once, draws))
            found = Predictive(
                partial(program.model, with_observations="member_observation" in shapes),
                {site: value[part] for site, value in networks.items()} or None,
                program.guide if by_step else None,
                num_samples=part.stop - first,
                return_sites=list(shapes),
                parallel=True,
            )(batch)
            for name in shapes:
                sites[name][part] = found[name].numpy()
    return sites


def sampled_paths(
    fitted: Fitted | Standalone, ensemble: Ensemble, data: xr.Dataset, draws: int, seed: int
) -> Floats:
    """(draw, trajectory, step, state)."""
    if not fitted.method.link_size:
        raise PbknError(
            "Paths need the smoother of bkn, ekf_robust, ekf_tuned or ekf, as this release fits "
            "them. Fit one of those, or leave out paths."
        )
    data, tracks = results.tracks_of(fitted, data)
    values = draws * data["time"].size * fitted.method.m
    limits.check_memory("The paths", 3 * values, "Take fewer draws or trajectories.")
    with isolated(seed, 2):
        return np.moveaxis(tracks.padded(paths(ensemble, tracks, draws), data.sizes["step"]), 2, 0)
