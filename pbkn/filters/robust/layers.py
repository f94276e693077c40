"""The layers of `ekf_robust` that add terms to the model."""

import math

import torch
from torch import Tensor

from pbkn.filters import kalman, start
from pbkn.filters.features import bounded_exp
from pbkn.filters.robust.layer import Layer, Values
from pbkn.filters.robust.sensors import flags
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.method import Member
from pbkn.stepping.scales import Scales

MOST_BIASES = 12  # each is a state, and a step costs at least the square of the states
LEAST_BIAS = 0.03  # as a share of a stated accuracy
USUAL_OFFSET, OFFSET_STEPS = 0.02, 20_000  # as a share of an input's spread; how long it lasts
RATE_TIME = 300.0  # seconds: the first guess at the damping of a rate that sensors drive
GAIN = 0.1  # the usual error of a sensor's scale
PACE = 0.3  # and that of a time constant, as a logarithm
SHORT_DELAY = 0.1  # as a share of the time between two fixes
SHORTEST_STEP = 1e-3  # in usual steps; the motion over a shorter one is mostly rounding


class Weight(Layer):
    """The share of its Kalman update that a reading gets: 1 / √(1 + d² / ν)."""

    name = "weight"

    def declare(self) -> None:
        self.learn("nu", self.sensor_names, math.log(5), 2.5, self.sensors.has_channels)

    def member(self, own: Values, share: Tensor) -> Member:
        return {"tails": share * (-own["nu"]).exp()}


class Bias(Layer):
    """A Gauss-Markov error of each channel for which the model has no error states of its own.

    Where a channel's whole error is stated, the bias is what the white noise leaves of it.
    """

    name = "bias"

    def declare(self) -> None:
        sensors, scales = self.sensors, self.scales
        suits = sensors.is_gauged & ~start.has_own_errors(self.ss, scales)
        self.is_stated = suits & scales.structure.accuracy.isfinite()
        self.is_free = suits & ~self.is_stated & (suits.sum() <= MOST_BIASES)
        self.is_free &= scales.structure.has_truth | scales.structure.accuracy.isfinite().any()
        self.learn("size", self.channels, scales.noise.log() - 0.5, 1.5, self.is_free)
        has_bias = sensors.total((self.is_free | self.is_stated).double()) > 0
        self.learn("time", self.sensor_names, (30 * sensors.spacing).log(), 1.5, has_bias)

    def member(self, own: Values, share: Tensor) -> Member:
        rate = self.sensors.to_channels((-own["time"]).exp())
        return {"bias": share * own["size"].exp() * self.is_free, "bias_rate": rate}

    def stated(self, white: Tensor) -> Tensor:
        total = self.scales.structure.accuracy.nan_to_num(1.0).square()
        left = (total - white.square()).clamp(min=0) + LEAST_BIAS**2 * total
        return left.sqrt() * self.is_stated


class Offset(Layer):
    """A Gauss-Markov bias of each input. Few tracks cannot show how far the next will be off."""

    name = "offset"

    def declare(self) -> None:
        self.has_offset, spread = plain_inputs(self.ss, self.scales), self.scales.side_spread
        self.has_offset &= self.has_offset.sum() <= MOST_BIASES // 2
        usual = USUAL_OFFSET * spread[: len(self.ss.inputs)]
        self.least = usual / self.scales.structure.tracks
        self.learn("size", self.ss.inputs, usual.log() - 1, 1.5, self.has_offset)

    def member(self, own: Values, share: Tensor) -> Member:
        return {
            "offset": share * own["size"].exp(),
            "offset_rate": 0 * share + 1 / (OFFSET_STEPS * self.scales.dt),
        }


def plain_inputs(ss: StateSpace, scales: Scales) -> Tensor:
    """Those that move the state, unless the model has states of its own for their errors."""
    is_error = start.is_described(ss) & ~system_of(ss).space.is_circular
    is_explained = (scales.structure.drives & is_error).any(1)
    return scales.structure.moves.any(1) & ~(scales.structure.moves & is_explained).any(1)


class Disturbance(Layer):
    """A Gauss-Markov force that the model lacks, on each state that no other state drives."""

    name = "disturbance"

    def declare(self) -> None:
        # A state with `deviations` is already the model's own account of such a force.
        free = ~start.is_described(self.ss)
        drives = self.scales.structure.drives
        scales = self.scales
        # Beside an accelerometer, it could stand in for any error of the tilt, and hide it.
        turns = [axis for own in self.system.space.turns for axis in own]
        is_top = free & ~(drives & free).any(1)
        self.moves = (is_top if is_top.any() else free) & ~drives[:, turns].any(1)
        self.moves &= self.moves.sum() <= MOST_BIASES
        first = (scales.disturbance / scales.dt).log() - 2
        self.learn("size", self.states, first, 2.0, self.moves)
        self.learn("time", [""], (15 * scales.dt).log(), 1.5, self.moves.any())

    def member(self, own: Values, share: Tensor) -> Member:
        return {"disturbance": share * own["size"].exp(), "disturbance_rate": (-own["time"]).exp()}


class Damping(Layer):
    """Few things keep their course for long: a rate that f leaves as it is decays to zero."""

    name = "damping"

    def declare(self) -> None:
        structure, is_angle = self.scales.structure, self.system.space.is_circular
        self.decays = structure.is_kept & structure.drives.any(0)
        self.decays &= ~start.is_described(self.ss) & ~is_angle
        is_rate = ~flags(self.states, but=self.system.rates)
        self.decays |= is_rate
        first = torch.where(is_rate, RATE_TIME, 100 * self.scales.dt)
        self.learn("time", self.states, first.log(), 2.5, self.decays)

    def member(self, own: Values, share: Tensor) -> Member:
        return {"damping": share * (-own["time"]).exp()}


class Delay(Layer):
    """A sensor shows the state as it was a little earlier: −τ H ẋ."""

    name = "delay"

    def declare(self) -> None:
        sensors = self.sensors
        # Most delays are short and a few are long, so the prior has heavy tails.
        self.unit = SHORT_DELAY * sensors.spacing[sensors.locates].max()
        self.learn("asinh", self.sensor_names, 0.0, 1.5, sensors.observes)
        # A state with `deviations` wanders by chance: its last step says nothing of its past.
        self.moves = ~start.is_described(self.ss) | self.system.space.is_circular

    def member(self, own: Values, share: Tensor) -> Member:
        seconds, structure = self.unit * own["asinh"].sinh(), self.scales.structure
        if not structure.has_truth and not structure.moves.any():  # the earliest sensor is on time
            seconds = seconds - seconds[..., self.sensors.observes].amin(-1, keepdim=True)
        return {"delay": share * self.sensors.to_channels(seconds) * self.sensors.is_real}

    def effect(
        self, member: Member, H: Tensor, F: Tensor, motion: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """It and its Jacobian. `motion` and `F` are those of this step."""
        least = SHORTEST_STEP * self.scales.dt
        steps = torch.where(dt > least, member["delay"] / dt.maximum(least), 0.0)
        H = H * self.moves
        slope = H @ (F - torch.eye(*F.shape[-2:], dtype=F.dtype))
        return -steps * kalman.times(H, motion), -steps[..., None] * slope


class Calibration(Layer):
    """Errors of scale and of zero: of each input, of each channel, and of each state that settles.

    For such a state, they change how fast it settles, and where.

    A model with `parameters` is taken to have its own account of those, which this would confound.
    """

    name = "calibration"

    def declare(self) -> None:
        scales, structure, inputs = self.scales, self.scales.structure, self.ss.inputs
        self.is_scaled = plain_inputs(self.ss, scales)
        is_wanted = self.is_scaled & (not self.system.priors)
        self.learn("u_gain", inputs, 0.0, GAIN, is_wanted, is_signed=True)
        # Without truth, it would move the state where no reading could show that.
        is_wanted = self.sensors.is_gauged & structure.has_truth & (not self.system.priors)
        is_position = structure.has_arbitrary_origin & ~self.system.space.is_circular
        self.has_zero = ~self.system.channels.is_circular & ~(structure.shows & is_position).any(1)
        self.learn("y_offset", self.channels, 0.0, scales.noise, is_wanted, is_signed=True)
        self.learn("y_gain", self.channels, 0.0, GAIN, is_wanted & self.has_zero, is_signed=True)
        self.settles = structure.settles & ~start.is_described(self.ss) & (not self.system.priors)
        self.learn("x_pace", self.states, 0.0, PACE, self.settles, is_signed=True)
        is_wanted = self.settles & structure.has_truth
        self.learn("x_offset", self.states, 0.0, GAIN * scales.spread, is_wanted, is_signed=True)

    def member(self, own: Values, share: Tensor) -> Member:
        return {kind: share * value for kind, value in own.items()}

    def inputs(self, member: Member, u: Tensor) -> Tensor:
        return u * (1 + member["u_gain"] * self.is_scaled)

    def motion(
        self, member: Member, last: Tensor, x: Tensor, F: Tensor, G: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """x and its Jacobians, after f has moved it from `last`."""
        G = G * (1 + member["u_gain"] * self.is_scaled)[..., None, :]
        if not self.settles.any():
            return x, F, G
        space, pull = self.system.space, kalman.identity(F) - F
        more = (member["x_pace"].exp() - 1) * self.settles
        shift = member["x_offset"] * self.settles * kalman.diagonal(pull).detach()
        x = space.add(x, more * space.difference(x, last) + shift, near=last)
        return x, F - more[..., None] * pull, G + more[..., None] * G

    def reading(self, member: Member, y: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        """The change to the expected reading, and H."""
        gain = member["y_gain"] * self.has_zero
        away = self.system.channels.tangent(y - self.scales.channel_centre)
        return member["y_offset"] + gain * away, H * (1 + gain[..., None])


class Context(Layer):
    """Each sensor's noise and bias, and the process noise, are log-linear in the context."""

    name = "context"

    def declare(self) -> None:
        self.inputs, sensors = len(self.ss.inputs), self.sensors
        self.count = len(self.scales.side_centre) - self.inputs
        names = [f"{kind} {name}" for kind in ("r", "bias") for name in self.sensor_names]
        is_used = torch.cat([sensors.observes, sensors.observes, torch.tensor([True])])
        is_used &= self.scales.structure.shows_errors
        for feature in range(self.count):
            self.learn(str(feature), [*names, "q"], 0.0, 0.5, is_used)

    def member(self, own: Values, share: Tensor) -> Member:
        return {"context": share[..., None] * torch.stack([*own.values()], -1)} if own else {}

    def standardised(self, context: Tensor) -> Tensor:
        own = slice(self.inputs, None)
        return ((context - self.scales.side_centre[own]) / self.scales.side_spread[own]).asinh()

    def factors(self, member: Member, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """On the deviations of each channel's noise and bias, and of the process noise."""
        factors = bounded_exp(kalman.times(member["context"], self.standardised(context)))
        r, bias, q = factors.split([self.sensors.count, self.sensors.count, 1], dim=-1)
        return self.sensors.to_channels(r), self.sensors.to_channels(bias), q
