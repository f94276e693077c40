"""A compass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import Body, Values, size, unless_zero
from pbkn.statespace.rigs.motion import otherwise, roughly
from pbkn.statespace.rigs.mountings.compass import compass_mounting
from pbkn.statespace.rigs.mountings.mounting import Z_DOWN, Mounting
from pbkn.statespace.rigs.mountings.survey import Survey
from pbkn.statespace.rigs.sensor import JUST_READ, Place, Sensor

CHANNELS = ("mx", "my", "mz")
RELATIVE_ACCURACY, EARTH = 0.02, 5e-5  # of the field's size; and that size in tesla
# The first guesses at its constants. A bend in the field lasts so many seconds. The noise doubles
# where the field's size or dip is off by the tolerance; and, from errors of timing, at this rad/s.
GUESSES = {"bend_time": 20.0, "tolerance": 0.003, "timing_rate": 2.0}
# In radians: the deviation of the declination where people live, and of one that is given.
ANY_DECLINATION, GIVEN_DECLINATION = 0.3, 0.02


class Magnetometer(Sensor):
    """The magnetic field in any unit, free of the body's own.

    The field's size and dip are learned as it runs. A reading counts for less the more it departs
    from them, and a reading of 0, 0, 0 is missing.

    `declination` is how far magnetic north lies east of true north, in radians. Without it, the
    error bars allow for any place where people live.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("planar", {"compass": pbkn.sensors.magnetometer()}).observations
    ('compass_mx', 'compass_my', 'compass_mz')
    """

    options = (*Sensor.options, "declination")
    discounted = CHANNELS  # its errors last, so each reading counts for less than its noise allows

    def __init__(self, declination: float | None = None, **given: Any) -> None:
        super().__init__(**given)
        self.declination = None if declination is None else settings.declination(declination)

    def prepare(self, place: Place) -> None:
        self.place = place
        self.channels = dict.fromkeys(CHANNELS, RELATIVE_ACCURACY * EARTH)
        self.parameters = {name: roughly(value) for name, value in GUESSES.items()}
        states = {"field_log_size": (0.3, 0.002), "field_dip": (0.3, 0.003)}
        states["field_off_north"] = (0.02, 0.005)
        # In a world that anchors or a map define, north may lie anywhere.
        knows_north = place.world in (None, "earth")
        if place.world is not None:
            deviation = ANY_DECLINATION if self.declination is None else GIVEN_DECLINATION
            states["declination"] = (deviation if knows_north else UNKNOWN_ANGLE, 1e-4)
            # As an angle, its deviation at the start is not learned from the one place of training.
            self.angles = ("declination",)
        self.states = states
        self.shows = ("heading",) if knows_north else ()

    def _bearing(self, own: Values) -> Tensor:
        return own["field_off_north"] + own.get("declination", 0.0) + (self.declination or 0.0)

    def _field(self, body: Body, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The reading's logarithm of size, its dip, and its angle east of north."""
        east, north, up = body.to_world(self.mount.to_body(unless_zero(y))).split(1, dim=-1)
        level = east.hypot(north)
        return level.hypot(up).log(), torch.atan2(-up, level), torch.atan2(east, north)

    def _departure(self, body: Body, own: Values, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_size, dip, bearing = self._field(body, y)
        off = bearing - self._bearing(own)
        return log_size - own["field_log_size"], dip - own["field_dip"], off.sin().atan2(off.cos())

    def read(self, body: Body, own: Values) -> Tensor:
        dip, bearing = own["field_dip"], self._bearing(own)
        along = torch.cat([dip.cos() * bearing.sin(), dip.cos() * bearing.cos(), -dip.sin()], -1)
        return self.mount.to_sensor(own["field_log_size"].exp() * body.to_body(along))

    def move(self, before: Body, after: Body, own: Values) -> Values:
        return {"field_off_north": own["field_off_north"] * (-before.dt / own["bend_time"]).exp()}

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        is_new = (own["field_log_size"] == 0) & body.is_level
        log_size, dip, _ = (torch.where(is_new, each, torch.nan) for each in self._field(body, y))
        return {"field_log_size": log_size + JUST_READ, "field_dip": dip}

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        """The reading on the tangent at the prediction, where an update is right for any angle."""
        larger, steeper, east = self._departure(body, own, y)
        dip, bearing = own["field_dip"], self._bearing(own)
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
        off = otherwise(larger.square() + steeper.square(), 0.0) / own["tolerance"].square()
        timing = (size(body.rate) / own["timing_rate"]).square()
        return dict.fromkeys(CHANNELS, (1 + timing + off).sqrt())

    def adapt(self, survey: Survey, y: Floats) -> None:
        sizes = np.linalg.norm(y, axis=1)
        if not (sizes > 0).any():
            return
        usual = float(np.median(sizes[sizes > 0]))
        self.channels = dict.fromkeys(CHANNELS, RELATIVE_ACCURACY * usual)
        if any(np.array_equal(self.mounting, own) for own in survey.turned_mountings):
            self.mount = Mounting(self.mount.rotation * Z_DOWN, "as given, for its axes with z up")
        elif self.mounting is None:
            field = survey.series(y / np.where(sizes > 0, sizes, np.nan)[:, None])
            on_ground = self.place.motion == "planar" or "forward" in self.place.shown
            self.mount = compass_mounting(survey, field, on_ground and self.place.world == "earth")
