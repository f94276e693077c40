"""Scores `bkn` on rows that neither its constants nor its networks have seen."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pbkn.filters.bayesian.method import BKN
from pbkn.inference.constants.admission import IDLE, compared, left_out_sums
from pbkn.inference.constants.objective import Objective
from pbkn.stepping.draws import draw_members
from pbkn.stepping.method import Draw

Shares = Mapping[str, float]


class Judge:
    """`left_out` (fold, constant) holds the constants without each of the objective's folds."""

    def __init__(self, objective: Objective, left_out: Tensor, seed: int) -> None:
        assert isinstance(objective.method, BKN)
        self.objective = objective
        self.method = objective.method
        self.left_out = left_out
        self.seed = seed
        self.blocks = (objective.fold >= 0) & (objective.fold < self.method.folds)

    def draw(self, shares: Shares, members: int = 1) -> Draw:
        """With so many lanes for each fold."""
        method, fold = self.method, torch.arange(len(self.left_out)).repeat(members)
        own = [
            shares.get(name, float(old))
            for name, old in zip(method.optional, method.shares, strict=True)
        ]
        draw = draw_members(method, len(fold), self.seed, fold=fold % method.folds)
        return draw | {
            "raw": self.left_out[fold],
            "shares": torch.tensor(own).double().repeat(len(fold), 1),
        }

    def sums(self, tried: Sequence[Shares], members: int = 1) -> Tensor:
        return left_out_sums(self.objective, [self.draw(own, members) for own in tried])

    def admit(self, tried: Sequence[Shares]) -> dict[str, float]:
        """Take the best of the shares that are no worse than the first, which are all zero.

        A fold's own members do worse than the whole ensemble will, so a loss that may be chance
        does not shut the network out. But a gain must pass its standard error for the correction,
        which moves the estimate itself, and without truth, where forecasts stand in for the errors.
        It gives what each layer gains there.
        """
        sums = self.sums(tried)
        found = [compared(self.objective, own, sums[0], self.blocks) for own in sums]
        merits = {}
        for i, (own, shares) in enumerate(zip(found, tried, strict=True)):
            is_strict = shares.get("correction") or not self.method.scales.structure.has_truth
            margin = -own.error if is_strict else own.error
            if not own.is_worse and own.gain + margin > IDLE:
                merits[i] = own.gain + min(margin, 0) - IDLE * sum(map(bool, shares.values()))
        best = max(merits, key=merits.__getitem__, default=0)
        for name, share in tried[best].items():
            self.method.shares[self.method.optional.index(name)] = share
        return {
            name: max(
                found[i].gain - found[tried.index({**own, name: 0.0})].gain
                for i, own in enumerate(tried)
                if own[name] and own == {**tried[best], name: tried[best][name] or own[name]}
            )
            for name in tried[0]
        }
