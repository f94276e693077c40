"""The paper's six experiments, and one method's run on one of them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import pbkn
from support import authors
from support.measures import scores
from support.runner import Result, Settings
from support.scenarios import SCENARIOS, Scenario

WHITE_JERK = np.kron([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]], np.eye(2))


def _accelerating(**noise: np.ndarray) -> pbkn.StateSpace:
    return pbkn.models.constant_acceleration(["x", "y"], **noise)


@dataclass(frozen=True)
class Experiment:
    title: str
    told: Scenario  # what the filters assume, with q² = 0.01·r²
    source: Scenario  # what makes the data, with its Q and R times these factors
    Q: float = 1.0
    R: float = 1.0
    trajectories: int = 300

    def data(self, levels: tuple[int, ...], count: int, steps: int, seed: int) -> xr.Dataset:
        return self.source.simulate(levels, count, steps, seed, Q=self.Q, R=self.R)

    def as_told(self, data: xr.Dataset) -> xr.Dataset:
        return data.sel(state=list(self.told.model().states))


_canonical = Scenario(pbkn.models.canonical, 0.01 * np.eye(2), (-10, 0, 10))
_pendulum, _navigation = SCENARIOS["pendulum"], SCENARIOS["navigation"]
_accelerated = Scenario(_accelerating, 0.01 * WHITE_JERK, _navigation.levels)
EXPERIMENTS = {
    "canonical_Q": Experiment("Canonical, mismatched Q", _canonical, _canonical, Q=100),
    "canonical_R": Experiment("Canonical, mismatched R", _canonical, _canonical, R=100),
    "pendulum_Q": Experiment("Pendulum, mismatched Q", _pendulum, _pendulum, Q=100),
    "pendulum_R": Experiment("Pendulum, mismatched R", _pendulum, _pendulum, R=100),
    "navigation_Q": Experiment("Navigation, mismatched Q", _navigation, _navigation, 100, 1, 85),
    "navigation_A": Experiment("Navigation, accelerating", _navigation, _accelerated, 1, 1, 85),
}


def run(name: str, variant: str, seed: int, how: Settings) -> Result:
    experiment, steps = EXPERIMENTS[name], how.size(100, 6)
    told, levels = experiment.told, experiment.told.levels
    if variant not in ("ekf", "informed"):
        train = experiment.data(levels, how.size(experiment.trajectories, 9), steps, seed)
        filt = how.fit(told.model(R=1.0), experiment.as_told(train), variant, seed)

    def estimate(level: int, data: xr.Dataset) -> xr.Dataset:
        if variant == "informed":
            found = experiment.source.informed(level, data, Q=experiment.Q, R=experiment.R)
            return found.sel(state=list(told.model().states), state_bis=list(told.model().states))
        if variant == "ekf":
            return told.informed(level, experiment.as_told(data))
        found = filt.predict(experiment.as_told(data))
        if variant.startswith("kalmannet"):  # told R = r²·I as the EKF is; it is a plain factor
            found["covariance"] *= 10 ** (-level / 10)
        return found

    result: Result = {}
    for level in levels:
        test = experiment.data((level,), how.size(100, 5), steps, 100 + level)
        found, test = estimate(level, test), experiment.as_told(test)
        result[str(level)] = _measured(found, test, curves=level == levels[1] and seed == 0)
    if name == "pendulum_R":
        noise, count = told.noise(10, R=experiment.R), how.size(100, 5)
        test = pbkn.simulate(
            told.model(), trajectories=count, steps=steps, **noise, initial_state=[0, 0], seed=200
        )
        result["at_rest"] = _measured(estimate(10, test), test, curves=False)
    return result


def as_published(name: str, network: str, loss: str, seed: int, how: Settings) -> Result:
    """The "authors" network, or pbkn's in Algorithm 1, which recentres its members."""
    experiment, steps, result = EXPERIMENTS[name], how.size(100, 6), Result()
    ss, levels = experiment.told.model(R=1.0), experiment.told.levels
    train = experiment.data(levels, how.size(experiment.trajectories, 9), steps, seed)
    if network == "authors":
        own = authors.trained(ss, train, loss, how.size(600, 2), seed)
    else:
        filt = how.fit(ss, train, "bkn_published", seed, recenter=True, loss=loss)
    for level in levels:
        test = experiment.data((level,), how.size(100, 5), steps, 100 + level)
        is_own = network == "authors"
        result[str(level)] = (
            authors.scores(own, test) if is_own else scores(filt.predict(test), test)
        )
    return result


def _measured(found: xr.Dataset, test: xr.Dataset, curves: bool) -> Result:
    """The MSE is over all states; the rest is over those for which there is a covariance."""
    variances = np.einsum("...ii->...i", found.covariance.values)
    covered = np.isfinite(variances).any(axis=(0, 1))
    result: Result = scores(found, test.assign(truth=test.truth.where(covered)))
    result["mse_db"] = scores(found, test)["mse_db"]
    result["trace_db"] = 10 * np.log10(variances.mean()) if covered.all() else np.nan
    result["repaired"] = float(found["repaired"].mean()) if "repaired" in found else np.nan
    if curves:  # of the first state, at every other step
        error = (found.estimate - test.truth).values[:, ::2, 0]
        error = (error + np.pi) % (2 * np.pi) - np.pi if found.is_angle[0] else error
        result["eec"], result["apec"] = (error**2).mean(0), variances[:, ::2, 0].mean(0)
        result["error"], result["deviation"] = error[0], np.sqrt(variances[0, ::2, 0])
    return result
