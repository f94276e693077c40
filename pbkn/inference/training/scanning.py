"""An ensemble on a training loop, for a method whose weights still change."""

import torch

from pbkn.data.values import Floats
from pbkn.stepping.eager import EagerEnsemble, in_pieces
from pbkn.stepping.method import Estimate, Stepping
from pbkn.stepping.runs import Prepared
from pbkn.stepping.scan import Scan, estimate_layout


class ScanEnsemble(EagerEnsemble):
    """`scan` must read out the `estimates`. It only filters."""

    def __init__(
        self,
        method: Stepping,
        scan: Scan,
        members: int,
        seed: int,
        fold: torch.Tensor | None = None,
    ) -> None:
        super().__init__(method, members, seed, fold)
        self.scan = scan

    @torch.no_grad()
    def filter(self, given: Prepared, out: Floats) -> None:
        pieces = in_pieces(self.scan, given, lambda *_: self.member(), self.members, out.shape[1])
        for index, real, found in pieces:
            parts = estimate_layout(self.method).unpack(found)
            S = torch.diag_embed(parts.pop("y_variance"))
            moments = self.method.pooled(
                Estimate(**parts, S=S), self.role[:, None], lambda each: each.sum(0, True)
            )
            out[given.slots[index[real]]] = moments[0].numpy()[real]
