"""The backward pass of the Rauch-Tung-Striebel smoother, in Bierman's form, which inverts no P.

With C = I − K H, and λ, Λ what the later rows say of this row's posterior:

    x̂ = x + P λ                     P̂ = P − P Λ P
    λ ← Fᵀ (Hᵀ S⁻¹ e + Cᵀ λ)         Λ ← Fᵀ (Hᵀ S⁻¹ H + Cᵀ Λ C) F
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pbkn.legacy.format2.start import Starting
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.base import KalmanMethod
from pbkn.stepping.method import Estimate, Member


class Linearisation(NamedTuple):
    """What the smoother needs of a Kalman step. P may go on past the model's own states."""

    x: Tensor
    P: Tensor
    F: Tensor
    H: Tensor
    K: Tensor
    HtSinv: Tensor  # Hᵀ S⁻¹
    innovation: Tensor
    # (x, P, note, straightness) to the x and P that the user gets, and a new note. A note is
    # `note_size` values that go backwards, from each row to the one before; zeros at the end.
    report: Callable[[Tensor, Tensor, Tensor, float], tuple[Tensor, Tensor, Tensor]]
    note_size: int = 0


class Smoothing(Starting, KalmanMethod):
    # The share of the smoother's change that is taken; the inflation of a variance that it has cut
    # to nearly nothing; and in an outage, the share of the way to the line between its ends.
    blend = 1.0, 1.0, 0.0

    def nothing_later(self, estimate: Estimate) -> Tensor:
        """λ, Λ's upper triangle, and the note."""
        kept: Any = estimate.linearisation
        size = kept.P.shape[-1]
        return kept.P.new_zeros(*kept.P.shape[:-2], size * (size + 3) // 2 + kept.note_size)

    def step_back(
        self, member: Member, estimate: Estimate, later: Tensor
    ) -> tuple[Estimate, Tensor]:
        kept: Any = estimate.linearisation
        x, P, F, H, K, HtSinv, innovation, report, note_size = kept
        space, size = self.system.space, P.shape[-1]
        vector, matrix, note = later.split([size, size * (size + 1) // 2, note_size], dim=-1)
        matrix, own = kalman.from_upper(matrix), P[..., : space.dimension, :]
        x = space.add(x, kalman.times(own, vector))
        P = own[..., : space.dimension] - kalman.sandwich(own, matrix)
        x, P, note = report(x, P, note, self.blend[2])

        vector = vector - kalman.times(H.mT, kalman.times(K.mT, vector))
        vector = kalman.times(F.mT, vector + kalman.times(HtSinv, innovation))
        half = matrix - H.mT @ (K.mT @ matrix)
        matrix = kalman.sandwich(F.mT, half + (HtSinv - half @ K) @ H)
        return self._blended(estimate, x, P), torch.cat([vector, kalman.upper(matrix), note], -1)

    def _blended(self, filtered: Estimate, x: Tensor, P: Tensor) -> Estimate:
        (share, inflation, _), space = self.blend, self.system.space
        before = kalman.diagonal(filtered.covariance)
        gained = torch.where(before > 0, 1 - kalman.diagonal(P) / before, 0.0).clamp(0, 1)
        P = P * kalman.outer((1 + (inflation - 1) * gained).sqrt())
        # Taking a share s of the optimal change forgoes (1 − s)² of the variance that it removes.
        P = P + (1 - share) ** 2 * (filtered.covariance - P)
        x = space.add(filtered.x, share * space.difference(x, filtered.x), near=filtered.x)
        return filtered._replace(x=x, covariance=P)
