"""Each sensor's probability of a fault, and what follows from it. Below one half, nothing does.

an input            is doubted: its noise grows to the size of the input itself
a stuck reading     is dropped
any other reading   is dropped, but that of a sensor that locates only after a leap, and for a time
the report          covers both stories: that the sensor is wrong, and that the filter is
"""

import torch
from torch import Tensor, nn

from pbkn.filters import kalman
from pbkn.filters.bayesian.symptoms import Memory, Symptoms
from pbkn.filters.robust.model import Factors, LayeredModel
from pbkn.filters.robust.step import Seen
from pbkn.networks.perceptron import Perceptron
from pbkn.stepping.method import Member

UNITS = 24
OUTLIER = 6.0  # standard deviations at which a reading alone makes a fault as likely as not
COVER = 0.6  # the deviation that covers a distance; the 95% radius then reaches half as far again
# The share of the factor on a doubted input's noise that the process noise gets, and the most.
ASTRAY, MOST_ASTRAY = 0.1, 30.0
LONGEST_DOUBT = 15.0  # seconds for which that noise goes on growing
HELD, RELEASED = 0.75, 0.1  # the probability of a sensor that stays named; and that which ends it
STALE = 3.5  # readings, after which a silent sensor is no longer called faulty


def of_outlier(mean_square: Tensor) -> Tensor:
    """The probability of a fault where there is no monitor, or no other sensor to check by."""
    return 1 - 1 / (1 + (mean_square / OUTLIER**2).square())


class Monitor(nn.Module):
    """`settings` holds what is taken off each sensor's log-odds, and the rejection timeout."""

    settings: Tensor

    def __init__(self, model: LayeredModel) -> None:
        super().__init__()
        self.symptoms, self.sensors, self.scales = Symptoms(model), model.groups, model.scales
        sensors, structure = model.groups, model.scales.structure
        # A sensor can be checked if another one bears on the same states, or on linked ones.
        linked = (structure.drives | structure.drives.T).double() + torch.eye(len(structure.drives))
        bears = sensors.shows + sensors.of_input.T @ structure.moves.double()
        self.reach = (bears @ torch.linalg.matrix_power(linked, len(linked)) > 0).double()
        shared = self.reach @ bears.T > 0
        is_other = ~torch.eye(sensors.count, dtype=torch.bool) & self.symptoms.is_watched
        self.is_checked = (shared & is_other).any(1) & self.symptoms.is_watched
        self.shows_position = sensors.locates & (sensors.shows * model.restart.is_position).any(1)
        self.network = Perceptron(self.symptoms.size, UNITS, sensors.count, model.folds)
        self.register_buffer("settings", torch.zeros(sensors.count + 1, dtype=torch.float64))

    def memory(self, hidden: int) -> dict[str, list[int]]:
        return self.symptoms.memory(hidden) | {
            "time_left": [1],
            "doubted": [1],
            "dispute": [len(self.scales.spread)],
        }

    def probabilities(self, member: Member, features: Tensor) -> Tensor:
        """Where it is sure of a fault but torn between sensors, it names the likeliest."""
        standard = (features - member["monitor_centre"]) * member["monitor_scale"]
        own = (self.network(standard, member) - member["caution"]).sigmoid() * self.is_checked
        likeliest = own**4 / (own**4).sum(-1, keepdim=True).clamp(min=1e-30)
        return own.maximum(own.sum(-1, keepdim=True).clamp(max=1) * likeliest)

    def held(self, chance: Tensor, old: Memory, new: Memory) -> Tensor:
        """A position that was named for a leap stays named, for a time, unless it leaps back."""
        stays = self.shows_position & (old["fault"] > 0.5) & (new["stays_away"] > 0)
        return chance.maximum(HELD * (stays & (chance > RELEASED)))

    def alarms(self, member: Member, memory: Memory) -> Tensor:
        """From 0 to 1 for each sensor."""
        level = (20 * (memory["fault"] - 0.5)).clamp(0, 1)
        return member["monitor_share"] * self.is_checked * level

    def trust(self, member: Member, memory: Memory) -> Tensor:
        """A slow departure of a sensor that locates may as well be the other sensors' fault."""
        travel = memory["travel"].unflatten(-1, (self.sensors.count, -1))
        is_stuck = (travel != 0).any(-1)
        may_hold_off = (memory["time_left"] > 0) & (memory["has_leapt"] > 0)
        may_drop = ~self.sensors.locates | is_stuck | may_hold_off
        return 1 - self.alarms(member, memory) * may_drop

    def of_inputs(self, member: Member, memory: Memory) -> Factors:
        """An error as large as the input, as white noise that adds up alike while it has lasted."""
        scales = self.scales
        whole = scales.side_spread.hypot(scales.side_centre)[: self.sensors.of_input.shape[0]]
        rows = (1 + memory["doubted"]) / scales.dt.clamp(max=1)
        size = whole * rows.sqrt() / (member["u"] + 1e-9 * whole)
        doubt = self.sensors.to_inputs(self.alarms(member, memory)) * size.detach()
        # Linearised at a wrong input, f spreads that error in somewhat wrong directions.
        astray = (ASTRAY * doubt).amax(-1, True).clamp(max=MOST_ASTRAY) if len(whole) else 0.0
        return Factors(u=(1 + doubt.square()).sqrt(), q=(1 + astray**2) ** 0.5)

    def after(
        self, member: Member, memory: Memory, seen: Seen, trust: Tensor, moves: Tensor
    ) -> Memory:
        """Time in which the filter was checked lets it go as long unchecked, up to the timeout."""
        is_read = seen.counts.clamp(max=1) * self.sensors.locates
        checked = is_read * trust * (1 - self.alarms(member, memory)) * self.sensors.spacing
        time_left = memory["time_left"] + 2 * checked.amax(-1, keepdim=True) - seen.prior.dt
        time_left = time_left.clamp(min=0).minimum(member["timeout"])
        dispute = torch.where(is_read.sum(-1, keepdim=True) > 0, moves, memory["dispute"])
        of_input = (self.alarms(member, memory) * ~self.sensors.observes).amax(-1, keepdim=True)
        doubted = (of_input * (memory["doubted"] + seen.prior.dt)).clamp(max=LONGEST_DOUBT)
        return {"time_left": time_left.detach(), "doubted": doubted.detach(), "dispute": dispute}

    def covering(self, member: Member, memory: Memory) -> Tensor:
        """What is added to the report, on the states that the named sensors bear on."""
        share = (self.alarms(member, memory)[..., None] * self.reach).amax(-2)
        separation = memory["separation"][..., : share.shape[-1]]
        stories = torch.stack([separation, memory["net_leap"], memory["dispute"]], dim=-1)
        return kalman.squared(COVER * share.detach().sqrt()[..., None] * stories)
