"""The white noise of the process, the observations and the inputs; and that of the start."""

import torch
from torch import Tensor

from pbkn.filters import kalman, start
from pbkn.filters.robust.layer import Layer, Values
from pbkn.filters.robust.sensors import flags
from pbkn.stepping.method import Member

# The priors' widths, as logarithms: of a size that was guessed from the data, and of a stated one.
GUESSED, STATED = 3.0, 2.0
MOST_CORRELATED_STATES = 6
# A reported error scales the bias up to so many times, and the rest of it is white. Or a reading
# that is said to be useless would be taken for an exact measurement of the bias.
MOST_LASTING = 3.0
# The bias follows a report with so much play, as a logarithm. If it followed every small change,
# the filter would read the bias off those changes.
PLAY = 0.3


class Noise(Layer):
    name = "noise"

    def declare(self) -> None:
        system, scales, sensors = self.system, self.scales, self.sensors
        is_described, structure = start.is_described(self.ss), scales.structure
        # The guess for a state that another one drives holds the other's effect too.
        is_driven = (structure.drives & ~scales.labelled).any(1)
        is_driven &= flags(self.states, but=tuple(system.wander))
        self.is_driven = is_driven & ~is_described
        first = scales.disturbance.log() - 2 * self.is_driven
        self.learn("q", self.states, first, _width(is_described))
        self.learn("r", self.channels, scales.noise.log() - 0.5, GUESSED)
        # An input that only h reads is a setting, such as the place of a beacon, and has no noise.
        self.is_noisy = structure.moves.any(1)
        is_rated = ~flags(self.ss.inputs, but=tuple(system.accuracy))
        first = structure.input_noise.log() - 1
        self.learn("u", self.ss.inputs, first, _width(is_rated), self.is_noisy)

        # What the first row shows needs no prior. Nor may training on one heading teach a start.
        is_open = ~system.space.is_circular & (is_described | (scales.resolution == 0))
        self.learn("unknown", self.states, start.vague(self.ss, scales).log(), STATED, is_open)
        self.doubt = is_open * scales.spread / (1 + structure.tracks)  # few tracks show few starts
        self.learn("given", self.states, scales.disturbance.log() - 1, STATED)
        reports = sensors.total(structure.variance.isfinite().double()) > 0
        self.learn("belief", self.sensor_names, 3.0, 1.5, reports)

        # Noise that enters within a step has moved other states by its end, as f does.
        self.is_driving = ~flags(self.states, but=system.driving)
        self.is_spread = ~is_described & structure.drives.any(0) & ~self.is_driving
        self.learn("earliness", [""], 0.5 * structure.longest_step.isfinite(), 0.4)

        # Correlations, where the model does not say which of its axes are alike.
        is_free = ~is_described & ((~is_described).sum() <= MOST_CORRELATED_STATES)
        is_small = sensors.of_channel.sum(0) <= kalman.MOST_CORRELATED_CHANNELS
        together = (sensors.of_channel * is_small) @ sensors.of_channel.T > 0
        self.pairs = {"q": kalman.outer(is_free), "r": together}
        for name, pairs in self.pairs.items():
            self.pairs[name] = pairs.triu(1) & (not system.alike)
            listed = [f"{a} {b}" for a, b in self.pairs[name].nonzero().tolist()]
            self.learn(f"{name}_mixing", listed, 0.0, 0.25, is_signed=True)

    def member(self, own: Values, share: Tensor) -> Member:
        found = {name: own[name].exp() for name in ("q", "r")}
        for name, pairs in self.pairs.items():
            found[f"{name}_correlations"] = _correlations(own[f"{name}_mixing"], pairs)
        return found | {
            "u": own["u"].exp() * self.is_noisy,
            "unknown_variance": (2 * own["unknown"]).exp(),
            "given_variance": (2 * own["given"]).exp(),
            "belief": own["belief"].sigmoid(),
            "earliness": own["earliness"],
        }

    def Q(self, member: Member, factor: Tensor | float = 1.0) -> Tensor:
        """For a usual step. `factor` scales the deviations."""
        return _covariance(member["q"] * factor, member["q_correlations"], self.pairs["q"])

    def R(self, member: Member, factor: Tensor | float = 1.0) -> Tensor:
        return _covariance(member["r"] * factor, member["r_correlations"], self.pairs["r"])

    def entry(self, member: Member, F: Tensor) -> Tensor:
        """From the process noise to its effect at the end of the step."""
        early = member["earliness"] * self.is_spread + self.is_driving
        return kalman.identity(F) + (F - kalman.identity(F)) * early[..., None, :]

    def variance_ratio(self, member: Member, variance: Tensor) -> Tensor | float:
        """The factor on each channel's whole error variance, from the variance that it reports."""
        if not variance.shape[-1]:
            return 1.0
        reported, usual = self.system.channels.tangent(variance), self.scales.structure.variance
        # A channel that reported nothing in training is held against its error there.
        usual = torch.where(usual > 0, usual, self.scales.noise.square())
        ratio = torch.where(reported > 0, reported.clamp(max=1e30) / usual, 1.0)
        return (self.sensors.to_channels(member["belief"]) * ratio.log()).exp()

    def followed(self, member: Member, last: Tensor, variance: Tensor, is_read: Tensor) -> Tensor:
        """The logarithm of the factor on each channel's bias, after this row's reports."""
        if isinstance(ratio := self.variance_ratio(member, variance), float):
            return last
        wanted = ratio.clamp(max=MOST_LASTING**2).log() / 2
        return torch.where(is_read, last.clamp(wanted - PLAY, wanted + PLAY), last)

    def reported(
        self, member: Member, lasting: Tensor, variance: Tensor
    ) -> tuple[Tensor | float, Tensor | float]:
        """The factors on the deviations of the white noise and of the bias."""
        if isinstance(ratio := self.variance_ratio(member, variance), float):
            return ratio, ratio
        rest = (ratio - (2 * (lasting + PLAY)).exp()).relu()
        return (ratio + rest * (member["bias"] / member["r"]).square()).sqrt(), lasting.exp()


def _width(is_stated: Tensor) -> Tensor:
    return torch.where(is_stated, STATED, GUESSED)


def _correlations(mixing: Tensor, pairs: Tensor) -> Tensor:
    """The entries at `pairs` of a correlation matrix, from as many free numbers."""
    if not mixing.shape[-1]:
        return mixing
    root = kalman.identity(pairs).double() + _scattered(mixing.sinh(), pairs).mT
    whole = kalman.squared(root * root.square().sum(-1, keepdim=True).rsqrt())
    return whole[..., *pairs.nonzero().T]


def _covariance(deviation: Tensor, correlations: Tensor, pairs: Tensor) -> Tensor:
    whole = kalman.identity(pairs).double() + kalman.symmetric(_scattered(correlations, pairs))
    return kalman.outer(deviation) * whole


def _scattered(entries: Tensor, pairs: Tensor) -> Tensor:
    """A matrix with the `entries` at `pairs`. Its zeros are constants, which the compiler drops."""
    places = pairs.flatten().cumsum(0).view(pairs.shape) * pairs
    return torch.nn.functional.pad(entries, (1, 0))[..., places]
