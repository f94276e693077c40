"""Fits `ekf_tuned` and `ekf_robust`: the constants, where to restart, and which layers stay."""

import math
from collections.abc import Callable, Collection
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters.robust.model import PARAMETERS
from pbkn.filters.robust.restart import FARTHEST
from pbkn.filters.robust.step import RobustEKF
from pbkn.inference.constants.admission import IDLE, compared, left_out_sums
from pbkn.inference.constants.newton import Newton, Point
from pbkn.inference.constants.objective import Objective, Score
from pbkn.inference.earlier import Earlier
from pbkn.stepping.method import Draw

MOST_STEPS, FIRST_STEPS = 60, 7
MOST_DOUBT = 6.0  # that is tried for a given start, in deviations of its prior
# The second start of the plain filter, in deviations of the prior, and what it must gain.
RANDOM_WALK, OTHER_VALLEY = 1.0, 0.02
# For a reading to be shrunk steeply, and to count towards a restart: the least standard deviations,
# and the margins on the least that the training data allows. The plain filter has one for both.
NEAREST, MARGINS, PLAIN = (5.0, 8.0), (1.25, 2.5), 20.0
# These layers are for what training did not show, so they may idle.
GUARDS = ("weight", "scale", "offset", "confinement")
# Where the noise is steady, `steadiness` only hides the running scale's jitter, and would keep it
# from following a change. So it must gain this much, also over a scale that is slower by so many
# deviations of its priors.
STEADY_GAIN, SLOWER = 0.005, 2.0

OnStep = Callable[[Tensor, Tensor, Tensor], None]  # of the constants, the shares and the sums


class Rung(NamedTuple):
    shares: Tensor
    point: Point
    left_out: Tensor  # (fold, constant)
    sums: Tensor  # of each block, by the constants that left it out
    score: Score
    gains: dict[str, float]


class Rungs:
    """One compiled step serves all rungs: a layer whose share is 0 changes nothing."""

    def __init__(self, objective: Objective, rows: int) -> None:
        self.objective, self.rows = objective, rows
        self.method: RobustEKF = objective.method
        constants = self.method.constants
        self.newton = Newton(objective, 0 * self.method.mean[0].detach(), constants.precision())
        self.far = constants.of_layers(["restart"])

    def fitted(
        self, raw: Tensor, layers: Collection[str], steps: int | None, on_step: OnStep
    ) -> Rung:
        """From these constants on, with these optional layers, in at most so many steps."""
        optional, left = self.method.optional, MOST_STEPS if steps is None else steps
        shares = torch.tensor([name in layers for name in optional]).double()

        def minimised(raw: Tensor, shares: Tensor, most: int) -> Point:
            nonlocal left
            points = self.newton.steps({"raw": raw, "shares": shares}, self._free(shares))
            if not left:
                return next(points)._replace(raw=raw)
            for point in islice(points, min(most, left)):
                left -= 1
                on_step(point.raw, shares, point.sums)
            return point

        raw[self.far] = 0
        raw = self._with_doubt_of_starts(raw, shares)
        self.objective.find_angles({"raw": raw, "shares": shares})
        on_step(raw, shares, self.objective.sums({"raw": raw[None], "shares": shares})[0])
        # The gain comes first, for the size of the error. With the whole loss, the search ends
        # sooner in a valley where the filter follows a wild minute, and has learned to expect that.
        with self.objective.mostly_size():
            steady = shares * torch.tensor([name != "scale" for name in optional])
            point = minimised(raw, steady, min(FIRST_STEPS, left // 2 + 1))
            if not layers and left > FIRST_STEPS:
                point = self._or_random_walk(point, raw, steady)
        self.objective.find_angles({"raw": point.raw, "shares": shares})
        point = minimised(self._restarts(point, shares, PLAIN)[-1], shares, left)
        raw = self._restarts(point, shares, NEAREST[1] / MARGINS[1])[0]
        least, margins = (NEAREST, MARGINS) if layers else ((PLAIN,) * 2, MARGINS[1:])
        far = raw[self.far] + raw.new_tensor(margins).log()
        raw[self.far] = far.maximum((raw.new_tensor(least) / FARTHEST).log())
        point = point._replace(raw=raw)
        rung = self._judged(point, shares, layers)
        if any(
            gain < -IDLE and not rung.shares[optional.index(k)] for k, gain in rung.gains.items()
        ):
            point = minimised(point.raw, rung.shares, left)
            rung = self._judged(point, rung.shares, ())._replace(gains=rung.gains)
        return rung

    def updated(
        self, earlier: Earlier, layers: Collection[str], steps: int | None, on_step: OnStep
    ) -> Rung:
        """With an earlier fit's posterior as the prior, and with its layers."""
        newton, (raw, covariance) = self.newton, earlier.prior_of(self.method)
        newton.centre = raw
        newton.precision = torch.linalg.inv(covariance)
        newton.is_informed = True
        # The stretches of one short log agree with each other better than recordings do.
        newton.most_independent = earlier.independent * self.rows / earlier.rows
        shares = torch.tensor([name in layers for name in self.method.optional]).double()
        self.objective.find_angles({"raw": raw, "shares": shares})
        on_step(raw, shares, self.objective.sums({"raw": raw[None], "shares": shares})[0])
        for is_last in (False, True):
            for point in islice(
                newton.steps({"raw": raw, "shares": shares}, self._free(shares)),
                steps or MOST_STEPS,
            ):
                on_step(raw := point.raw, shares, point.sums)
            if is_last or not newton.loosened(point):
                break
        return self._judged(point, shares, ())

    def _free(self, shares: Tensor) -> Tensor:
        """A bias that is stated belongs to every rung."""
        layers = [name for name, share in zip(self.method.optional, shares, strict=True) if share]
        return self.method.constants.of_layers([PARAMETERS, "noise", "bias", *layers])

    def _or_random_walk(self, point: Point, start: Tensor, shares: Tensor) -> Point:
        """The loss has a second valley, where positions have noise and their rates are ignored.

        It is the lower one if rates do not last through the gaps, and no slope leads there. The
        robust filter has `damping` for that. The steps from this start are not counted or reported.
        """
        method, newton = self.method, self.newton
        is_walked = method.constants.of_kind("noise.q", method.noise.is_driven)
        if not is_walked.any():
            return point
        start = start + RANDOM_WALK * is_walked
        *_, other = islice(
            newton.steps({"raw": start, "shares": shares}, self._free(shares)), FIRST_STEPS
        )
        first, second = (self.objective.loss(own.sums, newton.trained) for own in (point, other))
        return other if second < first - OTHER_VALLEY else point

    def _with_doubt_of_starts(self, raw: Tensor, shares: Tensor) -> Tensor:
        """From a doubt of the given starts that is far too small, the loss has no slope to it."""
        is_doubt = self.method.constants.of_kind("noise.given")
        tried = raw + is_doubt * torch.linspace(0, MOST_DOUBT, 20, dtype=torch.float64)[:, None]
        return self._about_best(tried, shares)[0]

    def _about_best(self, tried: Tensor, shares: Tensor) -> Tensor:
        sums = self.objective.sums({"raw": tried, "shares": shares})
        losses = self.objective.loss(sums, self.newton.trained).nan_to_num(torch.inf)
        return tried[losses <= losses.min() + IDLE]

    def _restarts(self, point: Point, shares: Tensor, nearest: float) -> Tensor:
        """The constants with each threshold of `far` that does about as well as the best, in order.

        The loss has no slope by it, and each restart is a cliff in the loss. So the others are
        fitted with the last of these, and the filter then takes the first.
        """
        tried = point.raw.repeat(20, 1)
        logs = torch.linspace(math.log(nearest / FARTHEST), 0, len(tried), dtype=torch.float64)
        tried[:, self.far] = logs[:, None]
        return self._about_best(tried, shares)

    def _judged(self, point: Point, shares: Tensor, layers: Collection[str]) -> Rung:
        """With a share of 0 for those of the `layers` that are not admitted."""
        objective, optional = self.objective, self.method.optional
        left_out = self.newton.left_out({"shares": shares}, point)

        def without(layer: str | None, raw: Tensor = left_out) -> Draw:
            own = shares * torch.tensor([name != layer for name in optional])
            return {"raw": raw, "shares": own.expand(len(raw), -1)}

        draws = [(name, without(name)) for name in layers]
        if "steadiness" in layers:
            slower = left_out + SLOWER * self.method.constants.of_layers(["scale"])
            draws.append(("steadiness", without("steadiness", slower)))
        sums, *others = left_out_sums(objective, [without(None), *(own for _, own in draws)])
        gains, shares = dict[str, float](), shares.clone()
        for (name, _), other in zip(draws, others, strict=True):
            gain, is_worse, _ = compared(objective, sums, other, objective.fold >= 0)
            gains[name] = min(gain, gains.get(name, math.inf))
            least = STEADY_GAIN if name == "steadiness" else IDLE
            if name in GUARDS:
                least = -IDLE if is_worse else -10 * IDLE
            shares[optional.index(name)] = not gains[name] < least
        return Rung(
            shares, point, left_out, sums, objective.score(sums, objective.fold >= 0), gains
        )
