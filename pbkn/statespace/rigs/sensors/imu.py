"""An accelerometer and a gyroscope on common axes."""

from collections.abc import Sequence

import numpy as np
import pyro.distributions as dist
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from pbkn.common.errors import warn
from pbkn.statespace import units
from pbkn.statespace.quaternions import cross, from_vector, rotate
from pbkn.statespace.rigs import mounting
from pbkn.statespace.rigs.body import Body, Values, upwards
from pbkn.statespace.rigs.gyroscope import AVERAGING_TIME, REST_RATE
from pbkn.statespace.rigs.mounting import TOLD, UP, Mounting
from pbkn.statespace.rigs.sensor import Place, Sensor
from pbkn.statespace.rigs.survey import SPANS, STEP, Floats, Survey, in_plane, slope, smoothed

FORCE, RATE = ("ax", "ay", "az"), ("gx", "gy", "gz")
ACCURACY = dict.fromkeys(FORCE, 0.1) | dict.fromkeys(RATE, 0.005)  # of one reading
SWAYING = dict.fromkeys(FORCE, 1.0) | dict.fromkeys(RATE, 0.05)  # what a plane does not explain
CLEAR_CORRELATION = 0.6


class IMU(Sensor):
    """Specific force in m/s², with gravity, and rates of turn in rad/s.

    The first IMU of an inertial rig gives its inputs. A planar rig takes the turn about the
    vertical, and needs the accelerometer only to find where that points.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("inertial", {"imu": pbkn.sensors.imu(), "gps": pbkn.sensors.gps()}).inputs
    ('imu_ax', 'imu_ay', 'imu_az', 'imu_gx', 'imu_gy', 'imu_gz')
    """

    channels = ACCURACY
    main = RATE
    shows = ("turn",)

    def prepare(self, place: Place) -> None:
        self.is_planar, self.is_vehicle = place.motion == "planar", place.is_vehicle
        self.drives = place.is_first and not self.is_planar
        if self.is_planar:
            self.states = {"bias": (0.01, 2e-5)}
            self._choose_axis()
        elif self.drives and self.is_vehicle:
            self._refine(0.03)

    def _choose_axis(self) -> None:
        """The turn is put into the channel that is nearest to the vertical."""
        self.axis = 3 + int(self.mount.matrix[2].abs().argmax())
        self.channels = SWAYING | {RATE[self.axis - 3]: ACCURACY["gz"]}

    def _refine(self, error: float) -> None:
        """Wheels show the body's axes more finely than anyone can measure them."""
        self.parameters = {"mounting": dist.Normal(0.0, torch.tensor([0.03, 0.03, error]).double())}

    def in_body(self, u: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        """The force and the rate. `parameters` are the motion's, with this IMU's own."""
        force, rate = self.mount.to_body(u[..., :3]), self.mount.to_body(u[..., 3:])
        if "mounting" not in parameters:
            return force, rate
        turn = from_vector(parameters["mounting"])
        return rotate(turn, force), rotate(turn, rate)

    def read(self, body: Body, own: Values) -> Tensor:
        rate = body.rate + upwards(own["bias"]) if self.is_planar else body.rate
        force = body.force + cross(body.rate, body.swing_of(self.arm))
        force = force.detach() if self.is_planar else force
        return torch.cat([self.mount.to_sensor(force), self.mount.to_sensor(rate)], dim=-1)

    def _turn(self, y: Tensor) -> Tensor:
        """Axes that are about level may be absent."""
        vertical = self.mount.matrix[2]
        rates = torch.where(y[..., 3:].isnan() & (vertical.abs() < 0.1), 0.0, y[..., 3:])
        return (vertical * rates).sum(-1, keepdim=True)

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        if not self.is_planar:
            return y
        turn = self._turn(y) * self.mount.matrix[2, self.axis - 3]
        return torch.where(torch.arange(6) == self.axis, turn, torch.nan)

    def start(self, y: Tensor) -> Values:
        return {"turn_rate": self._turn(y)} if self.is_planar else {}

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        """What a parked gyroscope reads is averaged into its bias."""
        if not self.is_planar:
            return {}
        excess, share = self._turn(y) - own["bias"], body.dt / (body.dt + AVERAGING_TIME)
        change = torch.where(body.is_still & (excess.abs() < REST_RATE), share * excess, 0.0)
        return {"bias": own["bias"] + change, "turn_rate": body.states["turn_rate"] - change}

    def check(self, names: Sequence[str], y: Floats, time: Floats) -> None:
        most = units.VEHICLE_RATE if self.is_planar or self.is_vehicle else units.HAND_RATE
        if self.is_planar:
            units.check_rates(y[..., 3:], ", ".join(names[3:]), most)
        else:
            units.check_imu(list(names), y, time, most)

    def adapt(self, survey: Survey, y: Floats) -> None:
        force, rate = np.split(survey.series(y), 2, axis=1)
        if self.mounting is not None:
            pass
        elif self.is_planar:
            self.mount = _upright(survey, force, np.where(np.isfinite(rate).any(0), rate, 0.0))
            self._choose_axis()
        elif not self.drives:
            self.mount = _beside(survey, force, rate)
        elif self.is_vehicle:
            self.mount, error = _on_vehicle(survey, force, rate)
            self._refine(float(np.clip(2 * error, 0.03, 0.5)))
        else:
            self.mount = Mounting(Rotation.identity(), "its axes are the body's", ())
        if survey.imu is None:
            survey.imu = self.mount.rotation
            survey.force, survey.rate = survey.imu.apply(force), survey.imu.apply(rate)


def _gravity(force: Floats) -> Floats | None:
    """The mean force, if it keeps to one direction as gravity does."""
    if not len(force := force[np.isfinite(force).all(axis=1)]):
        return None
    mean = force.mean(axis=0)
    return mean if np.linalg.norm(mean) > 0.7 * np.linalg.norm(force, axis=1).mean() else None


def _upright(survey: Survey, force: Floats, rate: Floats) -> Mounting:
    """The vertical, from gravity or else from the turns that other sensors show."""
    span, turn, weight = SPANS[2], survey.wheel_turn, np.ones(len(rate))
    if not np.isfinite(turn).any():  # the course counts for more, the faster the body moves
        velocity = smoothed(survey.velocity, span)
        turn, weight = (slope(velocity) * velocity.conj()).imag, np.abs(velocity) ** 2
    turn, rate = smoothed(turn, span), smoothed(rate * weight[:, None], span)
    both = np.isfinite(turn + rate.sum(axis=1))
    axis = turn[both] @ rate[both]
    norms = np.linalg.norm(turn[both]) * np.linalg.norm(rate[both])
    is_clear = both.sum() * STEP > 8 * span and np.linalg.norm(axis) > CLEAR_CORRELATION * norms
    up, sign = _gravity(force), "gravity"
    if is_clear and up is not None and axis @ up < 0:
        warn(
            "An IMU turns the other way than the other sensors do, about the vertical that its "
            "accelerometer shows. The turns were believed. Check the signs of its readings."
        )
        up, sign = -up, "gravity and the turns"
    elif is_clear and up is None:
        up, sign = axis, "the turns"
    if up is None:
        return Mounting(Rotation.identity(), "it cannot be told, so its z is taken to be up", ())
    nearest = int(np.abs(up).argmax())
    note = (
        f"its {'-' * int(up[nearest] < 0)}{'xyz'[nearest]} axis is up, found from {sign}; its yaw "
        "cannot be told, and is not needed in a plane"
    )
    return Mounting(mounting.levelling(up), note, ("roll", "pitch"))


def _on_vehicle(survey: Survey, force: Floats, rate: Floats) -> tuple[Mounting, float]:
    """With the standard error of its yaw. A vehicle accelerates by its speed's change and turns."""
    up = _gravity(force)
    level = mounting.levelling(UP if up is None else up)
    felt, turn = in_plane(level.apply(force)), level.apply(rate)[:, 2]

    def compared(span: float) -> tuple[float, float]:
        speed = survey.speed(span)
        expected = smoothed(slope(speed) + 1j * speed * smoothed(turn, span), span)
        return mounting.angle_between(
            smoothed(smoothed(felt, span), span), expected, STEP / span / 2
        )

    yaw, error = min(map(compared, SPANS), key=lambda found: found[1])
    if error < TOLD:
        return Mounting(mounting.yawed(level, yaw), "found from gravity and the motion"), error
    warn(
        "The data does not show which way the IMU faces on the vehicle, so its yaw is taken to be "
        "about 0. Give its mounting, or fit on a drive that speeds up, brakes and turns."
    )
    note = "found from gravity; its yaw cannot be told from this data, and was taken to be 0"
    return Mounting(level, note, ("roll", "pitch")), error


def _beside(survey: Survey, force: Floats, rate: Floats) -> Mounting:
    """From the first IMU's readings."""
    ours = np.vstack([smoothed(force, 1.0) / units.GRAVITY, smoothed(rate, 1.0)])
    theirs = np.vstack([smoothed(survey.force, 1.0) / units.GRAVITY, smoothed(survey.rate, 1.0)])
    return mounting.from_pairs(theirs, ours, survey.imu)
