"""The white noise of the process, the observations and the inputs; and that of the start."""

import torch
from torch import Tensor

from pbkn.filters import kalman, start
from pbkn.filters.bkn.part import Constants, Part
from pbkn.filters.features import squash
from pbkn.stepping.method import Member

GIVEN_START = 0.3  # the first guess at a labelled start's error, in steps of process noise
# How far training may take stated `deviations`, as a logarithm. Such states settle more slowly than
# a window lasts, and a few rows on which the filter is lost would teach it to trust nothing.
MOST_REFINED, MOST_REFINED_WITH_OWN_ERRORS = 3.0, 1.0
LEAST_BELIEF = 0.1  # in a reported variance, so that it acts even if training shows no use for it
EXACT_INPUT = 0.05  # of the first guess at an input's noise


def _correlation(mixing: Tensor, free: Tensor) -> Tensor:
    """The entries of a correlation matrix where `free`, which is made of diagonal blocks."""
    root = kalman.identity(mixing) + (mixing * free).tril(-1).sinh()
    return kalman.squared(root * root.square().sum(-1, keepdim=True).rsqrt())


def _covariance(deviation: Tensor, correlations: Tensor, free: Tensor) -> Tensor:
    """The known zeros and ones are written out, so that the compiler can drop them."""
    places = free.triu(1).long().flatten().cumsum(0).view(free.shape) + 1
    places = kalman.symmetric(torch.where(free.triu(1), places, kalman.identity(free).long()))
    known = correlations.new_tensor([0.0, 1.0]).expand(*correlations.shape[:-1], 2)
    return kalman.outer(deviation) * torch.cat([known, correlations], dim=-1)[..., places]


class Noise(Part):
    def build(self) -> None:
        d, n, of_channel = self.d, self.n, self.sensors.of_channel
        self.is_described = start.is_described(self.ss)
        self.has_own_errors = start.has_own_errors(self.ss, self.scales)
        self.is_rated = torch.tensor([n in self.system.accuracy for n in self.ss.inputs]).bool()
        self.q_free = kalman.outer(~self.is_described)
        names, self.pooling = self.system.space.tangent_names, torch.eye(d, dtype=torch.float64)
        for group in self.system.alike:
            own = torch.tensor([name in group for name in names])
            self.pooling[own] = own / own.double().sum()
            self.q_free &= ~kalman.outer(own)
        is_small = of_channel.sum(0) <= kalman.MOST_CORRELATED_CHANNELS
        self.r_free = (of_channel * is_small) @ of_channel.T > 0
        # An input that only h reads is often a setting, such as the place of a beacon.
        self.first_share = torch.where(self.scales.structure.moves.any(1), 0.3, 0.01).double()
        # The data always shows the sizes of Q and R, wherever they lie.
        self.learn("log_q", d, width=30.0)
        self.learn("log_r", n, width=30.0)
        self.learn("log_u", len(self.ss.inputs))
        self.learn("log_unseen", d)
        self.learn("belief", n, first=2.0)
        # These are what a few trajectories pin down least.
        self.learn("log_given", d, width=1.0)
        self.learn("q_mixing", int(self.q_free.triu(1).sum()), width=1.0)
        self.learn("r_mixing", int(self.r_free.triu(1).sum()), width=1.0)

    def member(self, own: Constants) -> Member:
        scales, is_circular = self.scales, self.system.space.is_circular
        # What the first row shows needs no prior. Nor may training on one heading teach a start.
        is_fixed = torch.where(self.is_described, is_circular, scales.resolution > 0)
        is_confounded = self.has_own_errors[self.sensors.is_real].any()
        most = MOST_REFINED_WITH_OWN_ERRORS if is_confounded else MOST_REFINED
        unseen = self._refined(own["log_unseen"] * ~is_fixed, self.is_described, most)
        given = torch.where(scales.labelled, GIVEN_START, 1.0) * scales.disturbance
        found = {
            "q": scales.disturbance
            * self._refined(own["log_q"] @ self.pooling, self.is_described, most),
            "r": scales.noise * self._refined(own["log_r"], self.has_own_errors, MOST_REFINED),
            "u": scales.structure.input_noise
            * self._refined(own["log_u"], self.is_rated, MOST_REFINED)
            * self.first_share,
            "belief": LEAST_BELIEF + (1 - LEAST_BELIEF) * own["belief"].sigmoid(),
            "unseen_variance": (start.vague(self.ss, scales) * unseen).square(),
            "given_variance": (given * own["log_given"].exp()).square() + scales.doubt.square(),
        }
        for name, free in (("q", self.q_free), ("r", self.r_free)):
            entries, (first, second) = own[f"{name}_mixing"], free.triu(1).nonzero().T
            if entries.shape[-1]:
                mixing = entries.new_zeros(*entries.shape[:-1], *free.shape)
                mixing[..., second, first] = entries
                entries = _correlation(mixing, free)[..., first, second]
            found[f"{name}_correlations"] = entries
        return found

    def _refined(self, logarithm: Tensor, is_held: Tensor, most: float) -> Tensor:
        return torch.where(is_held, most * squash(logarithm / most), logarithm).exp()

    def Q(self, member: Member, factor: Tensor | float = 1.0) -> Tensor:
        """For a usual step. `factor` scales the deviations."""
        return _covariance(member["q"] * factor, member["q_correlations"], self.q_free)

    def R(self, member: Member, factor: Tensor | float = 1.0) -> Tensor:
        return _covariance(member["r"] * factor, member["r_correlations"], self.r_free)

    def input_error(self, member: Member) -> Tensor:
        """The inputs' usual error, as a unit for faults. An exact input needs one too."""
        return member["u"].detach().maximum(EXACT_INPUT * self.scales.structure.input_noise)

    def loudness(self, member: Member, variance: Tensor) -> Tensor:
        """The factor on each channel's whole error variance, from the variance that it reports."""
        if not variance.shape[-1]:
            return torch.ones(self.n, dtype=torch.float64)
        reported, usual = self.system.channels.tangent(variance), self.scales.structure.variance
        # A channel that reported nothing in training is held against its error there.
        usual = torch.where(usual > 0, usual, self.scales.noise.square())
        ratio = torch.where(reported > 0, reported.clamp(max=1e30) / usual, 1.0)
        return 1 + member["belief"] * (ratio - 1)
