"""The backward pass of the Rauch-Tung-Striebel smoother, as a sum of covariances.

With x and P those before a step, and x̂′ and P̂′ the smoothed ones after it:

    G = P Fᵀ (F P Fᵀ + Q)⁻¹        x̂ = x + G (x̂′ − x⁻)
    C = (I − G F) P (I − G F)ᵀ + G Q Gᵀ        P̂ = C + G P̂′ Gᵀ

Nothing is subtracted, so P̂ stays positive semi-definite whatever the rounding.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import hypotheses, kalman, moments
from pbkn.filters.base import Method
from pbkn.stepping.method import Estimate, Member, Total

JITTER = 1e-13  # of each variance, so that a singular prior has a Cholesky factor


class Transition(NamedTuple):
    """What the smoother and the hypotheses need of a step. P goes on over any hidden states."""

    before: Tensor  # P
    F: Tensor
    Q: Tensor
    predicted: Tensor  # x⁻
    predicted_hidden: Tensor
    state: Any  # after the row
    present: Tensor  # the row's channels
    report: Callable[[Any, Tensor, Tensor], tuple[Tensor, Tensor]]  # from a state, an x and a P
    evidence: Tensor | None = None  # the NIS by which hypotheses are weighed, if not the reported
    regrouped: hypotheses.Regrouped | None = None


class KalmanMethod(Method):
    """Its state has the fields x, hidden, P (the upper triangle) and hypothesis."""

    is_kalman = True

    @cached_property
    def hypotheses(self) -> hypotheses.Hypotheses:
        return hypotheses.Hypotheses(self.ss, self.scales)

    @property
    def hypothesis_count(self) -> int:  # type: ignore[override]
        return hypotheses.MOST if self.hypotheses.angles else 1

    def begin(self, origin: Tensor, first_row: Tensor) -> Tensor:
        state = self.start(origin, Row.unpack(self.ss, first_row).starts_here)
        return self.state_layout.pack(state._asdict(), origin.shape[:-1])

    def estimated(self, moved: Transition, nis: Tensor, y: Tensor, S: Tensor) -> Estimate:
        """What a step gives, beside its state."""
        state, d = moved.state, self.system.space.dimension
        x, covariance = moved.report(state, state.x, kalman.from_upper(state.P)[..., :d, :d])
        weight = state.hypothesis[..., :1] if self.hypotheses.angles else 1.0
        return Estimate(x, covariance, nis, y, S, moved, None, weight, weight)

    def regrouped(
        self, state: Tensor, estimate: Estimate, role: Tensor, total: Total
    ) -> tuple[Tensor, Estimate]:
        if not self.hypotheses.angles:
            return state, estimate
        moved, nis, y, S = estimate.linearisation, estimate.nis, estimate.y, estimate.S
        assert nis is not None and y is not None and S is not None
        evidence = nis if moved.evidence is None else moved.evidence
        likelihood = self.hypotheses.log_likelihood(evidence, S, moved.present)
        own = type(moved.state)(**self.state_layout.unpack(state))
        is_read = (moved.present > 0).any(-1, keepdim=True)
        met = self.hypotheses.regrouped(own, likelihood, is_read, role, total)
        new = self.estimated(moved._replace(state=met.state, regrouped=met), nis, y, S)
        new = new._replace(fault=estimate.fault, prior_weight=estimate.prior_weight)
        return self.state_layout.pack(met.state._asdict(), state.shape[:-1]), new

    def pooled(self, estimate: Estimate, role: Tensor, total: Total) -> Tensor:
        return moments.moments(self, estimate, role, total, self.hypotheses.angles)

    @property
    def link_size(self) -> int:  # type: ignore[override]
        size = self.system.space.dimension + self.state_layout.shapes["hidden"][0]
        return size * (2 * size + 1)

    def link(self, estimate: Estimate, role: Tensor, total: Total) -> Tensor:
        assert estimate.features is not None
        return moments.Mixture.of(estimate.x, estimate.weight, role, total).mean(estimate.features)

    def nothing_later(self, estimate: Estimate) -> Tensor:
        """Whether there is a later row; the member's weight; x̂ − x; and P̂'s upper triangle."""
        F = estimate.linearisation.F
        return F.new_zeros(*F.shape[:-2], 2 + F.shape[-1] * (F.shape[-1] + 3) // 2)

    def in_hindsight(self, state: Any, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        """What the report is made from, given the smoothed x and P."""
        return x, P

    def step_back(
        self, member: Member, estimate: Estimate, later: Tensor
    ) -> tuple[Estimate, Tensor]:
        before, F, Q, predicted, hidden, state, _, report, _, met = estimate.linearisation
        space, size, d = self.system.space, F.shape[-1], self.system.space.dimension
        is_known, weight, change, P = later.split([1, 1, size, size * (size + 1) // 2], dim=-1)
        x = space.add(state.x, change[..., :d], near=state.x)
        P = kalman.from_upper(torch.where(is_known > 0, P, state.P))
        shown, covariance = report(state, *self.in_hindsight(state, x, P[..., :d, :d]))
        estimate = estimate._replace(x=shown, covariance=covariance)
        if met is not None:  # a hypothesis counts for what it was worth in the end
            weight = torch.where(is_known > 0, weight, estimate.weight)
            weight = torch.where(met.has_merged, met.weight, weight)
            estimate = estimate._replace(weight=weight)

        for i, (low, high) in space.bounds.items():  # a state at its bound has forgotten its past
            is_held = ~((predicted[..., i] > low) & (predicted[..., i] < high))
            F = F * ~(is_held[..., None] & (torch.arange(size) == space.kept.index(i)))[..., None]
        prior = kalman.sandwich(F, before) + Q
        variances = kalman.diagonal(prior)
        prior = prior + torch.diag_embed(torch.where(variances > 0, JITTER * variances, 1.0))
        G = kalman.solve(kalman.cholesky(prior), F @ before).mT
        parts = [space.difference(x, predicted), change[..., d:] + state.hidden - hidden]
        C = kalman.sandwich(kalman.identity(F) - G @ F, before) + kalman.sandwich(G, Q)
        earlier = [
            kalman.times(G, torch.cat(parts, dim=-1)),
            kalman.upper(C + kalman.sandwich(G, P)),
        ]
        link = torch.cat([G.flatten(-2), kalman.upper(C), kalman.upper(P)], dim=-1)
        return estimate._replace(features=link), torch.cat(
            [torch.ones_like(is_known), weight, *earlier], dim=-1
        )
