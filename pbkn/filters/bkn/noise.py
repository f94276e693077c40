"""The white noise: Q for a usual step, R, and the covariance of the start."""

import torch
from torch import Tensor

from pbkn.filters import kalman, start
from pbkn.filters.base import Member
from pbkn.filters.bkn.part import Part
from pbkn.filters.features import squash

GIVEN_START = 0.3  # the first guess at a labelled start's error, in steps of process noise
# How far training may take stated `deviations`, as a logarithm. Such states settle more slowly than
# a window lasts, and a few rows on which the filter is lost would teach it to trust nothing.
MOST_REFINED, MOST_REFINED_WITH_OWN_ERRORS = 3.0, 1.0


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
        # The data always shows the sizes of Q and R, wherever they lie.
        self.log_q = self.learned("log_q", d, width=30.0)
        self.log_r = self.learned("log_r", n, width=30.0)
        self.log_unseen = self.learned("log_unseen", d)
        # These are what a few trajectories pin down least.
        self.log_given = self.learned("log_given", d, width=1.0)
        self.q_mixing = self.learned("q_mixing", d, d, width=1.0)
        self.r_mixing = self.learned(
            "r_mixing", *[n if self.is_correlated.all() else 1] * 2, width=1.0
        )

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
