"""Wild observations count as missing, unless they persist: then it is the filter that is lost."""

import torch
from torch import Tensor, nn

MOST_TRUST = 5.0  # wild readings in a row that a settled filter holds out against
GAP_PER_TRUST = 5.0  # readings missed; after a long gap, a surprise is the filter's own fault
# The least threshold in standard deviations, with and without a running noise level.
THRESHOLD, THRESHOLD_AT_FIXED_LEVEL = 7.0, 20.0
# While the level rests on less evidence than this, the threshold widens, as Student's t does.
DOUBTFUL_EVIDENCE = 14.0
# The threshold lies this far beyond training's largest innovation, unless that one was wild itself.
MARGIN, USUAL_QUANTILE = 1.5, 0.99


class Gate(nn.Module):
    threshold: Tensor  # for each channel

    def __init__(self, spacing: Tensor) -> None:
        super().__init__()
        self.spacing = spacing
        self.register_buffer("threshold", torch.full_like(spacing, THRESHOLD_AT_FIXED_LEVEL))

    def set_from(self, innovations: Tensor, has_level: bool) -> None:
        """Beyond what training showed, which is the network's to handle; in deviations."""
        sizes = nn.functional.pad(innovations.abs(), (0, 0, 1, 0))  # there may be none
        wild = THRESHOLD * sizes.nanquantile(USUAL_QUANTILE, dim=0)
        largest = sizes.nan_to_num(0).amax(0).minimum(wild)
        least = THRESHOLD if has_level else THRESHOLD_AT_FIXED_LEVEL
        self.threshold.copy_((MARGIN * largest).nan_to_num(0).clamp(min=least))

    def forward(
        self, squares: Tensor, present: Tensor, trust: Tensor, gap: Tensor, evidence: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The channels to use, whether the filter is lost (..., 1), and each channel's trust."""
        widening = 1.0 if evidence is None else 1 + DOUBTFUL_EVIDENCE / evidence
        wild = (squares > self.threshold.square() * widening).double()
        lost = (wild * (trust < 1 + (gap / (GAP_PER_TRUST * self.spacing)).floor())).amax(
            -1, keepdim=True
        )
        trust = (trust + present - 2 * wild).clamp(0, MOST_TRUST)
        return present * (1 - wild * (1 - lost)), lost > 0, trust * (1 - wild * lost)
