"""The simulated systems. A noise level is 1/r² in dB, with R = r²·I."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

import pbkn

WHITE_ACCELERATION = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def _navigation(**noise: np.ndarray) -> pbkn.StateSpace:
    return pbkn.models.constant_velocity(["x", "y"], **noise)


@dataclass(frozen=True)
class Scenario:
    model: Callable[..., pbkn.StateSpace]
    Q: np.ndarray  # at r² = 1
    levels: tuple[int, ...]
    centre: tuple[float, ...] | float = 0.0  # of the start, which is drawn from N(centre, I)

    def noise(self, level: float, Q: float = 1.0, R: float = 1.0) -> dict[str, np.ndarray]:
        """The covariances at a level, times the factors `Q` and `R`."""
        r2, channels = 10 ** (-level / 10), len(self.model().observations)
        return {"Q": Q * r2 * self.Q, "R": R * r2 * np.eye(channels)}

    def simulate(
        self, levels: Sequence[float], trajectories: int, steps: int, seed: int, **factors: float
    ) -> xr.Dataset:
        """Trajectories that take the levels in turn."""
        noises = [self.noise(level, **factors) for level in levels]
        stacks = {k: [noises[i % len(levels)][k] for i in range(trajectories)] for k in "QR"}
        start = np.random.default_rng([seed, 1]).normal(self.centre, 1, (trajectories, len(self.Q)))
        size = {"trajectories": trajectories, "steps": steps}
        return pbkn.simulate(self.model(), **size, **stacks, initial_state=start, seed=seed)

    def informed(self, level: float, data: xr.Dataset, **factors: float) -> xr.Dataset:
        """The estimates of the EKF that is told the noise of this level."""
        ss = self.model(**self.noise(level, **factors))
        return pbkn.fit(ss, data, method="ekf").predict(data)

    def jump(
        self, levels: tuple[float, float], trajectories: int, steps: int, seed: int
    ) -> xr.Dataset:
        """`steps` at the first level, then as many at the second."""
        ss, first = self.model(), self.simulate(levels[:1], trajectories, steps, seed)
        second = pbkn.simulate(
            ss,
            trajectories=trajectories,
            steps=steps,
            **self.noise(levels[1]),
            initial_state=first.truth[:, -1].values,
            seed=seed + 1,
        )
        joined = {n: np.hstack([first[n], second[n]]) for n in ("observed", "truth")}
        return pbkn.dataset(ss, **joined, initial_state=first.initial_state.values)


SCENARIOS = {
    "canonical": Scenario(pbkn.models.canonical, np.eye(2), (-10, 0, 10)),
    "pendulum": Scenario(pbkn.models.pendulum, 0.01 * np.eye(2), (10, 20, 30)),
    "navigation": Scenario(_navigation, 0.01 * WHITE_ACCELERATION, (-10, 0, 10)),
    "lorenz": Scenario(pbkn.models.lorenz, 0.01 * np.eye(3), (0, 10, 20), (5, 5, 20)),
}


def bimodal(trajectories: int, steps: int, seed: int) -> tuple[pbkn.StateSpace, xr.Dataset]:
    """Recursive KalmanNet's benchmark. The model has the noise's mean variance."""
    wide, narrow, share = 1.25, 0.395, 0.6
    ss = pbkn.models.constant_velocity(
        ["x"],
        Q=[0, 0.01**2],
        R=share * wide**2 + (1 - share) * narrow**2,
        initial_covariance=[1, 0.01],
    )
    data = pbkn.simulate(
        ss, trajectories=trajectories, steps=steps, initial_state=[0, 1], seed=seed
    )
    rng, shape = np.random.default_rng([seed, 2]), data.observed.shape
    noise = rng.normal(0, np.where(rng.random(shape) < share, wide, narrow))
    return ss, data.assign(observed=data.observed.copy(data=data.truth.values[..., :1] + noise))


def coloured(
    kind: str, trajectories: int, seed: int
) -> tuple[pbkn.StateSpace, xr.Dataset, xr.Dataset]:
    """Constant velocity with a Gauss-Markov `sensor` error or `force`, which the model lacks.

    It gives that model, the data, and the estimates of the Kalman filter that has the third state.
    """
    is_sensor = kind == "sensor"
    keep, deviation = np.exp(-1 / 20), 2.0 if is_sensor else 0.1
    F = [[1, 1, 0], [0, 1, 0 if is_sensor else 1], [0, 0, keep]]
    whole = pbkn.StateSpace.linear(
        F,
        [[1, 0, int(is_sensor)]],
        states=["x", "vx", "hidden"],
        observations=["x"],
        Q=[0, 0.01 if is_sensor else 1e-4, deviation**2 * (1 - keep**2)],
        R=0.25 if is_sensor else 1.0,
        initial_covariance=[0, 0, deviation**2],
    )
    starts = np.random.default_rng([seed, 1]).normal(size=(trajectories, 3)) * [1, 1, 0]
    data = pbkn.simulate(
        whole, trajectories=trajectories, steps=100, initial_state=starts, seed=seed
    )
    informed, shown = pbkn.fit(whole, data, method="ekf").predict(data), ["x", "vx"]
    return (
        pbkn.models.constant_velocity(["x"]),
        data.sel(state=shown),
        informed.sel(state=shown, state_bis=shown),
    )
