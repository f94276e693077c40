"""The white noise, the hidden states, and the covariance that is reported."""

import math

import torch
from torch import Tensor, nn

from pbkn.legacy.format2 import start
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.features import squash
from pbkn.legacy.shared.kalman import MOST_CORRELATED_CHANNELS
from pbkn.legacy.shared.networks.layers import parameter
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.method import Member
from pbkn.stepping.scales import Scales


class Part(nn.Module):
    """Learned constants, a set for each fold."""

    def __init__(self, ss: StateSpace, scales: Scales, folds: int) -> None:
        super().__init__()
        self.ss, self.scales, self.folds = ss, scales, folds
        self.system = system_of(ss)
        self.build()

    def build(self) -> None:
        raise NotImplementedError

    def member(self, fold: Tensor) -> Member:
        """The constants as the step reads them."""
        raise NotImplementedError

    def learned(self, *shape: int) -> Tensor:
        return parameter(self.folds, *shape)


GIVEN_START = 0.3  # the first guess at a labelled start's error, in steps of process noise
MOST_REFINED, MOST_REFINED_WITH_OWN_ERRORS = 3.0, 1.0  # stated `deviations`, as a logarithm


def _correlation(mixing: Tensor, free: Tensor) -> Tensor:
    """A correlation matrix. Only the `free` entries are correlated."""
    root = kalman.identity(free.double()) + (mixing * kalman.outer(free)).tril(-1).sinh()
    return kalman.squared(root * root.square().sum(-1, keepdim=True).rsqrt())


class Noise(Part):
    def build(self) -> None:
        d, n = len(self.scales.disturbance), len(self.scales.noise)
        self.is_described = start.is_described(self.ss)
        self.has_own_errors = start.has_own_errors(self.ss, self.scales)
        self.is_correlated = torch.full((n,), n <= kalman.MOST_CORRELATED_CHANNELS)
        self.log_q = self.learned(d)
        self.log_r = self.learned(n)
        self.log_unseen = self.learned(d)
        self.log_given = self.learned(d)
        self.q_mixing = self.learned(d, d)
        self.r_mixing = self.learned(*[n if self.is_correlated.all() else 1] * 2)

    def member(self, fold: Tensor) -> Member:
        scales, is_circular = self.scales, self.system.space.is_circular
        # What the first row shows needs no prior. Nor may training on one heading teach a start.
        is_fixed = torch.where(self.is_described, is_circular, scales.resolution > 0)
        unseen = start.vague(self.ss, scales) * self._refined(
            self.log_unseen * ~is_fixed, self.is_described
        )
        given = torch.where(scales.labelled, GIVEN_START, 1.0) * scales.disturbance
        found = {
            "q": scales.disturbance * self._refined(self.log_q, self.is_described),
            "r": scales.noise * self._refined(self.log_r, self.has_own_errors),
            "q_correlation": kalman.upper(_correlation(self.q_mixing, ~self.is_described)),
            "unseen_variance": unseen.square(),
            "given_variance": (given * self.log_given.exp()).square() + scales.doubt.square(),
        }
        if self.is_correlated.all():
            found["r_correlation"] = kalman.upper(_correlation(self.r_mixing, self.is_correlated))
        return {name: value[fold] for name, value in found.items()}

    def _refined(self, logarithm: Tensor, is_held: Tensor) -> Tensor:
        most = MOST_REFINED_WITH_OWN_ERRORS if self.has_own_errors else MOST_REFINED
        return torch.where(is_held, most * squash(logarithm / most), logarithm).exp()

    def Q(self, member: Member, factor: Tensor | float = 1.0) -> Tensor:
        """`factor` scales the deviations."""
        return _covariance(member["q"] * factor, member["q_correlation"], ~self.is_described)

    def R(self, member: Member, factor: Tensor | float = 1.0) -> Tensor:
        if "r_correlation" not in member:
            return torch.diag_embed((member["r"] * factor).square())
        return _covariance(member["r"] * factor, member["r_correlation"], self.is_correlated)


def _covariance(deviation: Tensor, correlation: Tensor, free: Tensor) -> Tensor:
    """The known zeros and ones are written out, so that the compiler can drop them."""
    eye = kalman.identity(deviation)
    full = torch.where(kalman.outer(free) & (eye == 0), kalman.from_upper(correlation), eye)
    return kalman.outer(deviation) * full


# The least drift, as a share of a stated accuracy. It keeps the root's derivative finite.
LEAST_DRIFT = 0.03


class Push(Part):
    """A force that the model lacks, on each state that no other state drives: G a."""

    def build(self) -> None:
        # A state with `deviations` is already the model's own account of such a force.
        free = ~start.is_described(self.ss)
        is_top = free & ~(self.scales.structure.drives & free).any(1)
        self.onto = torch.eye(len(free), dtype=torch.float64)[:, is_top if is_top.any() else free]
        self.count = self.onto.shape[1]
        self.log_size = self.learned(self.count)
        self.log_time = self.learned(self.count)

    def member(self, fold: Tensor) -> Member:
        size = self.log_size[fold].exp() * (self.scales.disturbance @ self.onto)
        return {"push": size, "push_rate": (-self.log_time[fold]).exp()}


class Drift(Part):
    """A slow error in each channel: B b."""

    def build(self) -> None:
        n = len(self.scales.noise)
        has_own = start.has_own_errors(self.ss, self.scales)
        self.count = 0 if has_own or n > MOST_CORRELATED_CHANNELS else n
        self.log_size = self.learned(n)
        self.log_time = self.learned(n)
        self.steady = self.learned(1)

    def member(self, fold: Tensor) -> Member:
        rate = (-self.log_time[fold]).exp() / self.scales.structure.spacing
        return {
            "drift": self.log_size[fold].exp() * self.scales.noise,
            "drift_rate": rate,
            "steady": self.steady[fold].sigmoid(),
        }

    def from_accuracy(self, member: Member) -> Tensor:
        """Where the total error is stated, what the white noise leaves of it."""
        accuracy = self.scales.structure.accuracy
        total = accuracy.nan_to_num(1.0).square()
        left = (total - member["r"].square()).clamp(min=0) + LEAST_DRIFT**2 * total
        return torch.where(accuracy.isnan(), member["drift"], left.sqrt())


LARGEST_LOG_FACTOR = 6.0


class Report(Part):
    def build(self) -> None:
        self.log_scale = self.learned(len(self.scales.disturbance))

    def member(self, fold: Tensor) -> Member:
        return {"log_scale": self.log_scale[fold]}

    def learned_log_factor(self, member: Member, from_network: Tensor | float) -> Tensor:
        """Only labels can correct a report."""
        total = (member["log_scale"] + from_network) / LARGEST_LOG_FACTOR
        checked = self.scales.labelled & self.scales.structure.has_truth
        return LARGEST_LOG_FACTOR * squash(total) * checked

    def scaled(self, P: Tensor, log_factor: Tensor | float) -> Tensor:
        """An angle whose variance passes 1 rad² is unknown, whatever the factor."""
        is_circular = self.system.space.is_circular
        variance = torch.where(is_circular, kalman.diagonal(P), 0.0)
        known = 1 / (1 + variance**4)
        uniform = math.log(UNKNOWN_ANGLE) - variance.clamp(min=1e-12).log() / 2
        return P * kalman.outer((known * log_factor + (1 - known) * uniform).exp())
