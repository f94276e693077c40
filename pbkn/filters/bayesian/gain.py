"""What the gain network reads, and what its outputs mean. With zeros, it changes nothing.

It runs on rows where a sensor that locates has a reading. Its factors hold until the next.
"""

import torch
from torch import Tensor

from pbkn.common.packing import Layout
from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.features import squash
from pbkn.filters.robust.model import Factors, LayeredModel
from pbkn.filters.robust.step import Seen
from pbkn.networks.gain import GainNetwork
from pbkn.stepping.method import Member

Memory = dict[str, Tensor]
MOST_APART = 4  # sensors that locate; more are pooled, as the sightings of many landmarks are
OF_SENSOR = ("weight", "r", "drift")
OF_FILTER = ("q", "u", "disturbance", "report", "report_by_gap")
LARGEST_LOG = 5.0  # of a factor


class GainFactors:
    def __init__(self, model: LayeredModel, width: int) -> None:
        self.model, sensors = model, model.groups
        own = torch.eye(sensors.count).double()[:, sensors.locates]
        self.pools = own if own.shape[1] <= MOST_APART else own.sum(1, keepdim=True)
        self.of_channel = sensors.of_channel @ self.pools  # (channel, pool)
        self.spacing, count = sensors.spacing[sensors.locates].min(), self.pools.shape[1]
        # A sign means nothing along a map's axes, but a range is more often too long than short.
        structure, is_located = model.scales.structure, self.of_channel.any(1)
        self.is_signed = is_located & (self.of_channel @ self.of_channel.sum(0) <= 8)
        self.is_signed &= ~(structure.shows & model.restart.is_position).any(1)
        self.moves = structure.moves.any(1)
        self.inputs = (
            5 * count + int(self.is_signed.sum() + self.moves.sum()) + model.context_size + 3
        )
        self.outputs = Layout(
            {**dict.fromkeys(OF_SENSOR, (count,)), **dict.fromkeys(OF_FILTER, (1,))}
        )
        sizes = {"recurrent": width, "outputs": self.outputs.size, "last_z": len(is_located)}
        self.memory = {f"gain_{name}": [size] for name, size in (sizes | {"gap": 1}).items()}

    def step(
        self,
        network: GainNetwork,
        member: Member,
        old: Memory,
        row: Row,
        seen: Seen,
        log_scale: Tensor,
    ) -> Memory:
        present = seen.present * self.of_channel.any(1)
        counts, S = present @ self.of_channel, kalman.diagonal(seen.S)
        is_read = counts.sum(-1, keepdim=True) > 0
        z = (seen.e * S.rsqrt()).asinh().detach()
        gap = old["gain_gap"] + seen.prior.dt / self.spacing

        def mean(by_channel: Tensor) -> Tensor:
            return (by_channel * present) @ self.of_channel / counts.clamp(min=1)

        model, scales = self.model, self.model.scales
        motion = (seen.prior.motion / scales.error)[..., model.restart.is_moved]
        speed = motion.square().sum(-1, keepdim=True) * (self.spacing / row.dt.clamp(min=1e-9)) ** 2
        features = [
            counts.clamp(max=1) - 1,
            mean(z.square()).sqrt() - 0.7 * counts.clamp(max=1),
            mean(z * old["gain_last_z"]) / 2,
            mean((S / scales.noise.square()).log()) / 4,
            mean(torch.as_tensor(model.noise.variance_ratio(member, row.variance)).log()) / 2,
            z[..., self.is_signed],
            (row.u / scales.side_spread[: len(self.moves)])[..., self.moves].abs().asinh(),
            model.context.standardised(row.context),
            gap.log1p() / 2 - 0.35,
            squash(log_scale / 4),
            (speed + 1e-3).log() / 5,
        ]
        given = torch.cat([each.expand(*z.shape[:-1], -1) for each in features], dim=-1)
        outputs, recurrent = network.step(member, given.detach(), old["gain_recurrent"])
        outputs = member["network_share"] * LARGEST_LOG * squash(outputs / LARGEST_LOG)
        return {
            "gain_recurrent": torch.where(is_read, recurrent, old["gain_recurrent"]),
            "gain_outputs": torch.where(is_read, outputs, old["gain_outputs"]),
            "gain_last_z": torch.where(present > 0, z, old["gain_last_z"]),
            "gain_gap": torch.where(is_read, 0.0, gap),
        }

    def _factor(self, memory: Memory, name: str) -> Tensor:
        return self.outputs.part(memory["gain_outputs"], name)

    def of_process(self, memory: Memory) -> Factors:
        own = {name: self._factor(memory, name).exp() for name in ("q", "u", "disturbance")}
        return Factors(**own, drift=(self._factor(memory, "drift") @ self.of_channel.T).exp())

    def of_reading(self, memory: Memory) -> tuple[Factors, Tensor]:
        """The factor on each channel's noise, and that on each sensor's weight."""
        r = (self._factor(memory, "r") @ self.of_channel.T).exp()
        return Factors(r=r), (self._factor(memory, "weight") @ self.pools.T).exp()

    def log_report(self, memory: Memory) -> Tensor:
        by_gap = self._factor(memory, "report_by_gap") * memory["gain_gap"].log1p() / 4
        return (self._factor(memory, "report") + by_gap) * self.model.scales.labelled
