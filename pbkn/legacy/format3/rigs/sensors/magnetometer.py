"""A compass."""

import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import Body, Values, size, turn_error, unless_zero
from pbkn.legacy.format3.rigs.sensor import JUST_READ, Place, Sensor
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.quaternions import inverse, rotate

CHANNELS = ("mx", "my", "mz")
RELATIVE_ACCURACY, EARTH = 0.02, 5e-5  # of the field's size; and that size in tesla
DISTURBANCE_TIME = 20.0  # seconds that a bend in the field lasts
FIELD_TOLERANCE = 0.002  # a field whose size or dip is off by more is likely off in heading too
TIMING_RATE = 2.5  # in rad/s: at this rate of turn, its errors of timing equal its noise
# A field whose size and dip depart by less than SOUND is hardly bent by more than USUAL_BEND, in
# radians. A larger bend is then the heading's error, and its noise grows by 1 for each BEND_STEP.
SOUND, USUAL_BEND, BEND_STEP = 0.05, 0.02, 3e-4
# A dip that is off by more than this while the size is not was learned with a wrong tilt. Its noise
# then grows by 1 for each DIP_STEP.
USUAL_DIP_ERROR, DIP_STEP = 0.02, 0.006
DECLINATION = 0.1  # radians: the usual angle between magnetic north and true north


class Magnetometer(Sensor):
    """The magnetic field in any unit, free of the body's own. It corrects the heading only.

    The field's size and dip are learned as it runs. A reading counts for less the more it departs
    from them, and a reading of 0, 0, 0 is missing.
    """

    discounted = CHANNELS  # its errors last, so each reading counts for less than its noise allows

    def prepare(self, place: Place) -> None:
        self.channels, self.place = dict.fromkeys(CHANNELS, RELATIVE_ACCURACY * EARTH), place
        states = {"field_log_size": (0.3, 0.002), "field_dip": (0.3, 0.003)}
        states["field_off_north"] = (0.02, 0.005)
        # In a world that anchors or a map define, north may lie anywhere.
        knows_north = place.world in (None, "earth")
        if place.world is not None:
            states["declination"] = (DECLINATION if knows_north else UNKNOWN_ANGLE, 1e-4)
        self.states, self.angles = states, () if knows_north else ("declination",)
        self.shows = ("heading",) if knows_north else ()

    def _field(self, body: Body, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The reading's logarithm of size, its dip, and its angle east of north."""
        east, north, up = body.to_world(self.mount.to_body(unless_zero(y))).split(1, dim=-1)
        level = east.hypot(north)
        return level.hypot(up).log(), torch.atan2(-up, level), torch.atan2(east, north)

    def _departure(self, body: Body, own: Values, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_size, dip, bearing = self._field(body, y)
        off = bearing - _bearing(own)
        return log_size - own["field_log_size"], dip - own["field_dip"], off.sin().atan2(off.cos())

    def read(self, body: Body, own: Values) -> Tensor:
        # The reading has a derivative by the heading, and none by the tilt.
        fixed = inverse(body.orientation.detach())
        dip, bearing = own["field_dip"], _bearing(own) + turn_error(body.orientation)[..., 2:]
        along = torch.cat([dip.cos() * bearing.sin(), dip.cos() * bearing.cos(), -dip.sin()], -1)
        return self.mount.to_sensor(own["field_log_size"].exp() * rotate(fixed, along))

    def move(self, before: Body, after: Body, own: Values) -> Values:
        moved = {"field_off_north": own["field_off_north"] * (-before.dt / DISTURBANCE_TIME).exp()}
        if "declination" in own:
            moved["declination"] = own["declination"] + after.realignment
        return moved

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        is_new = (own["field_log_size"] == 0) & body.is_level
        log_size, dip, _ = (torch.where(is_new, each, torch.nan) for each in self._field(body, y))
        return {"field_log_size": log_size + JUST_READ, "field_dip": dip}

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        """The reading on the tangent at the prediction, where an update is right for any angle."""
        larger, steeper, east = self._departure(body, own, y)
        dip, bearing = own["field_dip"], _bearing(own)
        level, across = (1 + larger) * dip.cos() - steeper * dip.sin(), east * dip.cos()
        parts = [
            level * bearing.sin() + across * bearing.cos(),
            level * bearing.cos() - across * bearing.sin(),
            -(1 + larger) * dip.sin() - steeper * dip.cos(),
        ]
        field = body.to_body(own["field_log_size"].exp() * torch.cat(parts, dim=-1))
        return torch.where(body.is_level, self.mount.to_sensor(field), torch.nan)

    def noise_factors(self, body: Body, own: Values, y: Tensor) -> Values:
        larger, steeper, _ = self._departure(body, own, y)
        off = larger.square() + steeper.square()
        doubt = 1 + (size(body.rate) / TIMING_RATE).square() + off / FIELD_TOLERANCE**2
        bend = (own["field_off_north"].abs() - USUAL_BEND).clamp(min=0)
        lost = (1 + (bend / BEND_STEP / (1 + (off / SOUND**2).square())).square()).sqrt()
        stale = (steeper.abs() - USUAL_DIP_ERROR).clamp(min=0) / DIP_STEP
        stale = (1 + (stale / (1 + (larger / USUAL_DIP_ERROR).square()).square()).square()).sqrt()
        heading = "heading" if self.place.motion == "planar" else "qz"
        return dict.fromkeys(CHANNELS, doubt.sqrt()) | {heading: lost, "field_dip": stale}


def _bearing(own: Values) -> Tensor:
    return own["field_off_north"] + own.get("declination", 0.0)
