"""Whole paths from the smoothing distribution, by sampling backwards.

The smoother gives each row's link to the row before it (see `smoother.py`). A path's deviation
from the smoothed mean is then

    δ_last ~ N(0, P̂)        δ = G δ′ + N(0, C)

over x and the hidden states. Each row's δ is stretched from the filter's own P̂ to the covariance
that `smooth` reports, which also holds the noise scale and the members' spread.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.data.tracks import Tracks
from pbkn.filters import kalman
from pbkn.filters.moments import tangent_covariance
from pbkn.stepping.runs import Ensemble, prepared

VALUES_AT_ONCE = 10_000_000


@torch.no_grad()
def paths(ensemble: Ensemble, tracks: Tracks, draws: int) -> Floats:
    """(row, draw, state)."""
    method = ensemble.method
    width, found = method.moment_layout.size + method.link_size, []
    part = tracks.offsets[:-1] * (width + draws * method.m) // VALUES_AT_ONCE
    for own in (np.flatnonzero(part == number) for number in np.unique(part)):
        given = prepared(method, tracks.take(own), ensemble.begin)
        out = np.full((len(given.rows) + 1, width), np.nan)
        ensemble.smooth(given._replace(slots=np.arange(len(given.rows))), out)
        found.append(_drawn(ensemble, out[:-1], given.offsets, draws)[given.slots >= 0])
    return np.concatenate(found)


def _drawn(ensemble: Ensemble, smoothed: Floats, offsets: np.ndarray, draws: int) -> Floats:
    method, space = ensemble.method, ensemble.method.system.space
    packed, links = np.hsplit(smoothed, [method.moment_layout.size])
    moments = method.moment_layout.unpack(packed)
    d = space.dimension
    size = math.isqrt(links.shape[1] // 2)
    G, *triangles = torch.from_numpy(links).split([size**2, *[size * (size + 1) // 2] * 2], dim=-1)
    G, (C, P) = G.unflatten(-1, (size, size)).nan_to_num(0), map(kalman.from_upper, triangles)
    own, reported = _root(P[:, :d, :d]), _root(tangent_covariance(space, moments))
    own = own + torch.diag_embed((kalman.diagonal(own) == 0).double())
    stretch = torch.linalg.solve_triangular(own, reported, upper=False, left=False)

    ends, lengths = (
        torch.from_numpy(each[np.diff(offsets) > 0]) for each in (offsets[1:], np.diff(offsets))
    )
    found, noise = torch.empty(len(G), draws, d, dtype=torch.float64), _root(C)
    delta = torch.randn(len(ends), draws, size, dtype=torch.float64) @ _root(P[ends - 1]).mT
    for back in range(1, int(lengths.max()) + 1 if len(lengths) else 0):
        ends, delta, lengths = (each[lengths >= back] for each in (ends, delta, lengths))
        found[ends - back] = delta[..., :d] @ stretch[ends - back].mT
        delta = delta @ G[ends - back].mT + torch.randn_like(delta) @ noise[ends - back].mT
    return space.add(torch.from_numpy(moments["estimate"])[:, None], found).numpy()


def _root(covariance: Tensor) -> Tensor:
    """The Cholesky factor, also of a covariance that is singular."""
    spread = kalman.diagonal(covariance).clamp(min=0).sqrt().nan_to_num(0)
    correlation = (covariance / kalman.outer(spread)).nan_to_num(0, 0, 0).clamp(-1, 1).tril(-1)
    correlation = correlation + correlation.mT + (1 + 1e-10) * kalman.identity(correlation)
    root, failed = torch.linalg.cholesky_ex(correlation)
    if failed.any():
        values, vectors = torch.linalg.eigh(correlation[failed > 0])
        repaired = kalman.squared(vectors * values.clamp(min=1e-10).sqrt()[..., None, :])
        root[failed > 0] = torch.linalg.cholesky(repaired)
    return spread[..., None] * root
