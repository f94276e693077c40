"""The backward pass of the Rauch-Tung-Striebel smoother, as a sum of covariances.

With x and P those before a step, and x̂′ and P̂′ the smoothed ones after it:

    G = P Fᵀ (F P Fᵀ + Q)⁻¹        x̂ = x + G (x̂′ − x⁻)
    P̂ = (I − G F) P (I − G F)ᵀ + G (Q + P̂′) Gᵀ

Nothing is subtracted, so P̂ stays positive semi-definite whatever the rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.base import KalmanMethod
from pbkn.stepping.method import Estimate, Member

JITTER = 1e-13  # of each variance, so that a singular prior has a Cholesky factor


class Transition(NamedTuple):
    """What the smoother needs of a Kalman step. P may go on past the model's own states."""

    before: Tensor  # P
    F: Tensor
    Q: Tensor
    predicted: Tensor  # x⁻
    x: Tensor
    hidden_change: Tensor  # what the update did to the further states
    P: Tensor
    report: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # to the x and P that users get


class Smoothing(KalmanMethod):
    def nothing_later(self, estimate: Estimate) -> Tensor:
        """Whether there is a later row; x̂ − x; and P̂'s upper triangle."""
        P = estimate.linearisation.P
        return P.new_zeros(*P.shape[:-2], 1 + P.shape[-1] * (P.shape[-1] + 3) // 2)

    def step_back(
        self, member: Member, estimate: Estimate, later: Tensor
    ) -> tuple[Estimate, Tensor]:
        before, F, Q, predicted, x, hidden_change, P, report = estimate.linearisation
        space, size, d = self.system.space, P.shape[-1], self.system.space.dimension
        is_known, change, smoothed = later.split([1, size, size * (size + 1) // 2], dim=-1)
        x = space.add(x, change[..., :d], near=x)
        P = torch.where(is_known[..., None] > 0, kalman.from_upper(smoothed), P)
        reported = report(x, P[..., :d, :d])

        prior = kalman.sandwich(F, before) + Q
        variances = kalman.diagonal(prior)
        prior = prior + torch.diag_embed(torch.where(variances > 0, JITTER * variances, 1.0))
        G = kalman.solve(kalman.cholesky(prior), F @ before).mT
        change = torch.cat([space.difference(x, predicted), change[..., d:] + hidden_change], -1)
        P = kalman.sandwich(kalman.identity(F) - G @ F, before) + kalman.sandwich(G, Q + P)
        earlier = [torch.ones_like(is_known), kalman.times(G, change), kalman.upper(P)]
        return estimate._replace(x=reported[0], covariance=reported[1]), torch.cat(earlier, dim=-1)
