"""The distribution of a dropout mask, and the KL divergence that is the paper's regulariser."""

import math
from collections.abc import Sequence

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import register_kl
from torch.nn.functional import softplus

TEMPERATURE = 0.1


class Concrete(dist.TorchDistribution):
    """Relaxed keep-masks. They are sampled in logits, so nothing is clamped.

    A unit's mask stands for its outgoing weights θ, which are 0 or θ / (1 − p). So a guide knows
    their `squares`, ‖θ‖², and a prior knows their `precision`.
    """

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.unit_interval
    has_rsample = True

    def __init__(
        self, logits: Tensor, squares: Tensor | float = 0.0, precision: float = 0.0
    ) -> None:
        self.logits, self.squares, self.precision = logits, squares, precision
        super().__init__(logits.shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "Concrete":
        return Concrete(self.logits.expand(batch_shape), self.squares, self.precision)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(tuple(sample_shape))
        noise = torch.rand(shape, dtype=self.logits.dtype).logit()
        return torch.sigmoid((self.logits + noise) / TEMPERATURE)

    def log_prob(self, value: Tensor) -> Tensor:
        logit = value.logit(eps=1e-15)
        noise = TEMPERATURE * logit - self.logits
        return math.log(TEMPERATURE) + noise - 2 * softplus(noise) + 2 * softplus(logit) - logit


@register_kl(Concrete, Concrete)
def _divergence(guide: Concrete, prior: Concrete) -> Tensor:
    """As in Gal, Hron and Kendall's concrete dropout: that of the weights, plus the mask's."""
    kept = guide.logits.sigmoid()
    of_mask = kept * (guide.logits - prior.logits) - softplus(guide.logits) + softplus(prior.logits)
    return prior.precision / 2 * guide.squares / kept + of_mask
