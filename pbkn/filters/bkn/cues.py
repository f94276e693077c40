"""What the gain network sees of each sensor.

No cue has a unit or a sign: with signs, the network learns the training errors by heart.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.common.packing import Layout
from pbkn.data.tracks import Row
from pbkn.filters.bkn.level import Levels
from pbkn.filters.bkn.sensors import Sensors
from pbkn.filters.features import squash
from pbkn.statespace.geometry import Geometry
from pbkn.stepping.scales import Scales

BLAME_RATES = (0.2, 0.03)  # of the running means of the corrections that point at an input
LOUD = 10.0  # times the usual variance
FAST = 10.0  # squared deviations in a step
LEAP = 25.0  # squared deviations; a larger change in the innovation is remembered as an offset
OFFSET_READINGS = 200.0  # for so long, once the sensor is believed again
USUAL_CUES = 25  # the rest are zero on an ordinary row


class Reading(NamedTuple):
    """One row's observations against the prediction, for each channel. Missing ones are zero."""

    y: Tensor
    present: Tensor
    innovation: Tensor
    variance: Tensor  # of the innovation, at the present level
    white: Tensor  # the variance of the innovation's change from one reading to the next
    loudness: Tensor

    @property
    def heard(self) -> Tensor:
        """A reading that reports a far larger variance than usual hardly counts as one."""
        return self.present * (LOUD / self.loudness).clamp(max=1)

    @property
    def z(self) -> Tensor:
        return self.innovation * self.variance.rsqrt()


class Corrections(NamedTuple):
    """What a row's update did."""

    residual: Tensor  # the innovation that is left
    proposed: Tensor  # the correction that the readings asked for
    removed: Tensor  # and its variances
    variances: Tensor  # of the prediction
    by_input: Tensor  # ∂f/∂u, times the inputs' usual error


def _size(squared: Tensor) -> Tensor:
    return 0.4 * squared.log1p()


def _order(squared: Tensor) -> Tensor:
    """As `_size`, but it also tells a small value from none at all."""
    return 0.2 * (squared + 1e-4).log()


def _levelled(squared: Tensor) -> Tensor:
    """Motion may be far faster than any in training, and must not look strange then."""
    return squared / (1 + squared / FAST)


class Cues:
    """What it keeps of earlier rows is one packed vector, with the parts in `layout`."""

    def __init__(self, channels: Geometry, scales: Scales, sensors: Sensors) -> None:
        self.channels, self.scales, self.sensors = channels, scales, sensors
        n, self.inputs = channels.dimension, len(sensors.of_input)
        by_input = {"u": [self.inputs], "blame": [2, self.inputs], "bias": [2, self.inputs]}
        self.layout = Layout(
            {"y": [channels.size], "z": [n], "residual": [n], "offset": [n], **by_input}
        )
        context = len(scales.side_centre) - self.inputs
        self.count = USUAL_CUES + 4 + context + sensors.count

    def first(self) -> Tensor:
        past = torch.zeros(self.layout.size, dtype=torch.float64)
        for name in ("y", "u"):
            past[self.layout.slices[name]] = torch.nan
        return past

    def changes(self, past: Tensor, reading: Reading) -> tuple[Tensor, Tensor, Tensor]:
        """Since each channel's last reading: of y, of the innovation; and whether there was one."""
        filled = torch.where(reading.y.isnan(), 0.5, reading.y)  # four of these are a rotation
        change, is_first = self.channels.residual(self.layout.part(past, "y"), filled)
        jump = reading.innovation - self.layout.part(past, "residual")
        return -change * reading.present, jump * reading.present, (~is_first).double()

    def of(
        self, past: Tensor, reading: Reading, row: Row, levels: Levels, gap: Tensor, fault: Tensor
    ) -> Tensor:
        """The cues (..., sensor, cue). `fault` is the last row's."""
        sensors, last, scales = self.sensors, self.layout.unpack(past), self.scales
        change, jump, is_known = self.changes(past, reading)
        z, white, present = reading.z, reading.white, reading.present
        seen = sensors.total(present).clamp(max=1)

        def mean(values: Tensor) -> Tensor:
            return sensors.mean(values, present)

        moved, leapt = (each.square() * is_known / white for each in (change, jump))
        surprise, leap = _size(mean(z.square())), _size(mean(leapt))
        staleness = mean(_order(_levelled(moved + 1 - is_known)))
        usual = scales.noise.square() * reading.loudness * levels.common
        of_readings = [
            surprise,
            leap,
            staleness,
            _size(mean(leapt.minimum(moved))),  # a leap of the reading, and not of the filter
            _size(mean(reading.innovation * self.offset(past, reading) / white).clamp(min=0)),
            squash(mean(z * last["z"]) / 2),
            _size(
                _levelled(mean((change - jump).square() * is_known / white))
            ),  # the motion that it expected
            _size(mean(reading.innovation.square() / usual)),
            _size(mean(reading.variance / white)),
            seen
            * sensors.is_checked
            * 2
            * squash((levels.common.log() - levels.usual + levels.own.log()) / 4),
            seen * 2 * (1 + levels.evidence).rsqrt(),
        ]
        of_inputs = self._of_inputs(row.u, last)

        def others(values: Tensor, kind: Tensor) -> Tensor:
            return 2 * squash(((values * kind).sum(-1, keepdim=True) - values * kind) / 2)

        of_others = [
            others(each, sensors.observes) for each in (2 * fault, surprise, leap, staleness)
        ]
        of_others += [others(each, sensors.has_inputs) for each in (2 * fault, of_inputs[0])]
        # These are zero on an ordinary row, and the network starts out blind to them.
        steps = torch.where(row.starts_here > 0, 1.0, row.dt / scales.dt)
        own = slice(self.inputs, None)
        context = ((row.context - scales.side_centre[own]) / scales.side_spread[own]).asinh()
        unusual = [
            0.4 * (gap - 1).clamp(min=0).log1p() * seen,
            seen - sensors.total(present) / sensors.of_channel.sum(0).clamp(min=1),
            0.3 * mean(reading.loudness.log()),
            # Timestamps carry rounding errors, which Adam would take for a signal.
            torch.where((steps - 1).abs() < 0.01, 0.0, 2 * (steps - 1) / (steps + 1)),
            *(context[..., i, None] for i in range(context.shape[-1])),
            *torch.eye(sensors.count, dtype=torch.float64),
        ]
        cues = torch.broadcast_tensors(*of_readings, *of_inputs, 2 * fault, *of_others, *unusual)
        return torch.stack(cues, dim=-1).detach()

    def offset(self, past: Tensor, reading: Reading) -> Tensor:
        """The sum of a sensor's leaps. It comes back to zero when the sensor does."""
        _, jump, is_known = self.changes(past, reading)
        size = (
            self.sensors.mean(jump.square() * is_known / reading.white, reading.present) / LEAP
        ).square()
        return self.layout.part(past, "offset") + self.sensors.to_channels(size / (1 + size)) * jump

    def _of_inputs(self, u: Tensor, last: dict[str, Tensor]) -> list[Tensor]:
        scales, mean = self.scales, self.sensors.mean_of_inputs
        centre, spread = scales.side_centre[: self.inputs], scales.side_spread[: self.inputs]
        change = torch.where(
            last["u"].isnan(), 1.0, (u - last["u"]) / scales.structure.input_change
        )
        fast, slow = last["blame"].unbind(-2)
        return [
            mean(_order(change.square())),
            _order(mean(u.square() / (centre.square() + spread.square())))
            * self.sensors.has_inputs,
            _size(mean(((u - centre) / spread).square())),
            _size(mean(fast.square()) * 4 / BLAME_RATES[0]),
            _size(mean(slow.square()) * 4 / BLAME_RATES[1]),
            *(_size(mean(each.square())) for each in last["bias"].unbind(-2)),
        ]

    def after(
        self,
        past: Tensor,
        reading: Reading,
        u: Tensor,
        trust: Tensor,
        lost: Tensor,
        corrections: Corrections,
    ) -> Tensor:
        """An input with a fault shows in corrections that keep to one side along its ∂f/∂u."""
        residual, proposed, removed, variances, by_input = corrections
        last, is_read = self.layout.unpack(past), reading.heard > 0.5
        along = by_input / (variances[..., None] + 1e-30)
        push = (along * proposed[..., None]).sum(-2)
        z = push * ((along.square() * removed.clamp(min=0)[..., None]).sum(-2) + 1e-30).rsqrt()
        bias = push / ((along * by_input).sum(-2) + 1e-30)
        is_heard = (reading.present * self.sensors.is_real).amax(-1, keepdim=True)
        rates = is_heard[..., None] * past.new_tensor(BLAME_RATES)[:, None]
        new = {
            "y": torch.where(self.channels.spread_out(is_read), reading.y, last["y"]),
            "z": torch.where(is_read, reading.z, last["z"]),
            "residual": torch.where(is_read, residual, last["residual"]),
            "offset": self.offset(past, reading)
            * (1 - trust / OFFSET_READINGS)
            * (1 - lost * reading.present),
            "u": u,
            "blame": last["blame"] + rates * (2 * squash(z / 2)[..., None, :] - last["blame"]),
            "bias": last["bias"] + rates * (100 * squash(bias / 100)[..., None, :] - last["bias"]),
        }
        return self.layout.pack(new, past.shape[:-1]).detach()
