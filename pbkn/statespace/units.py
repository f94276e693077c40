"""Warns of readings that a built-in model cannot have been meant to get."""

import numpy as np

from pbkn.common.errors import warn

GRAVITY = 9.81
# In rad/s: rates that one row in twenty would not pass. In degrees, even slow turns do.
VEHICLE_RATE, HAND_RATE = 5.0, 20.0
FEWEST_ROWS = 5


def _sizes(vectors: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(vectors, axis=-1)
    return np.asarray(sizes[sizes > 0])


def check_accelerations(values: np.ndarray) -> None:
    if len(sizes := _sizes(values)) >= FEWEST_ROWS and 0.7 < (size := np.median(sizes)) < 1.5:
        warn(
            f"The accelerations ax, ay, az have a size of about {size:.2g}, so they seem to be in "
            f"g. The model takes m/s², with gravity: multiply them by {GRAVITY}."
        )


def check_rates(values: np.ndarray, names: str, most: float) -> None:
    if len(sizes := _sizes(values)) >= FEWEST_ROWS and (size := np.quantile(sizes, 0.95)) > most:
        warn(
            f"The rates of turn ({names}) often reach {size:.3g}, so they seem to be in degrees "
            "per second. The model takes rad/s: multiply them by π / 180."
        )
