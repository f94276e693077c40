"""What the training data shows of the body's motion, for finding how the sensors are mounted."""

from typing import Any

import numpy as np
from scipy.ndimage import convolve1d
from scipy.spatial.transform import Rotation

from pbkn.common.packing import Floats

STEP, LONGEST_BRIDGE = 0.1, 2.5  # seconds: of the common clock, and of a gap that is interpolated
SPANS = (1.0, 2.0, 4.0, 8.0)  # seconds to smooth over: noisy fixes need the long ones
_BREAK = 3 * max(SPANS)  # seconds that stand between two tracks, and for any longer gap


class Survey:
    """Series on one even clock, with NaN where nothing is known. Sensors fill them in.

    Attributes
    ----------
    velocity
        East + i north, from the sensor that defines the world.
    wheel_speed, wheel_turn
        With their signs.
    rate, force
        The first IMU's, in the body's frame.
    imu
        That IMU's rotation into the body's frame, or None.
    """

    def __init__(self, times: list[Floats]) -> None:
        steps = np.concatenate([np.diff(time, prepend=-np.inf) for time in times])
        self._tick = np.rint(np.minimum(steps, _BREAK).cumsum() / STEP).astype(int)
        unknown = np.full(self._tick.max(initial=0) + 2, np.nan)
        self.velocity: np.ndarray = unknown.astype(complex)
        self.wheel_speed, self.wheel_turn = unknown, unknown
        self.rate = self.force = np.column_stack([unknown] * 3)
        self.imu: Rotation | None = None
        self.turned_mountings: list[Any] = []  # that were given for axes with z down

    def series(self, rows: Floats) -> Floats:
        """Readings (row, channel) on the even clock."""
        ticks = np.arange(len(self.velocity))
        found = np.full((len(ticks), rows.shape[1]), np.nan)
        for column, values in zip(found.T, rows.T, strict=True):
            if not (known := np.isfinite(values)).any():
                continue
            at, index = np.unique(self._tick[known], return_inverse=True)
            gap = np.diff(at, prepend=-np.inf, append=np.inf)[np.searchsorted(at, ticks)]
            means = np.bincount(index, values[known]) / np.bincount(index)
            column[:] = np.where(gap * STEP <= LONGEST_BRIDGE, np.interp(ticks, at, means), np.nan)
            column[at] = means
        return found

    def speed(self, span: float) -> Floats:
        """Forwards. Without wheels, the body is taken to move forwards."""
        if np.isfinite(self.wheel_speed).any():
            return smoothed(self.wheel_speed, span)
        return np.abs(smoothed(self.velocity, span))

    def facing(self, velocity: np.ndarray, span: float) -> np.ndarray:
        """That velocity, turned round while the wheels go backwards."""
        return smoothed(velocity, span) * np.where(smoothed(self.wheel_speed, span) < 0, -1, 1)


def smoothed(series: np.ndarray, span: float) -> np.ndarray:
    width = 2 * round(span / STEP / 2) + 1
    return convolve1d(series, np.full(width, 1 / width), axis=0, mode="nearest")


def slope(series: np.ndarray) -> np.ndarray:
    """The change in a second."""
    return np.gradient(series, STEP, axis=0)


def in_plane(vectors: Floats) -> np.ndarray:
    return vectors[:, 0] + 1j * vectors[:, 1]
