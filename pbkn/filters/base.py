"""What today's methods share. A new one adds `build`, `start` and `step`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import distances, moments, start
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import Dense
from pbkn.stepping.method import Draw, Estimate, Latent, Member, Stepping, Total


class Method(Stepping):
    network: GainNetwork  # in Bayesian methods, the one with the latent sites

    @classmethod
    def settled(cls, loss: str | None, options: Any) -> tuple[str | None, Any]:
        """The loss and the options, where the default of one follows from the other."""
        return loss, options

    def for_running(self) -> "Method":
        """Once it is trained."""
        return self

    def origin(self, initial_state: Tensor, first_row: Tensor) -> Tensor:
        row = Row.unpack(self.ss, first_row)
        return start.completed(self.ss, self.scales, initial_state, row)

    def latents(self) -> Sequence[Latent]:
        return self.network.latents() if self.is_bayesian else []

    def member(self, draw: Draw) -> Member:
        return self.network.applied(draw) if self.is_bayesian else {}

    def layers(self) -> list[Dense]:
        return [layer for layer in self.modules() if isinstance(layer, Dense)]

    def pooled(self, estimate: Estimate, role: Tensor, total: Total) -> Tensor:
        return moments.moments(self, estimate, role, total)

    def expectation(self, estimate: Estimate, role: Tensor, total: Total) -> tuple[Tensor, Tensor]:
        return distances.expectation(self, estimate, role, total)

    def squared_distances(self, candidates: Tensor, y: Tensor, S: Tensor) -> Tensor:
        return distances.squared_distances(self, candidates, y, S)
