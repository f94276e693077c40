"""A compass."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.quaternions import inverse, multiply, rotate
from pbkn.statespace.rigs import mounting
from pbkn.statespace.rigs.body import Body, Values, size, unless_zero
from pbkn.statespace.rigs.mounting import TOLD, Mounting
from pbkn.statespace.rigs.sensor import JUST_READ, Place, Sensor
from pbkn.statespace.rigs.survey import STEP, Floats, Survey, in_plane, slope, smoothed

CHANNELS = ("mx", "my", "mz")
RELATIVE_ACCURACY, EARTH = 0.02, 5e-5  # of the field's size; and that size in tesla
DISTURBANCE_TIME = 20.0  # seconds that a bend in the field lasts
FIELD_TOLERANCE = 0.01  # a field whose size or dip is off by more is likely off in heading too
TIMING_RATE = 1.0  # in rad/s: at this rate of turn, its errors of timing equal its noise
DECLINATION = 0.1  # radians: the usual angle between magnetic north and true north


class Magnetometer(Sensor):
    """The magnetic field in any unit, free of the body's own. It corrects the heading only.

    The field's size and dip are learned as it runs. A reading counts for less the more it departs
    from them, and a reading of 0, 0, 0 is missing.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("planar", {"compass": pbkn.sensors.magnetometer()}).observations
    ('compass_mx', 'compass_my', 'compass_mz')
    """

    def prepare(self, place: Place) -> None:
        self.channels, self.place = dict.fromkeys(CHANNELS, RELATIVE_ACCURACY * EARTH), place
        states = {"field_log_size": (0.3, 0.001), "field_dip": (0.3, 0.002)}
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
        # `turn` is zero. It carries the derivative by the heading, and the tilt gets none.
        fixed = inverse(body.orientation.detach())
        turn = 2 * multiply(body.orientation, fixed)[..., 3:]
        dip, bearing = own["field_dip"], _bearing(own) + turn
        along = torch.cat([dip.cos() * bearing.sin(), dip.cos() * bearing.cos(), -dip.sin()], -1)
        return self.mount.to_sensor(own["field_log_size"].exp() * rotate(fixed, along))

    def move(self, before: Body, after: Body, own: Values) -> Values:
        moved = {"field_off_north": own["field_off_north"] * (-before.dt / DISTURBANCE_TIME).exp()}
        if "declination" in own:
            moved["declination"] = own["declination"] + after.reversal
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
        off = (larger.square() + steeper.square()) / FIELD_TOLERANCE**2
        return dict.fromkeys(CHANNELS, (1 + (size(body.rate) / TIMING_RATE).square() + off).sqrt())

    def adapt(self, survey: Survey, y: Floats) -> None:
        sizes = np.linalg.norm(y, axis=1)
        if not (sizes > 0).any():
            return
        usual = float(np.median(sizes[sizes > 0]))
        self.channels = dict.fromkeys(CHANNELS, RELATIVE_ACCURACY * usual)
        if self.mounting is None:
            field = survey.series(y / np.where(sizes > 0, sizes, np.nan)[:, None])
            on_ground = self.place.motion == "planar" or self.place.is_vehicle
            self.mount = _found(survey, field, on_ground and self.place.world == "earth")


def _bearing(own: Values) -> Tensor:
    return own["field_off_north"] + own.get("declination", 0.0)


def _found(survey: Survey, field: Floats, has_course: bool) -> Mounting:
    """The square mounting in which the field keeps still in the world, the IMU's if it will do."""
    near = Rotation.identity() if survey.imu is None else survey.imu
    ways, course = mounting.square_mountings(near), survey.facing(survey.velocity, 2.0)

    def turning(way: Rotation) -> float:
        """The misfit of the field's change to the gyroscope's rates."""
        turned = way.apply(field)
        misfit = (smoothed(slope(turned) + np.cross(survey.rate, turned), 1.0) ** 2).sum(axis=1)
        return float(np.nanmean(misfit)) if np.isfinite(misfit).any() else np.inf

    def against_course(way: Rotation) -> tuple[float, float]:
        level = smoothed(in_plane(way.apply(field)), 2.0)
        return mounting.angle_between(level * course, 1j * np.abs(course) + 0 * level, STEP / 4)

    misfits = np.array(
        [against_course(way)[1] ** 2 if has_course else turning(way) for way in ways]
    )
    if has_course and not misfits.min() < TOLD**2:
        has_course, misfits = False, np.array([turning(way) for way in ways])
    fitting = np.flatnonzero(misfits <= 2 * misfits.min() + 1e-12)
    way, assumed = ways[fitting[0]], "the body's" if survey.imu is None else "the IMU's"
    if has_course:
        return Mounting(mounting.yawed(way, against_course(way)[0]), "found from the course")
    if len(fitting) == 1:
        return Mounting(way, "found from the turns")
    if fitting[0] == 0:
        return Mounting(
            way, f"it cannot be told from this data, so its axes are taken as {assumed}", ()
        )
    return Mounting(way, "found from the turns; its yaw cannot be told", ("roll", "pitch"))
