"""Random faults to lay over training data, on one sensor at a time.

They need no knowledge of a sensor but the usual size of its error.
"""

import math

import numpy as np
import torch

from pbkn.common.packing import Floats
from pbkn.filters.bayesian.method import BKN

OF_ANY = ("spikes", "offset", "offset", "noise", "stuck", "ramp", "ramp")
OF_PLACES = ("silence", "stuck")
OF_RATES = ("zero", "zero", "gain", "gain")  # and of all else whose zero is not arbitrary
SECONDS, READINGS = (15.0, 90.0), 15  # how long a fault lasts, and at least
CALM = 1.3  # the mean time between two faults, over the longest
SIZES = 5.0, 40.0  # in usual errors
SPIKY_ROWS = 0.1


class Faults:
    def __init__(self, method: BKN, rng: np.random.Generator) -> None:
        self.method, self.rng, scales, sensors = method, rng, method.scales, method.groups
        channels, inputs = method.system.channels, len(method.ss.inputs)
        self.columns = np.r_[: method.n, method.n + 2 + np.arange(inputs)]  # of a packed row
        self.owner = scales.structure.owner.numpy()
        # A rate's error shows only as it adds up, so a share of its range counts as that error.
        spreads = channels.spread_out(scales.channel_spread), scales.side_spread[:inputs]
        of_rate = torch.cat(spreads) / 20
        errors = np.r_[channels.spread_out(scales.whole_error), scales.structure.input_noise]
        self.locates = sensors.locates.numpy()
        self.usual = np.where(
            self.locates[self.owner], errors, np.maximum(errors / 3, of_rate.numpy())
        )
        odds = (method.monitor.is_checked * (1 + sensors.locates)).double().numpy()
        self.odds, self.spacing = odds / max(odds.sum(), 1), float(method.gain.spacing)

    def lay_over(self, rows: Floats) -> Floats:
        """Change a track's rows. It gives whether each sensor is faulty; NaN where that is moot.

        A fault that was followed ends with the same leap with which another begins, so the sensor
        may be named for a while after one.
        """
        time, rng = rows[:, self.method.n].clip(max=SECONDS[0] * self.spacing).cumsum(), self.rng
        labels, (least, most) = np.zeros((len(rows), len(self.odds))), SECONDS
        stretch = min(max(READINGS * self.spacing / least, 1), time[-1] / (2 * most))
        start = stretch * most * max(rng.uniform(-0.1, CALM), 0)
        while start < time[-1] and self.odds.any():
            seconds = stretch * rng.uniform(least, most)
            sensor = rng.choice(len(self.odds), p=self.odds)
            kind = rng.choice(OF_ANY + (OF_PLACES if self.locates[sensor] else OF_RATES))
            during = slice(*np.searchsorted(time, [start, start + seconds]))
            if during.stop > during.start:
                labels[during] = 0.0
                labels[during, sensor] = self._applied(
                    kind, sensor, rows[during], (time[during] - start) / seconds
                )
            if kind in ("ramp", "offset", "stuck") and self.locates[sensor]:
                end = np.searchsorted(time, start + seconds + stretch * most)
                labels[during.stop : end, sensor] = np.nan
            start += seconds + stretch * most * rng.uniform(0.3, 2 * CALM - 0.3)
        return labels

    def _applied(self, kind: str, sensor: int, rows: Floats, age: Floats) -> Floats:
        """`age` runs from 0 to 1."""
        rng, own = self.rng, self.owner == sensor
        sound, usual, way = rows[:, self.columns[own]], self.usual[own], rng.normal(size=own.sum())
        size = usual * math.exp(rng.uniform(*np.log(SIZES))) * way / np.abs(way).max()
        shocks = rng.normal(size=sound.shape)
        match kind:
            case "spikes":
                faulty = sound + 2 * size * shocks * (rng.random((len(rows), 1)) < SPIKY_ROWS)
            case "ramp":  # as real receivers do, it creeps away and leaps back
                faulty = sound + size * age[:, None]
            case "noise":
                faulty = sound + size * shocks / 2
            case "stuck":
                faulty = 0 * sound + sound[np.isfinite(sound).argmax(0), np.arange(len(usual))]
            case "zero" | "gain":
                gain = rng.choice([-1, rng.uniform(0.2, 0.7), rng.uniform(1.3, 2)])
                faulty = sound * (kind == "gain") * gain
            case "silence":
                faulty = np.nan * sound
            case _:
                faulty = sound + size
        rows[:, self.columns[own]] = faulty
        if (channels := self.method.system.channels).rotations:  # one of zeros becomes NaN
            y = torch.from_numpy(rows[:, : channels.size])
            rows[:, : channels.size] = channels.normalised(y)
        is_read = np.isfinite(sound).any(axis=1)
        last = np.maximum.accumulate(np.where(is_read, np.arange(len(rows)), 0))
        is_off = (np.abs(faulty - sound) > 3 * usual).any(axis=1)[last]
        if kind in ("spikes", "silence"):
            return is_off
        return np.where(is_off | (kind in ("noise", "stuck", "zero")), 1.0, np.nan)
