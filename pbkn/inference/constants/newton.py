"""The most probable constants, their posterior, and what they would be without a fold.

Errors that last make rows say the same thing twice. So the loss, which is a mean, is weighed
against the prior by the number of independent targets that the data is worth. That number comes
from how far the gradients of long blocks of rows scatter, against what the model expects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.compiler.lanes import LANES
from pbkn.inference.constants.objective import Linear, Objective
from pbkn.stepping.method import Draw

# A sweep has lanes to spare, so each step tries all of these dampings at each of these lengths.
DAMPINGS, LENGTHS = (0.0, 0.02, 0.15, 1.0), (0.15, 0.5, 1.0, 2.0, 4.0)
LONGEST = 1.0  # of a step at length 1, in deviations of the prior
LITTLE, WHOLE = 2.0, 6  # of what the prior says; and every so many steps move all constants
TOLERANCE = 0.4  # of the log posterior: two steps that gain less have converged
# One factor on all noise would do no harm, since the running scale undoes it. But the constants
# should be in true units, so that scale is held near 1 on the training data, by this weight.
ANCHOR = 0.1
# How far the constants may have changed since an earlier fit, and the log-odds needed to say so.
CHANGES, SURE = (0.0, 0.1, 0.3, 1.0), 3.0
FEWEST_INDEPENDENT = 10.0


class Point(NamedTuple):
    raw: Tensor
    linear: Linear  # taken at `raw`, or at the point before it
    independent: float
    sums: Tensor  # at `raw`
    has_converged: bool


class Newton:
    """The prior of the constants has this `centre` and `precision`."""

    def __init__(self, objective: Objective, centre: Tensor, precision: Tensor) -> None:
        self.objective, self.centre, self.precision = objective, centre, precision
        # An earlier fit may know constants that this data does not show.
        self.is_informed = False
        self.trained, self.most_independent = objective.is_trained, float(len(objective.weight))

    def steps(self, draw: Draw, free: Tensor) -> Iterator[Point]:
        """Levenberg-Marquardt steps from the draw's constants, until they have converged."""
        raw, gains, independent, moving = draw["raw"], [torch.inf], None, free
        while True:
            linear = self.objective.linearised(draw | {"raw": raw}, moving)
            independent, is_whole = self._independent(linear, independent), moving is free
            gradient, hessian = self._posterior(raw, linear, independent, self.trained)
            tried = self._tried(raw, linear.free, gradient, hessian)
            sums = torch.cat([linear.sums[None], self.objective.sums(draw | {"raw": tried})])
            tried = torch.cat([raw[None], tried])
            losses = self._penalised(tried, sums, independent, self.trained)
            raw, best = tried[losses.argmin()], losses.argmin()
            gains.append(float(losses[0] - losses[best]) * independent)
            is_flat = not best or sum(gains[-2:]) < TOLERANCE
            yield Point(raw, linear, independent, sums[best], is_flat and is_whole)
            if is_flat and is_whole:
                return
            if is_whole:
                free = linear.free
            if is_flat or len(gains) % WHOLE == 0:
                moving = free
            elif is_whole:
                moving = self._most_telling(linear, gradient, independent)

    def _most_telling(self, linear: Linear, gradient: Tensor, independent: float) -> Tensor:
        """Without constants that the data has little to say on, if that spares a block of lanes."""
        interest = linear.information[self.trained].sum(0).diagonal() + gradient.abs()
        count = int((interest * independent > LITTLE).sum())
        if (count := (count // LANES + 1) * LANES - 1) >= len(interest):
            return linear.free
        return linear.free.masked_scatter(linear.free, interest >= interest.topk(count).values[-1])

    def _tried(self, raw: Tensor, free: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
        damping = torch.tensor(DAMPINGS).double()[:, None, None] * torch.eye(len(gradient))
        steps = -torch.linalg.solve(hessian + damping, gradient.expand(len(DAMPINGS), -1))
        steps = steps / (steps.abs().amax(-1, keepdim=True) / LONGEST).clamp(min=1)
        steps = (torch.tensor(LENGTHS).double()[:, None, None] * steps).flatten(0, 1)
        return raw + steps @ torch.eye(len(raw)).double()[free]

    def _penalised(self, raw: Tensor, sums: Tensor, independent: float, blocks: Tensor) -> Tensor:
        away = raw - self.centre
        penalty = ((away @ self.precision) * away).sum(-1) / (2 * independent)
        penalty = penalty + ANCHOR / 2 * self.objective.drift(sums).square()
        return (self.objective.loss(sums, blocks) + penalty).nan_to_num(torch.inf)

    def _prior(self, linear: Linear, independent: float) -> Tensor:
        return self.precision[linear.free][:, linear.free] / independent

    def _posterior(
        self, raw: Tensor, linear: Linear, independent: float, blocks: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian of the penalised loss."""
        pull = (self.precision @ (raw - self.centre))[linear.free] / independent
        hessian = linear.information[blocks].sum(0) + self._prior(linear, independent)
        pull = pull + ANCHOR * self.objective.drift(linear.sums) * linear.drift
        hessian = hessian + ANCHOR * linear.drift.outer(linear.drift)
        return linear.gradients[blocks].sum(0) + pull, hessian

    def _gradients(self, linear: Linear) -> Tensor:
        """(block, constant): their squares add up to the covariance of the whole gradient."""
        own, mass = linear.gradients[self.trained], self.objective.mass[self.trained, :1]
        own = own - mass / mass.sum() * own.sum(0)
        return own * (len(own) / max(len(own) - 1, 1)) ** 0.5

    def _independent(self, linear: Linear, last: float | None) -> float:
        information = linear.information[self.trained].sum(0)
        inverse = torch.linalg.inv(information + self._prior(linear, last or 100.0))
        gradients = self._gradients(linear)
        found = (inverse * information).sum() / (inverse * (gradients.T @ gradients)).sum()
        found = min(max(float(found.nan_to_num(0)), FEWEST_INDEPENDENT), self.most_independent)
        return found if last is None else (found * last) ** 0.5

    def loosened(self, point: Point) -> bool:
        """Widen the prior if the data is far likelier then, as after a sensor was changed."""
        linear, free, independent = point.linear, point.linear.free, point.independent
        information = independent * linear.information[self.trained].sum(0)
        gradient = independent * linear.gradients[self.trained].sum(0)
        pull = information @ (point.raw - self.centre)[free] - gradient
        covariance, evidences = torch.linalg.inv(self.precision), []
        for change in CHANGES:
            precision = torch.linalg.inv(covariance + change**2 * torch.diag(free))[free][:, free]
            whole = information + precision
            evidence = pull @ torch.linalg.solve(whole, pull) + precision.logdet() - whole.logdet()
            evidences.append(float(evidence) / 2 - SURE * bool(change))
        change = CHANGES[evidences.index(max(evidences))]
        self.precision = torch.linalg.inv(covariance + change**2 * torch.diag(free))
        return change > 0

    def covariance(self, point: Point) -> Tensor:
        """The sandwich estimator, which is too small with few blocks.

        So its middle is the jackknife's, and the model adds a share for what they cannot show.
        """
        linear, independent = point.linear, point.independent
        blocks, prior = linear.information[self.trained], self._prior(linear, independent)
        hessian = blocks.sum(0) + prior + ANCHOR * linear.drift.outer(linear.drift)
        left_out = torch.linalg.solve(hessian - blocks, self._gradients(linear)) @ hessian
        share = len(prior) / (len(blocks) + len(prior))
        filling = left_out.T @ left_out + (share * blocks.sum(0) + prior) / independent
        bread = torch.eye(len(point.raw)).double()[:, linear.free] @ torch.linalg.inv(hessian)
        is_fixed = ~linear.free & self.is_informed
        fixed = torch.linalg.inv(self.precision) * is_fixed.outer(is_fixed)
        return bread @ filling @ bread.T + fixed

    def left_out(self, draw: Draw, point: Point) -> Tensor:
        """(fold, constant): one Newton step on from the point, without each fold's rows."""
        fold, linear, independent = self.objective.fold, point.linear, point.independent
        kept = [self.trained & (fold != own) for own in range(int(fold.max()) + 1)]
        kept = [own if own.any() else self.trained for own in kept]
        spread = torch.eye(len(point.raw)).double()[linear.free]
        whole = linear.gradients[self.trained].sum(0)
        mass, tried = self.objective.mass[:, 0], []
        for blocks in kept:
            _, hessian = self._posterior(point.raw, linear, independent, blocks)
            share = mass[blocks].sum() / mass[self.trained].sum()
            gradient = linear.gradients[blocks].sum(0) - share * whole
            step = -torch.linalg.solve(hessian, gradient) @ spread
            tried.append(point.raw + step.new_tensor([0, 0.1, 0.3, 0.6, 1])[:, None] * step)
        sums = self.objective.sums(draw | {"raw": torch.cat(tried)}).chunk(len(kept))
        return torch.stack(
            [
                own[self._penalised(own, found, independent, blocks).argmin()]
                for own, found, blocks in zip(tried, sums, kept, strict=True)
            ]
        )
