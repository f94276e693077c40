"""Random faults to lay over training windows, on one sensor at a time.

They need no knowledge of a sensor but the usual size of its error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from pbkn.data.values import Floats
from pbkn.filters import kalman
from pbkn.filters.bkn.step import AugmentedFilter

OF_ANY: tuple[str, ...] = ("spikes", "offset", "offset", "noise", "stuck") * 2 + ("ramp", "wander")
OF_OBSERVATIONS = ("silence", "offset")
OF_RATES = ("zero", "gain", "gain") * 2  # and of all else whose zero is not arbitrary
# With nothing to check it against, a sensor that moves away must be followed.
OF_UNCHECKED = ("spikes", "spikes", "stuck")
# A fault lasts from SHORTEST rows up to a minute, or up to a number of rows in LONGEST.
SHORTEST, SECONDS, LONGEST = 10, 60.0, (300, 3000)
CALM = 0.8  # the mean time between two faults, over the mean length of one
CALM_IF_UNCHECKED = 4.0
SETTLING = 60  # readings after a start; before those, nothing could tell that a sensor is off
ONE_CHANNEL, SPIKY_ROWS = 0.25, 0.1  # shares of the faults, and of the rows of one with spikes
KICKED, KICK = 0.04, (3.0, 30.0)  # the share of the windows, and the size in deviations
LEAST_TURN = 0.03  # in radians, in place of an angle's deviation: a start may face any way


@dataclass(frozen=True)
class Fault:
    sensor: int
    kind: str
    length: int  # in rows
    size: Floats  # for each of the sensor's channels; zero for one that is spared
    gain: float
    fade: float  # its length over that of its end
    age: int = 0
    held: Floats | None = None  # a stuck sensor's value, or how far one has wandered


class Faults:
    """`usual` is the size of each channel's error, and `rows` the usual length of a track."""

    def __init__(
        self, method: AugmentedFilter, usual: Floats, rows: int, rng: np.random.Generator
    ) -> None:
        self.method, self.rng, scales, rig = method, rng, method.scales, method.rig
        channels, inputs = method.system.channels, len(method.ss.inputs)
        self.columns = np.r_[: method.n, method.n + 2 + np.arange(inputs)]  # of a packed row
        self.owner = scales.structure.owner.numpy()
        noise = (
            method.noise.input_error(
                AugmentedFilter.member(method, {"fold": torch.arange(method.folds)})
            )
            .mean(0)
            .numpy()
        )
        usual, spread = (
            channels.spread_out(torch.as_tensor(v)).numpy() for v in (usual, scales.channel_spread)
        )
        # From just beyond a sensor's error to far beyond it, or to the whole range of an input.
        self.least = np.r_[usual, 2 * noise]
        self.most = np.r_[
            np.clip(spread / 10, 50 * usual, 1000 * usual),
            np.maximum(2 * scales.side_spread[:inputs].numpy(), 30 * noise),
        ]
        moves = rig.of_input[scales.structure.moves.any(1)].any(0)
        odds = (1.5 * rig.observes + torch.where(moves, 1.0, 0.3) * rig.has_inputs).double().numpy()
        self.is_position = scales.structure.has_arbitrary_origin & ~method.system.space.is_circular
        self.odds = odds / odds.sum()
        self.longest = max(min(np.clip(SECONDS / float(scales.dt), *LONGEST), rows), 2 * SHORTEST)
        if (is_held := rig.is_checked & rig.observes).any():  # a longer fault would be followed
            self.longest = min(
                self.longest, float((method.trust.patience * rig.spacing)[is_held].min())
            )
        calm = CALM if is_held.any() else CALM_IF_UNCHECKED
        self.calm = calm * (self.longest - SHORTEST) / math.log(self.longest / SHORTEST)
        self.settling = int(min(SETTLING * float(rig.spacing.max()), rows / 3))

    def lay_over(
        self, rows: Floats, fault: Fault | None, is_start: bool
    ) -> tuple[Floats, Fault | None]:
        """Change a window's rows. `fault` is one that goes on from the window before.

        It gives whether each sensor is faulty (row, sensor), and the fault that is left at the end.
        """
        labels = np.zeros((len(rows), len(self.odds)))
        at = self.settling * is_start
        while True:
            if fault is None:
                at += int(self.rng.exponential(self.calm))
                if at >= len(rows):
                    break
                fault = self._drawn()
            during = slice(at, min(at + fault.length - fault.age, len(rows)))
            labels[during, fault.sensor], fault = self._applied(fault, rows[during])
            if (at := during.stop) == len(rows):
                break
            fault = None
        unfinished = fault if fault is not None and fault.age < fault.length else None
        return labels + self.none_in(rows), unfinished

    def none_in(self, rows: Floats) -> Floats:
        """The labels of sound rows: 0 where a sensor has a reading, and NaN elsewhere."""
        is_read = np.isfinite(rows[..., self.columns]) @ np.eye(len(self.odds))[self.owner] > 0
        return np.where(is_read, 0.0, np.nan)

    def _drawn(self) -> Fault:
        rng, rig = self.rng, self.method.rig
        sensor = int(rng.choice(len(self.odds), p=self.odds))
        is_placed = (rig.shows[sensor] * self.is_position).any() and not rig.has_inputs[sensor]
        kinds = OF_ANY + OF_OBSERVATIONS * (not rig.has_inputs[sensor]) + OF_RATES * (not is_placed)
        kinds = kinds if rig.has_inputs[sensor] or rig.is_checked[sensor] else OF_UNCHECKED
        own = self.owner == sensor
        least, most, share = 2 * self.least[own], self.most[own], rng.random()
        way = rng.normal(size=len(least))
        if rng.random() < ONE_CHANNEL and not self.method.system.channels.rotations:
            way *= np.arange(len(way)) == rng.integers(len(way))
        with np.errstate(all="ignore"):  # a channel that the filter discounts has no usual error
            size = np.nan_to_num(
                least * (most / least) ** share * way / np.abs(way).max(), posinf=0, neginf=0
            )
        length = round(SHORTEST * (self.longest / SHORTEST) ** rng.random())
        return Fault(
            sensor,
            str(rng.choice(kinds)),
            length,
            size,
            rng.uniform(-1.2, 2.2),
            3.0 if rng.random() < 0.85 else 1e9,
        )

    def _applied(self, fault: Fault, rows: Floats) -> tuple[Floats, Fault]:
        rng, own, size, held = self.rng, self.owner == fault.sensor, fault.size, fault.held
        sound = rows[:, self.columns[own]]
        shocks, age = rng.normal(size=sound.shape), fault.age + np.arange(len(rows))[:, None]
        # What comes slowly mostly goes slowly. Or a leap would as often end a fault as begin one.
        fading = np.minimum(1, fault.fade * (1 - age / fault.length))
        match fault.kind:
            case "spikes":
                error = 2 * size * shocks * (rng.random((len(rows), 1)) < SPIKY_ROWS)
            case "ramp":
                error = size * age / fault.length * fading
            case "wander":
                error = (0 if held is None else held) + size * shocks.cumsum(0) / math.sqrt(
                    fault.length
                )
                held, error = error[-1], error * fading
            case "noise":
                error = size * shocks / 2
            case "stuck":
                first = sound[np.isfinite(sound).argmax(0), np.arange(sound.shape[1])]
                held = first if held is None else np.where(np.isnan(held), first, held)
                error = held - sound
            case "zero":
                error = -sound
            case "gain":
                error = (fault.gain - 1) * sound
            case "silence":
                error = np.nan * sound
            case _:
                error = size + 0 * sound
        error = np.where(size != 0, error, 0.0)
        faulty = sound + error
        if fault.kind == "stuck" and held is not None:  # exactly, as a real sensor is
            faulty = np.where((size != 0) & np.isfinite(sound), held, sound)
        rows[:, self.columns[own]] = faulty
        if (channels := self.method.system.channels).rotations:  # one of zeros becomes NaN
            y = rows[:, : channels.size]
            y[:] = channels.normalised(torch.from_numpy(y)).numpy()
        is_off = (np.abs(size / 2 if fault.kind == "noise" else error) > self.least[own]).any(-1)
        return is_off, replace(fault, age=fault.age + len(rows), held=held)

    def kick(self, states: Floats, continues: np.ndarray) -> None:
        """Throw some packed states off. Sometimes it is the filter that is wrong."""
        layout, space, rng = self.method.state_layout, self.method.system.space, self.rng
        (chosen,) = (continues & (rng.random(len(states)) < KICKED)).nonzero()
        x, P = (torch.from_numpy(layout.part(states[chosen], name)) for name in ("x", "P"))
        deviations = kalman.diagonal(kalman.from_upper(P))[:, : space.dimension].clamp(min=0).sqrt()
        sizes = (
            KICK[0]
            * (KICK[1] / KICK[0]) ** rng.random((len(x), 1))
            * rng.normal(size=deviations.shape)
        )
        deviations = deviations.where(~space.is_circular, deviations.clamp(min=LEAST_TURN))
        is_moved = self.method.awaits_reading | space.is_circular
        change = torch.from_numpy(sizes * (rng.random(sizes.shape) < 0.5)) * deviations * is_moved
        states[chosen, layout.slices["x"]] = space.add(x, change).numpy()


FaultsBySeed = Callable[[int], Faults]
