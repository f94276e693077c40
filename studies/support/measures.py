"""The scores that the studies keep, and their medians over seeds."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from filterpy.kalman import ExtendedKalmanFilter

import pbkn
from support.pages import number
from support.runner import Result

# The methods under comparison: the default, the rungs below it, and then the rest.
VARIANTS = (
    *("bkn", "ekf_robust", "ekf_tuned", "bkn+gaussian", "bkn_published", "bkn_published+gaussian"),
    *("kalmannet1", "kalmannet2", "split_kalmannet", "rkn", "recursive_kalmannet"),
)


def filterpy_seconds(count: int = 2000) -> float:
    """The unit of time: the median step of filterpy's EKF, with 4 states and 2 observations."""
    ekf, H, times = ExtendedKalmanFilter(dim_x=4, dim_z=2), np.eye(2, 4), []
    ekf.F, ekf.x = np.eye(4) + np.eye(4, k=2), np.zeros(4)
    for y in np.random.default_rng(0).normal(size=(count, 2)):
        began = time.perf_counter()
        ekf.predict()
        ekf.update(y, lambda x: H, lambda x: H @ x)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def processor_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def scores(estimates: xr.Dataset, data: xr.Dataset) -> dict[str, float]:
    found = pbkn.score(estimates, data)
    names = ("rmse", "mse_db", "nll", "anees", "coverage", "radius_coverage", "epistemic_share")
    return {name: float(found[name]) for name in names}


def median(results: Mapping[str, Result], key: str, *path: str) -> Any:
    """Over the seeds of the jobs `key`/seed, of the value at `path` in each. NaN if none has it."""
    return np.median(each_seed(results, key, *path) or [np.nan], axis=0)


def medians(results: Mapping[str, Result]) -> dict[str, Result]:
    """By key, for the jobs key/seed: the median of each number, and the first one's texts."""

    def merged(values: list[Any]) -> Any:
        if isinstance(values[0], dict):
            names = (name for name in values[0] if all(name in own for own in values))
            return {name: merged([own[name] for own in values]) for name in names}
        is_text = np.array(values[0]).dtype.kind == "U"
        return values[0] if is_text else np.median(np.array(values, dtype=float), axis=0)

    groups = defaultdict(list)
    for name in sorted(results):
        groups[name.rpartition("/")[0]].append(results[name])
    return {key: merged(values) for key, values in groups.items()}


def each_seed(results: Mapping[str, Result], key: str, *path: str) -> list[Any]:
    values = []
    for name, value in results.items():
        if name.rpartition("/")[0] == key:
            for part in path:
                value = value[part]
            values.append(np.array(value, dtype=float))
    return values


def spread(results: Mapping[str, Result], key: str, score: str, form: str) -> str:
    """The median, and the range if there are several seeds."""
    values, text = each_seed(results, key, score), number(median(results, key, score), form)
    if len(values) < 2 or np.isnan(values).all():
        return text
    return f"{text} ({number(min(values), form)} to {number(max(values), form)})"
