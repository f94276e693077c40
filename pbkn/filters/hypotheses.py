"""An unknown heading is found by hypotheses, since no linearisation holds around a whole circle.

    split    once an angle's variance passes UNKNOWN, the members spread evenly around the circle
    weigh    each by the likelihood of its innovations
    merge    once they agree, by their weights, all take the weighted mean of their states

After that they are an ordinary ensemble again, until the angle is lost once more.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pbkn.filters import kalman, start
from pbkn.filters.moments import Mixture
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.method import Total
from pbkn.stepping.scales import Scales

MOST, FEWEST = 9, 3  # where members differ in nothing else; fewer keep the one wide prior
UNKNOWN, NARROW = 0.8, 0.35**2  # the variances, in rad², before a split and after it
AGREED = 0.25  # the members' variance, as a share of their own
DEGREES = 4.0  # of the Student's t by which they are weighed
WILD = 20.0  # standard deviations; a reading that is further from all of them favours none
TOGETHER, APART, NEVER = 0.0, 1.0, -1.0


class Regrouped(NamedTuple):
    state: Any
    weight: Tensor  # that the hypothesis had earned, before any merge
    has_merged: Tensor


class Hypotheses:
    """A filter's state has the fields x, hidden, P and `hypothesis`: its weight and its mode."""

    def __init__(self, ss: StateSpace, scales: Scales) -> None:
        self.space, structure = system_of(ss).space, scales.structure
        steers = structure.drives[~self.space.is_circular & ~start.is_described(ss)].any(0)
        is_placed = structure.shows.any(0) & scales.placeable & (ss.start is None)
        is_open = start.vague(ss, scales).square() > UNKNOWN
        self.is_searched = self.space.is_heading & steers & is_open & ~is_placed
        names, groups = self.space.tangent_names, system_of(ss).alike
        alike = [[a == b or any({a, b} <= {*own} for own in groups) for a in names] for b in names]
        self.families = torch.tensor(alike).double() * ~self.space.is_circular
        channels, virtual = system_of(ss).channels.tangent_names, system_of(ss).virtual
        self.is_real = torch.tensor([name not in virtual for name in channels])
        self.angles: list[int] = self.is_searched.nonzero()[:, 0].tolist()

    def first(self, mode: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(mode), mode], dim=-1)[..., : 2 * bool(self.angles)]

    def narrowed(self, variances: Tensor, is_found: Tensor) -> Tensor:
        """A start's variances, where its angles may have been found beforehand."""
        return torch.where(self.is_searched & is_found, NARROW, variances)

    def log_likelihood(self, nis: Tensor, S: Tensor, present: Tensor) -> Tensor:
        present = present * self.is_real
        log_det = torch.where(present > 0, kalman.diagonal(S), 1.0).log().sum(-1, keepdim=True)
        count = present.sum(-1, keepdim=True)
        nis = nis.minimum(WILD**2 * count)
        return -((DEGREES + count) * (1 + nis / DEGREES).log() + log_det) / 2

    def regrouped(
        self, state: Any, likelihood: Tensor, is_read: Tensor, role: Tensor, total: Total
    ) -> Regrouped:
        """After a row. Without a reading, nothing happens."""
        weight, mode = state.hypothesis.split(1, dim=-1)
        before = Mixture.of(state.x, weight, role, total)
        # A first row has no likelihood.
        likelihood = torch.where(likelihood.isnan(), 0.0, likelihood)
        gain = (likelihood - before.mean(likelihood)).clamp(-50, 50).exp()
        weight = torch.where(is_read & (mode == APART), weight * gain / before.mean(gain), weight)
        mixture = Mixture.of(state.x, weight, role, total)
        x, deviations = mixture.centred(self.space, state.x, self.angles)
        spread = mixture.mean(deviations[..., self.angles].square().sum(-1, keepdim=True))
        own = mixture.mean(kalman.diagonal(kalman.from_upper(state.P))[..., self.angles])
        merges = is_read & (mode == APART) & (spread < AGREED * own.amin(-1, keepdim=True))
        splits = is_read & (mode == TOGETHER) & (own > UNKNOWN) & (mixture.members >= FEWEST)

        merged = {"x": x, "hypothesis": self.first(torch.full_like(mode, TOGETHER))}
        for name, part in state._asdict().items():
            if name not in (*merged, "memory"):  # a network's memory means nothing to another
                merged[name] = mixture.mean(part)
        state = state._replace(hypothesis=torch.cat([weight, mode], dim=-1))
        state = self._split(state, splits, own, role, mixture.members)
        return Regrouped(_chosen(merges, merged, state), weight, merges)

    def _split(self, state: Any, splits: Tensor, own: Tensor, role: Tensor, count: Tensor) -> Any:
        """On the first of the angles that `splits`, as if each member had measured it."""
        chosen = (splits & (splits.double().cumsum(-1) == 1)).double()
        count = count - 1 + count % 2  # odd, so that none lies opposite to the mean
        turn = math.tau * ((role[..., 4:] / count + 0.5) % 1 - 0.5)
        P, d = kalman.from_upper(state.P), self.space.dimension
        column = kalman.times(P[..., self.angles], chosen)
        narrow = (2 / count).square().clamp(min=NARROW)  # few members must each cover more
        variance = (column[..., self.angles] * chosen).sum(-1, keepdim=True).maximum(narrow)
        change = column / variance * turn
        P = P - kalman.outer(column) * ((variance - narrow) / variance.square())[..., None]
        # A vector that turns with the angle goes round an arc, and the change is only its tangent.
        bend = (change[..., :d] * turn / 2).square() @ self.families
        P = P + torch.diag_embed(torch.nn.functional.pad(bend, (0, P.shape[-1] - d)))
        prior = (turn.cos() / (own * chosen).sum(-1, keepdim=True).clamp(min=UNKNOWN)).exp()
        split = {
            "x": self.space.add(state.x, change[..., :d]),
            "hidden": state.hidden + change[..., d:],
            "P": kalman.upper(P),
            "hypothesis": torch.cat([prior * (role[..., 4:] < count), APART + 0 * prior], dim=-1),
        }
        return _chosen(splits.any(-1, keepdim=True), split, state)


def _chosen(flag: Tensor, parts: dict[str, Tensor], state: Any) -> Any:
    """The state with these `parts` where the flag is set."""
    return state._replace(
        **{k: torch.where(flag, new, getattr(state, k)) for k, new in parts.items()}
    )
