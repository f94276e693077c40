"""What the gain network's outputs mean. With all of them at zero, it changes nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.bkn.model import Factors
from pbkn.filters.bkn.part import Constants, Part
from pbkn.filters.features import bounded_exp, squash
from pbkn.stepping.method import Member

# For each output. Log-odds need a wide range. Small units keep the factors from overfitting.
UNITS = (3.0, 2.0, 1.0, 0.7, 0.5, 0.5, 0.5, 0.5, 2.0)
BOUNDS = (24.0, 12.0, 12.0, 6.0, 6.0, 6.0, 6.0, 6.0, 12.0)


class Verdict(NamedTuple):
    """The network's outputs, each with a value for each sensor."""

    fault: Tensor  # added to the log-odds that it is faulty
    suspicion: Tensor  # added to those, for leaving it out: a noisy sensor may still be of use
    blame: Tensor  # added to the log-odds that the filter is lost
    log_noise: Tensor  # on its own white noise
    log_drift: Tensor
    log_q: Tensor
    log_push: Tensor
    log_report: Tensor
    dispute: Tensor  # the log-odds of the share of a disagreement that the report covers

    @classmethod
    def of(cls, outputs: Tensor) -> "Verdict":
        """All are bounded."""
        unit, most = (outputs.new_tensor(each) for each in (UNITS, BOUNDS))
        return cls(*(most * squash(outputs * unit / most)).unbind(-1))


class Adaptation(Part):
    """The constants through which the network's verdict, and the context, scale the noise."""

    def build(self) -> None:
        self.inputs = len(self.ss.inputs)
        context = len(self.scales.side_centre) - self.inputs
        self.learn("q_shares", self.d, self.sensors.count, first=1.0, width=1.0)
        self.learn("log_fault_size", self.inputs)
        self.learn("by_context", self.d + self.n + 2, context, width=1.0)

    def member(self, own: Constants) -> Member:
        # At first, a faulty input's error lies midway between its noise and its whole spread.
        spread = self.scales.side_spread[: self.inputs]
        size = 2 * (spread * self.scales.structure.input_noise).sqrt() * own["log_fault_size"].exp()
        return {"q_shares": own["q_shares"], "fault_size": size, "by_context": own["by_context"]}

    def from_context(self, member: Member, context: Tensor) -> Factors:
        """These are known before the reading is, so they count in its expected covariance."""
        if not context.shape[-1] or "by_context" not in member:
            return Factors()
        own = slice(self.inputs, None)
        standard = ((context - self.scales.side_centre[own]) / self.scales.side_spread[own]).asinh()
        factors = bounded_exp(kalman.times(member["by_context"], standard))
        q, r, push, drift = factors.split([self.d, self.n, 1, 1], dim=-1)
        return Factors(q, r, 1.0, push, drift)

    def factors(self, member: Member, verdict: Verdict, faulty: Tensor) -> Factors:
        if "q_shares" not in member:
            return Factors()
        sensors, own = self.sensors, verdict.log_noise.exp()
        of_fault = sensors.to_inputs(faulty) * member["fault_size"] / member["u"]
        # A stated accuracy is the drift's size, and no label could check a change to it.
        drift = bounded_exp(verdict.log_drift * self.scales.structure.has_truth)
        # Only an observation that is believed can say anything of the process.
        speaks = sensors.of_channel.any(0) * (1 - faulty)
        return Factors(
            q=bounded_exp(kalman.times(member["q_shares"], speaks * verdict.log_q)),
            r=sensors.to_channels(own),
            u=sensors.to_inputs(own) * (1 + of_fault.square()).sqrt(),
            push=bounded_exp((speaks * verdict.log_push).sum(-1, keepdim=True)),
            drift=sensors.to_channels(drift),
        )

    @staticmethod
    def idle(like: Tensor) -> Verdict:
        return Verdict(*[torch.zeros_like(like)] * len(Verdict._fields))
