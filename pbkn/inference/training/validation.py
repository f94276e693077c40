"""How well a published method does on left-out labels, while it trains."""

import numpy as np
import torch

from pbkn.common.packing import Floats, Integers
from pbkn.data.tracks import Tracks
from pbkn.filters.base import Method
from pbkn.inference.constants.objective import LOST, Score
from pbkn.inference.program import losses
from pbkn.stepping.draws import draw_members
from pbkn.stepping.eager import STEPS_AT_ONCE, in_pieces
from pbkn.stepping.method import Member
from pbkn.stepping.runs import prepared
from pbkn.stepping.scan import Scan


class Validator:
    """`scan` reads out `losses.terms`."""

    def __init__(self, method: Method, scan: Scan, loss: str, tracks: Tracks, seed: int) -> None:
        self.method, self.scan, self.loss, self.seed = method, scan, loss, seed
        self.tracks = tracks
        missing = method.system.space.missing(torch.from_numpy(self.tracks.truth))
        self.counts = (~missing & method.scales.labelled).sum(-1).numpy()

    @torch.no_grad()
    def _terms(self) -> dict[str, Floats]:
        method, given = self.method, prepared(self.method, self.tracks)
        truth = np.where(given.slots[:, None] >= 0, self.tracks.truth[given.slots], np.nan)
        given = given._replace(rows=np.hstack([given.rows, truth]))

        def member(_: Integers, step: int) -> Member:
            sites = draw_members(method, 1, self.seed, step // STEPS_AT_ONCE, STEPS_AT_ONCE)
            return method.member({site: value[:, None] for site, value in sites.items()})

        out = np.empty((len(given.rows), losses.TERMS.size))
        width = given.rows.shape[1] + method.m**2
        for index, real, found in in_pieces(self.scan, given, member, 1, width):
            out[index[real]] = found[0].numpy()[real]
        return losses.TERMS.unpack(out[given.slots >= 0])

    @np.errstate(all="ignore")
    def __call__(self) -> Score:
        method, found, beta = self.method, self._terms(), getattr(self.method, "beta", float)(1.0)
        own = found["labels"] + beta * found["mismatch"]
        lost = (self.counts > 0) & ((found["lost"] > 0) | ~np.isfinite(own))
        is_scored = (self.counts > 0) & ~lost
        count = self.counts[is_scored].sum()
        loss = (own[is_scored].sum() + LOST * self.counts[lost].sum()) / self.counts.sum()
        is_untrained = method.finished(torch.eye(method.m).double(), self.loss)[0].isnan().any()
        has_nll = not is_untrained and not found["no_variance"][is_scored].any()
        nll, square = (float(found[name][is_scored].sum() / count) for name in ("nll", "squares"))
        return Score(
            int(lost.sum()),
            float(loss) if count else np.inf,
            nll if has_nll else np.nan,
            square**0.5,
        )
