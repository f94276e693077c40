"""The backward pass of the Rauch-Tung-Striebel smoother, in Bierman's form, which inverts no P.

With C = I − K H, and λ, Λ what the later rows say of this row's posterior:

    x̂ = x + P λ                     P̂ = P − P Λ P
    λ ← Fᵀ (Hᵀ S⁻¹ e + Cᵀ λ)         Λ ← Fᵀ (Hᵀ S⁻¹ H + Cᵀ Λ C) F
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.base import Estimate
from pbkn.statespace.geometry import Geometry


class Blend(NamedTuple):
    """How far the plain smoother can be trusted: a filter's Q and R need not describe the world."""

    share: float = 1.0  # of its change to the estimate
    inflation: float = 1.0  # of a variance that it has cut to nearly nothing
    straightness: float = 0.0  # in an outage, the share of the way to the line between its ends


def blended(space: Geometry, filtered: Estimate, x: Tensor, P: Tensor, blend: Tensor) -> Estimate:
    """From the plain smoother's x and P. Where it changes nothing, neither does the blend."""
    share, inflation, _ = blend.unbind(-1)
    before = kalman.diagonal(filtered.covariance)
    gained = torch.where(before > 0, 1 - kalman.diagonal(P) / before, 0.0).clamp(0, 1)
    P = P * kalman.outer((1 + (inflation - 1) * gained).sqrt())
    # Taking a share s of the optimal change forgoes (1 − s)² of the variance that it removes.
    P = P + (1 - share) ** 2 * (filtered.covariance - P)
    x = space.add(filtered.x, share * space.difference(x, filtered.x), near=filtered.x)
    return filtered._replace(x=x, covariance=P)


class Later(NamedTuple):
    vector: Tensor  # λ
    matrix: Tensor  # Λ's upper triangle
    note: Tensor  # see `Linearisation.report`


def nothing_later(estimate: Estimate) -> Later:
    """At a track's last row."""
    assert estimate.linearisation is not None
    P, size = estimate.linearisation.P, estimate.linearisation.note_size
    return Later(
        torch.zeros_like(P[..., 0]),
        torch.zeros_like(kalman.upper(P)),
        P.new_zeros(*P.shape[:-2], size),
    )


def step_back(
    space: Geometry, estimate: Estimate, later: Later, blend: Tensor
) -> tuple[Estimate, Later]:
    """The smoothed estimate of a row, and `later` for the row before it."""
    assert estimate.linearisation is not None
    x, P, F, H, K, HtSinv, innovation, report, _ = estimate.linearisation
    vector, matrix, d = later.vector, kalman.from_upper(later.matrix), space.dimension
    own = P[..., :d, :]
    x, P = space.add(x, kalman.times(own, vector)), own[..., :d] - kalman.sandwich(own, matrix)
    x, P, note = report(x, P, later.note, blend[..., 2])
    found = blended(space, estimate, x, P, blend)

    vector = vector - kalman.times(H.mT, kalman.times(K.mT, vector))
    vector = kalman.times(F.mT, vector + kalman.times(HtSinv, innovation))
    half = matrix - H.mT @ (K.mT @ matrix)
    matrix = kalman.sandwich(F.mT, half + (HtSinv - half @ K) @ H)
    return found, Later(vector, kalman.upper(matrix), note)
