"""The backward pass of the Rauch-Tung-Striebel smoother, in Bierman's form, which inverts no P.

With C = I − K H, and λ, Λ what the later rows say of this row's posterior:

    x̂ = x + P λ                     P̂ = P − P Λ P
    λ ← Fᵀ (Hᵀ S⁻¹ e + Cᵀ λ)         Λ ← Fᵀ (Hᵀ S⁻¹ H + Cᵀ Λ C) F
"""

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.base import Estimate, KalmanMethod, Member


class Smoothing(KalmanMethod):
    def nothing_later(self, estimate: Estimate) -> Tensor:
        """λ, Λ's upper triangle, and the note."""
        kept = estimate.linearisation
        assert kept is not None
        size = kept.P.shape[-1]
        return kept.P.new_zeros(*kept.P.shape[:-2], size * (size + 3) // 2 + kept.note_size)

    def step_back(
        self, member: Member, estimate: Estimate, later: Tensor
    ) -> tuple[Estimate, Tensor]:
        assert estimate.linearisation is not None
        x, P, F, H, K, HtSinv, innovation, report, note_size = estimate.linearisation
        space, size, d = self.system.space, P.shape[-1], self.system.space.dimension
        vector, matrix, note = later.split([size, size * (size + 1) // 2, note_size], dim=-1)
        matrix, own = kalman.from_upper(matrix), P[..., :d, :]
        x = space.add(x, kalman.times(own, vector))
        x, P, note = report(x, own[..., :d] - kalman.sandwich(own, matrix), note, 0.0)
        found = estimate._replace(x=space.normalised(x, near=estimate.x), covariance=P)

        vector = vector - kalman.times(H.mT, kalman.times(K.mT, vector))
        vector = kalman.times(F.mT, vector + kalman.times(HtSinv, innovation))
        half = matrix - H.mT @ (K.mT @ matrix)
        matrix = kalman.sandwich(F.mT, half + (HtSinv - half @ K) @ H)
        return found, torch.cat([vector, kalman.upper(matrix), note], dim=-1)
