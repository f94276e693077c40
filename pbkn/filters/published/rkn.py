"""The Recurrent Kalman Network (Becker et al. 2019). It knows neither f nor h."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.filters.features import bounded_exp, circumstance_count, circumstances, gap_after
from pbkn.filters.published import extraction
from pbkn.filters.trainable import Schedule, Trainable
from pbkn.networks.layers import Dense
from pbkn.statespace.geometry import wrap
from pbkn.statespace.model import system_of
from pbkn.stepping.method import Estimate, Member

BASES, BAND, WIDTH = 8, 2, 32  # BAND diagonals on each side of the main one
# A learned transition can be unstable, and must not overflow in a long gap.
LARGEST = 1e3


class LatentState(NamedTuple):
    x: Tensor  # decoded
    mean: Tensor  # (..., 2, d): the half that is observed, and the half that remembers
    variance: Tensor  # (..., 3, d): the diagonals of the upper, lower and side blocks
    gap: Tensor


class Coder(nn.Module):
    """A linear map plus a hidden layer."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.linear = Dense(inputs, outputs, gain)
        self.hidden, self.last = Dense(inputs, WIDTH), Dense(WIDTH, outputs, gain=0.0)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(x) + self.last(torch.relu(self.hidden(x)))


def _standard(values: Tensor, centre: Tensor, spread: Tensor, is_angle: Tensor) -> Tensor:
    """Standardised, with an angle as its sine and, at the end, its cosine. NaN becomes 0."""
    offset = values - centre
    parts = (
        torch.where(is_angle, offset.sin(), offset / spread),
        offset[..., _where(is_angle)].cos(),
    )
    joined = torch.cat(parts, dim=-1)
    return torch.where(joined.isnan(), 0.0, joined)


def _where(flags: Tensor) -> Tensor:
    return flags.nonzero()[:, 0]


class RKN(extraction.Extracted, Trainable):
    schedule = Schedule(steps=1200, rate=0.01)

    def build(self) -> None:
        ss, m, d = self.ss, self.m, max(12, self.m)
        states, inputs = m + int(system_of(ss).space.is_angle.sum()), len(ss.inputs)
        setting = circumstance_count(self.n, self.context_size)
        seen = self.n + int(system_of(ss).channels.is_angle.sum()) + setting + inputs
        self.encoder, self.encoder_variance = Coder(seen, d), Coder(seen, d, gain=0.0)
        self.from_start, self.start_variance = Dense(states, 2 * d), Dense(1, 2 * d, gain=0.0)
        self.mixer = Dense(2 * d + setting + inputs, BASES)
        self.bases = Dense(BASES, 4 * d * (2 * BAND + 1), gain=0.05)
        self.control = Coder(inputs, 2 * d, gain=0.0) if inputs else None
        self.process_noise = Dense(setting, 2 * d, gain=0.0)
        self.decoder, self.decoder_variance = Coder(2 * d, states), Coder(3 * d, m, gain=0.0)
        columns = torch.arange(d)[:, None] + torch.arange(-BAND, BAND + 1)
        self.columns, self.in_band = columns.clamp(0, d - 1), (columns >= 0) & (columns < d)
        with torch.no_grad():  # a slow rotation between the two halves
            first = self.bases.weight[:, -1].view(2, 2, d, -1)
            first[..., BAND] = torch.tensor([[0.97, 0.2], [-0.2, 0.97]])[..., None]
            self.decoder.linear.weight[:m, :-1] = 0.0

    def start(self, x: Tensor, starts_here: Tensor) -> LatentState:
        scales = self.scales
        given = self.from_start(
            _standard(x, scales.centre, scales.spread, self.system.space.is_angle)
        )
        mean = torch.where(starts_here, 0.0, given).unflatten(-1, (2, -1))
        variance = bounded_exp(self.start_variance(starts_here.double()) + 3 * starts_here)
        variance = variance.unflatten(-1, (2, -1))
        side = torch.zeros_like(variance[..., :1, :])
        return LatentState(
            x, mean, torch.cat([variance, side], dim=-2), torch.zeros_like(x[..., :1])
        )

    def step(self, member: Member, state: LatentState, row: Row) -> tuple[LatentState, Estimate]:
        ss, scales, inputs = self.ss, self.scales, slice(len(self.ss.inputs))
        setting = circumstances(row, state.gap, scales)
        u = (row.u - scales.side_centre[inputs]) / scales.side_spread[inputs]
        mean, upper, lower, side = self._predict(state, setting, u)

        y = _standard(
            row.y, scales.channel_centre, scales.channel_spread, system_of(ss).channels.is_angle
        )
        seen = torch.cat([y, setting, u], dim=-1)
        weight = 1 / (upper + bounded_exp(self.encoder_variance(seen)))
        weight = torch.where(row.y.isnan().all(-1, keepdim=True), 0.0, weight)
        gain = torch.stack([upper, side], dim=-2) * weight[..., None, :]
        mean = mean + gain * (self.encoder(seen) - mean[..., 0, :])[..., None, :]
        kept = 1 - gain[..., 0, :]
        variance = torch.stack([kept * upper, lower - gain[..., 1, :] * side, kept * side], dim=-2)

        x, variances = self._decode(mean, variance)
        new = LatentState(x, mean, variance, gap_after(state.gap, row, scales))
        return new, Estimate(x, extraction.from_outputs(variances))

    def _predict(self, state: LatentState, setting: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        choice = self.mixer(torch.cat([state.mean.flatten(-2), setting, u], dim=-1))
        weights = bounded_exp(choice)
        bands = self.bases(weights / weights.sum(-1, keepdim=True))
        bands = torch.where(self.in_band, bands.unflatten(-1, (2, 2, *self.columns.shape)), 0.0)
        mean = (bands * state.mean[..., None, :, self.columns]).sum((-3, -1))
        if self.control is not None:
            mean = mean + self.control(u).unflatten(-1, (2, -1))

        upper, lower, side = state.variance[..., self.columns].unbind(-3)
        a, b, c, d = bands.flatten(-4, -3).unbind(-3)
        noise = bounded_exp(self.process_noise(setting) - 1).chunk(2, dim=-1)
        top, bottom = (a * upper + b * side, a * side + b * lower), (c * upper + d * side)
        diagonals = (
            (a * top[0] + b * top[1]).sum(-1) + noise[0],
            (c * bottom + d * (c * side + d * lower)).sum(-1) + noise[1],
            (c * top[0] + d * top[1]).sum(-1),
        )
        shrink = 1 / ((diagonals[0] + diagonals[1]) / LARGEST**2).clamp(min=1.0)
        return mean.clamp(-LARGEST, LARGEST), *(shrink * diagonal for diagonal in diagonals)

    def _decode(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        scales, is_angle = self.scales, self.system.space.is_angle
        outputs = self.decoder(mean.flatten(-2))
        own = outputs[..., : self.m]
        cosines = outputs[..., torch.where(is_angle, self.m + is_angle.cumsum(0) - 1, 0)]
        offset = torch.where(is_angle, own.atan2(1 + cosines * is_angle), own * scales.spread)
        factor = bounded_exp(self.decoder_variance(variance.flatten(-2).asinh()), 9.0)
        return wrap(scales.centre + offset, is_angle), (0.3 * scales.spread * factor).square()
