"""Heavy tails: a surprising reading is taken as a noisier one, as under Student's t."""

from torch import Tensor

from pbkn.filters.base import Member
from pbkn.filters.bkn.part import Part

DEGREES = 4.0


class Tails(Part):
    sizes = ("tail",)

    def build(self) -> None:
        self.logit = self.learned("logit", len(self.scales.noise), first=-1.0)

    def member(self, fold: Tensor) -> Member:
        return {"tail": self.logit[fold].sigmoid()}

    def factor(self, member: Member, z: Tensor) -> Tensor:
        """On R's deviations, from the standardised innovations. An exponent of ½ is Student's."""
        return (member["tail"] * (z.detach().square() / DEGREES).log1p()).exp()
