"""A simulated rover with wheels, a gyro, and GPS whose error drifts by a metre."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from support import failures
from support.failures import Failure

DT = 0.5


def _gauss_markov(rng: np.random.Generator, shape: tuple[int, ...], seconds: float) -> np.ndarray:
    """With variance 1, along the last axis."""
    kept, shocks = np.exp(-DT / seconds), rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], shocks)


def table(drives: int, seed: int, rows: int = 800) -> pd.DataFrame:
    rng, shape = np.random.default_rng(seed), (drives, rows)
    speed = np.maximum(1.3 + 0.6 * _gauss_markov(rng, shape, 20), 0)
    turn_rate = 0.15 * _gauss_markov(rng, shape, 6) * (speed > 0)
    turned = DT * (turn_rate.cumsum(1) - turn_rate / 2)
    course = np.exp(1j * (rng.uniform(-np.pi, np.pi, (drives, 1)) + turned))
    path = (DT * speed * course).cumsum(1)
    columns = {"track": np.arange(drives)[:, None], "time": DT * np.arange(rows)}
    for name, true in (("x", path.real), ("y", path.imag)):
        error = _gauss_markov(rng, shape, 60) + rng.normal(0, 0.1, shape)
        columns |= {f"true_{name}": true, f"obs_{name}": true + error}
    columns["u_speed"] = speed * rng.normal(1, 0.02, (drives, 1)) + rng.normal(0, 0.03, shape)
    columns["u_turn_rate"] = turn_rate + rng.normal(rng.normal(0, 0.003, (drives, 1)), 0.005, shape)
    return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})


XY = ["x", "y"]
FAULTS = {
    "gps spikes": Failure("gps", XY, failures.spikes(30), is_lasting=False),
    "gps jumps": Failure("gps", XY, failures.offset(15)),
    "gps frozen": Failure("gps", XY, failures.frozen),
    "gps noisy": Failure("gps", XY, failures.noise(3)),
    "dead encoder": Failure("wheels", ["speed"], failures.gain(0)),
    "wheels slip": Failure("wheels", ["speed"], failures.gain(1.6)),
    "dead gyro": Failure("gyro", ["turn_rate"], failures.gain(0)),
    "gyro bias": Failure("gyro", ["turn_rate"], failures.offset(0.08)),
}
