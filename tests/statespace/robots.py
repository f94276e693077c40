"""A simulated vehicle with every kind of sensor. It shares no code with pbkn."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

FIELD, GRAVITY = np.array([0, 2e-5, -4.4e-5]), np.array([0, 0, 9.81])


def _smooth_step(values: np.ndarray) -> np.ndarray:
    values = values.clip(0, 1)
    return values**2 * (3 - 2 * values)


class Drive:
    """It is parked over the seconds `parked`. Each sensor's method gives its columns of a table."""

    def __init__(
        self,
        seed: int,
        seconds: float = 60.0,
        dt: float = 0.05,
        heading: float | None = None,
        parked: tuple[float, float] = (-9, -9),
        speed: float = 3.0,
        sway: float = 0.0,
    ) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.time = time = dt * np.arange(round(seconds / dt))
        self.name, self.dt = f"drive{seed}", dt

        def wave(size: float, period: float) -> np.ndarray:
            return size * np.sin(2 * np.pi * (time / period / rng.uniform(0.8, 1.2) + rng.random()))

        going = _smooth_step(np.maximum(parked[0] - time, time - parked[1]) / 3)
        self.speed = going * speed * (1 + wave(0.5, 13))
        self.turn_rate = going * (wave(0.25, 17) + wave(0.1, 5))
        first = rng.uniform(-np.pi, np.pi) if heading is None else heading
        self.heading = first + dt * np.cumsum(self.turn_rate)
        angles = [going * wave(sway, 4), going * wave(sway, 9), self.heading]
        self.orientation = Rotation.from_euler("xyz", np.column_stack(angles))
        self.velocity = self.orientation.apply([1.0, 0, 0]) * self.speed[:, None]
        steps = dt * (self.velocity + np.roll(self.velocity, 1, axis=0)) / 2
        self.position = np.cumsum(steps, axis=0) - steps[0]
        # Like a real IMU's, the rates and forces are means over the step that ends at the row.
        turns = (self.orientation[:-1].inv() * self.orientation[1:]).as_rotvec()
        self.rates = np.vstack([turns[:1], turns]) / dt

    def _columns(self, name: str, channels: str, values: np.ndarray, noise: float, every: int = 1):
        values = np.reshape(values, (len(self.time), -1))
        values = values + self.rng.normal(0, noise, values.shape)
        values[np.arange(len(values)) % every > 0] = np.nan
        return {f"{name}_{c}": v for c, v in zip(channels.split(), values.T, strict=False)}

    def _velocity_of(self, lever_arm: tuple) -> np.ndarray:
        return self.velocity + self.orientation.apply(np.cross(self.rates, lever_arm))

    def gps(self, name="obs_gps", lever_arm=(0, 0, 0), noise=0.3, every=10, velocity=False):
        place = self.position + self.orientation.apply(lever_arm)
        found = self._columns(name, "x y z", place, noise, every)
        speeds = self._columns(name, "vx vy vz", self._velocity_of(lever_arm), 0.05, every)
        return found | (speeds if velocity else {})

    def wheels(self, name="obs_wheels", scale=1.03):
        noise = self.rng.normal(0, 0.02, (2, len(self.time))) * (self.speed != 0)
        readings = scale * self.speed + noise[0], self.turn_rate + noise[1]
        return dict(zip((f"{name}_speed", f"{name}_turn_rate"), readings, strict=True))

    def imu(self, name="u_imu", mounting=(0, 0, 0), lever_arm=(0, 0, 0), bias=0.004):
        change = np.diff(self._velocity_of(lever_arm), axis=0) / self.dt
        halfway = self.orientation * Rotation.from_rotvec(-self.rates * self.dt / 2)
        force = halfway.inv().apply(np.vstack([change[:1], change]) + GRAVITY)
        into = Rotation.from_euler("xyz", mounting).inv()
        force = into.apply(force) + self.rng.normal(0, 0.03, 3)
        rates = into.apply(self.rates) + bias * self.rng.choice([-1, 1], 3)
        return self._columns(name, "ax ay az", force, 0.05) | self._columns(
            name, "gx gy gz", rates, 0.002
        )

    def magnetometer(self, name="obs_mag", mounting=(0, 0, 0), every=2):
        sensor = self.orientation * Rotation.from_euler("xyz", mounting)
        return self._columns(name, "mx my mz", sensor.inv().apply(FIELD), 3e-7, every)

    def barometer(self, name="obs_baro", offset=1500.0):
        return self._columns(name, "height", self.position[:, 2] + offset, 0.15, 2)

    def pose(self, name="obs_pose", mounting=(0, 0, 0), yaw=0.0, shift=(0, 0, 0), every=4):
        frame = Rotation.from_rotvec([0, 0, yaw])
        noise = Rotation.from_rotvec(self.rng.normal(0, 0.005, self.position.shape))
        seen = noise * frame * self.orientation * Rotation.from_euler("xyz", mounting)
        forward = seen.apply([1.0, 0, 0])
        turn = [*seen.as_quat(scalar_first=True).T, np.arctan2(forward[:, 1], forward[:, 0])]
        found = self._columns(name, "x y z", frame.apply(self.position) + shift, 0.02, every)
        return found | self._columns(name, "qw qx qy qz heading", np.transpose(turn), 0, every)

    def ranges(self, anchors, name="obs_uwb", lever_arm=(0, 0, 0)):
        """One anchor answers in each row."""
        tag = self.position + self.orientation.apply(lever_arm)
        found = np.linalg.norm(tag[:, None] - np.asarray(anchors), axis=-1)
        found[np.arange(len(tag))[:, None] % len(anchors) != np.arange(len(anchors))] = np.nan
        return self._columns(name, " ".join(f"r{i + 1}" for i in range(len(anchors))), found, 0.05)

    def table(self, ss, columns: dict, truth: bool = True) -> pd.DataFrame:
        """With those of the columns that the model has."""
        heading = np.angle(np.exp(1j * self.heading))
        states = [
            *self.position.T,
            *self.velocity.T,
            *self.orientation.as_quat(scalar_first=True).T,
        ]
        names = ["x", "y", "z", "vx", "vy", "vz", "qw", "qx", "qy", "qz", "heading", "speed"]
        labels = zip(names, [*states, heading, self.speed], strict=True)
        known = {f"true_{n}": v for n, v in labels if truth and n in ss.states}
        wanted = [f"obs_{n}" for n in ss.observations] + [f"u_{n}" for n in ss.inputs]
        known |= {name: columns[name] for name in wanted if name in columns}
        return pd.DataFrame({"track": self.name, "time": self.time, **known})
