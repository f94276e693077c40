"""KalmanNet (Revach et al. 2022) in its two architectures. The covariance comes from the gain."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pbkn.common.errors import PbknError, check_choice
from pbkn.filters import kalman
from pbkn.filters.published import extraction
from pbkn.filters.published.learned_gain import Features, Gain, LearnedGain, Past, squashed
from pbkn.filters.trainable import Schedule
from pbkn.networks.chained import ChainedNetwork
from pbkn.networks.gain import GainNetwork
from pbkn.stepping.method import Member, Options

_NO_R = "KalmanNet gets its covariance from the gain and R, and the model has no R."


@dataclass(frozen=True)
class FormOptions(Options):
    form: str = "short"

    def __post_init__(self) -> None:
        check_choice("form", self.form, extraction.FORMS)


class KalmanNet(extraction.Extracted, LearnedGain):
    schedule = Schedule(steps=600, rate=0.005, losses=("l2", "empirical", "nll"))
    Options = FormOptions
    reads_noise = ("R",)

    def outputs(self, features: Features, memory: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def gain(
        self, member: Member, features: Features, prior: kalman.Prediction, past: Past
    ) -> Gain:
        outputs, memory = self.outputs(features, past.memory)
        K = self.as_gain(outputs, prior, features)
        if self.ss.R is None:
            return Gain(K, torch.full_like(prior.F, torch.nan), memory)
        R = torch.tensor(self.ss.R)
        return Gain(K, extraction.from_gain(K, prior.H, R, self.options.form), memory)

    def check_loss(self, loss: str) -> None:
        if self.ss.R is None and loss != "l2":
            raise PbknError(f"The loss {loss!r} needs a covariance. {_NO_R} Give R, or use 'l2'.")

    def covariance_note(self, loss: str | None) -> str:
        if self.ss.R is None:
            return f"{_NO_R} Give the model an R."
        return (
            "KalmanNet gets its covariance from the gain and R, so only for the states that a "
            "row's observations fix; the rest is NaN."
        )

    def finished(self, covariance: Tensor, loss: str | None) -> tuple[Tensor, Tensor]:
        return extraction.repaired(covariance, self.state_unit)


class KalmanNet1(KalmanNet):
    memory_size = 32

    def build(self) -> None:
        super().build()
        inputs = 2 * (self.m + self.n) + self.setting_size
        self.network = GainNetwork(inputs, self.m * self.n, self.memory_size)

    def outputs(self, features: Features, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.network.step({}, squashed(*features[:-1]), memory)


class KalmanNet2(KalmanNet):
    largest = 20

    def build(self) -> None:
        if max(self.m, self.n) > self.largest:
            raise PbknError(
                "kalmannet2 grows with the fourth power of the states and of the observations, "
                f"and takes at most {self.largest} of each. Use kalmannet1."
            )
        super().build()
        self.chain = ChainedNetwork(self.m, self.n, self.setting_size)
        self.memory_size = sum(self.chain.sizes)

    def outputs(self, features: Features, memory: Tensor) -> tuple[Tensor, Tensor]:
        difference, innovation, evolution, update, setting, _ = features
        seen = squashed(difference, innovation, setting)
        return self.chain(squashed(update, setting), squashed(evolution, setting), seen, memory)
