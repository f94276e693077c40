"""The running statistics from which the monitor tells a faulty sensor.

The separation D is, to first order, how far the estimate is from that of a filter which had gone
without the sensors that locate for a while. It is aviation's test of solution separation.
"""

import math

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.features import squash
from pbkn.filters.hypotheses import APART
from pbkn.filters.robust.model import LayeredModel
from pbkn.filters.robust.step import Gains, Seen, State

Memory = dict[str, Tensor]
# The seconds that the statistics look back; and at least so many readings.
SHORT, MIDDLE, LONG = 3.0, 15.0, 70.0
LEAP = 2.5  # usual errors
ROUGH = 5.0  # deviations, by which the innovations of a sensor that keeps leaping change


class Symptoms:
    def __init__(self, model: LayeredModel) -> None:
        self.model, self.sensors = model, (sensors := model.groups)
        self.moves = model.scales.structure.moves.any(1)
        self.of_input = sensors.of_input * self.moves[:, None]
        self.is_watched = sensors.observes | self.of_input.any(0)
        self.located = sensors.to_channels(sensors.locates.double())
        self.is_shown = sensors.shows[sensors.locates].any(0)
        self.places = self.is_shown & model.restart.is_moved
        self.places = self.places if self.places.any() else self.is_shown
        self.spacing = sensors.spacing[sensors.locates].min()
        d, n, count, inputs = len(self.is_shown), len(self.located), sensors.count, len(self.moves)
        sizes = {"separation": d, "net_leap": d, "last_values": model.n + inputs}
        sizes |= dict.fromkeys(("last_z", "mean_z", "residual"), n)
        sizes |= dict.fromkeys(("level", "roughness", "leap"), count)
        sizes |= dict.fromkeys(("jitter", "blame", "blame_by_size"), inputs)
        sizes |= {"travel": count * int(self.places.sum()), "usual_scale": 1, "readings": 1}
        self.sizes = sizes | dict.fromkeys(
            ("along", "has_leapt", "stays_away", "named", "warmth"), 1
        )
        self.size = 5 * int(sensors.observes.sum()) + int(self.is_watched.sum()) + 5
        self.size += 4 * int(self.moves.sum()) + int((~self.is_shown).sum())

    def memory(self, hidden: int) -> dict[str, list[int]]:
        """The separation goes on over the hidden states."""
        return {name: [size + hidden * (name == "separation")] for name, size in self.sizes.items()}

    def _rate(self, seconds: float, spacing: Tensor) -> Tensor:
        return (spacing / seconds).clamp(max=1 / seconds)

    def before(self, old: Memory, state: State, row: Row, seen: Seen) -> tuple[Memory, Tensor]:
        """With this row's readings; and the features."""
        model, sensors, scales = self.model, self.sensors, self.model.scales
        is_read, usual = seen.counts.clamp(max=1), old["usual_scale"].relu().exp()
        judged = seen.present * (1 - sensors.to_channels(seen.is_first))
        z = (judged * seen.e * (seen.variances * usual).rsqrt()).detach()

        def size(by_channel: Tensor, read: Tensor = seen.present) -> Tensor:
            squares = sensors.total(by_channel.square() * read)
            return (squares / sensors.total(read).clamp(min=1)).log1p()

        short = is_read * self._rate(SHORT, sensors.spacing)
        now = size(z)
        change = size(z - old["last_z"])
        rate = sensors.to_channels(short) * seen.present
        fading = 1 - is_read * self._rate(LONG, sensors.spacing)
        new = {
            "last_z": torch.where(seen.present > 0, z, old["last_z"]),
            "mean_z": old["mean_z"] + rate * (z.asinh() - old["mean_z"]),
            "level": old["level"] + short * (now - old["level"]),
            "roughness": old["roughness"] + short * (change - old["roughness"]),
            "leap": (old["leap"] * fading).maximum(change),
        }
        # How far the body has gone, by the other sensors' word, while this one has not changed.
        y = torch.where(model.system.channels.spread_out(seen.present) > 0, row.y, torch.nan)
        values = torch.cat([y, row.u], dim=-1)
        is_new = (values != old["last_values"]) & ~values.isnan()
        owners = torch.eye(sensors.count).double()[scales.structure.owner]
        travel = old["travel"].unflatten(-1, (sensors.count, -1))
        travel = travel + (seen.prior.motion / scales.error)[..., None, self.places].detach()
        travel = torch.where((is_new.double() @ owners > 0)[..., None], 0.0, travel)
        step = (row.u - old["last_values"][..., model.n :]).abs() / scales.structure.input_change
        new |= {
            "travel": travel.flatten(-2),
            "last_values": torch.where(values.isnan(), old["last_values"], values),
            "jitter": old["jitter"] + self._rate(SHORT, row.dt) * (step.log1p() - old["jitter"]),
        }

        d = len(self.is_shown)
        F, H = seen.prior.F.detach(), seen.H.detach()
        new["separation"] = separation = kalman.times(F, old["separation"])
        unit, read = scales.whole_error * usual.sqrt(), self.located * seen.present
        apart = kalman.times(H, separation) / unit
        variances = kalman.diagonal(kalman.from_upper(state.P))[..., :d]

        def located(by_channel: Tensor) -> Tensor:
            squares = (by_channel.square() * read).sum(-1, keepdim=True)
            return (squares / read.sum(-1, keepdim=True).clamp(min=1)).log1p()

        # The leaps from one reading to the next add up to an offset, until the sensor leaps back.
        jump = judged * read * (seen.e.detach() - old["residual"])
        is_prompt = old["silence"][..., sensors.locates].amin(-1, True) < 3 * self.spacing
        is_leap = is_prompt & (located(jump / unit) > math.log1p(LEAP**2))
        new["net_leap"] = old["net_leap"] + is_leap * model.restart.move(H, jump)
        offset = located(kalman.times(H[..., :d], new["net_leap"]) / unit)
        # A reading that takes the separation back is no new fault, but the end of one.
        returns = located(apart + judged * seen.e / unit) < located(apart)
        is_rough = new["roughness"][..., sensors.locates].amax(-1, True) > math.log1p(ROUGH**2)
        is_offset = offset > math.log1p(LEAP**2)
        new["has_leapt"] = (is_offset & ~returns | is_rough).double()
        new["stays_away"] = (is_offset & (old["named"] < LONG)).double()
        # A wrong speed pulls along the path, however that turns.
        path = kalman.times(H[..., :d], seen.prior.motion.detach()) * read / unit
        along = (path * z).sum(-1, True) * (path.square().sum(-1, True) + 1e-12).rsqrt()
        rate = read.amax(-1, keepdim=True) * self._rate(2 * SHORT, self.spacing)
        new["along"] = old["along"] + rate * (along.asinh() - old["along"])
        # From 0 to 1, while the statistics still show how the track began.
        warming = read.amax(-1, keepdim=True) * self._rate(MIDDLE, self.spacing)
        new["warmth"] = (old["warmth"] + warming).clamp(max=1)
        by_sensor = [
            now,
            new["level"],
            size(new["mean_z"], 1 + 0 * read),
            new["roughness"],
            new["leap"],
        ]
        # It tells a dead input. Driving faster than in training is no fault.
        size_of_input = (row.u.abs() / scales.side_spread[: len(self.moves)]).clamp(max=1)
        by_input = [new["jitter"], size_of_input.asinh(), old["blame"].abs(), old["blame_by_size"]]
        of_states = (separation[..., :d].square() / (variances * usual + 1e-30)).log1p()
        features = [
            *(each[..., sensors.observes] for each in by_sensor),
            travel.square().sum(-1).log1p()[..., self.is_watched].clamp(max=8),
            *(each[..., self.moves] for each in by_input),
            of_states[..., ~self.is_shown],
            new["along"].abs(),
            offset,
            located(apart),
            located(apart + judged * seen.e / unit),
            located(seen.variances.sqrt() / scales.noise),
        ]
        return new, torch.cat([f.expand(*z.shape[:-1], -1) for f in features], dim=-1).detach()

    def after(
        self,
        old: Memory,
        state: State,
        row: Row,
        seen: Seen,
        gains: Gains,
        alarms: Tensor,
        log_scale: Tensor,
    ) -> Memory:
        """With the row's update.

        While a sensor that locates is named, the separation is kept, for a time. While another is
        named, the corrections are its doing, and are soon forgotten.
        """
        scales, d, separation = self.model.scales, len(self.is_shown), old["separation"]
        pulled = torch.zeros_like(separation)
        for sensor, (K, H, correction) in gains.items():
            if self.sensors.locates[sensor]:
                pulled = pulled + correction.detach() * (1 - seen.is_first[..., sensor, None])
            else:  # the other filter would have had this reading too
                separation = separation - kalman.times(K, kalman.times(H, separation)).detach()
        is_read = (seen.counts * self.sensors.locates).sum(-1, keepdim=True).clamp(max=1)
        of_place, of_other = (
            (alarms * own).amax(-1, True) for own in (self.sensors.locates, ~self.sensors.locates)
        )
        # The first corrections of a track, or after a search for the heading, show no fault.
        readings = old["readings"] + is_read
        if self.model.hypotheses.angles:
            readings = torch.where(state.hypothesis[..., 1:] == APART, is_read, readings)
        settled = (readings * self._rate(2 * MIDDLE, self.spacing)).clamp(max=1) ** 4
        named = (old["named"] + is_read * self.spacing * (2 * of_place - 1)).clamp(0, 2 * LONG)
        forgetting = is_read * self._rate(MIDDLE, self.spacing) * (1 - of_place * (named < LONG))
        separation = (separation + settled * pulled) * (
            1 - forgetting - is_read * of_other * self._rate(SHORT, self.spacing)
        )

        change = torch.stack([correction for *_, correction in gains.values()]).sum(0)
        residual = (seen.e - kalman.times(seen.H, change)).detach()
        pulled = pulled[..., :d]
        # The error of each input, over its spread, that would have needed this correction.
        variances = kalman.diagonal(kalman.from_upper(state.P))[..., :d, None].detach()
        spread = scales.side_spread[: len(self.moves)]
        G = seen.prior.G.detach() * spread * (self.spacing / row.dt.clamp(min=1e-9))[..., None]
        weighted = G / (variances + 1e-30)
        error = (weighted * pulled[..., None]).sum(-2) / ((weighted * G).sum(-2) + 1e-9)
        error, rate = (10 * error).asinh(), is_read * self._rate(2 * SHORT, self.spacing)
        travel = old["travel"].unflatten(-1, (self.sensors.count, -1))
        settling = (is_read / readings.clamp(min=1)).maximum(forgetting * MIDDLE / (2 * LONG))
        return {
            "separation": separation,
            "residual": torch.where(seen.present > 0, residual, old["residual"]),
            "net_leap": old["net_leap"] * (1 - forgetting),
            "blame": old["blame"] + rate * (error - old["blame"]),
            "blame_by_size": old["blame_by_size"]
            + rate * (error * squash(row.u / spread) - old["blame_by_size"]),
            "travel": (travel - (pulled / scales.error)[..., None, self.places]).flatten(-2),
            "usual_scale": old["usual_scale"]
            + settling * (log_scale.detach() - old["usual_scale"]),
            "readings": readings,
            "named": named,
        }
