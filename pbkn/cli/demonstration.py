"""``pbkn demo``: a vehicle in the plane, whose noise level the filters are not told."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pbkn
from pbkn.cli import scores
from pbkn.common.errors import PbknError, check_count
from pbkn.common.files import check_writable, replacing
from pbkn.statespace.model import StateSpace

_VARIANCES = (10.0, 1.0, 0.1)  # of the position sensor
_FILES = {
    "tracks.png": "one track, with each filter's 95% ellipses",
    "report.html": "the calibration report",
    "bkn.safetensors": "the fitted filter",
    "sample.csv": "a table to try the other commands on",
}


def demonstrate(folder: Path, steps: int | None) -> None:
    if steps is not None:
        check_count("steps", steps, least=0)
    plot, page, saved, sample = _prepare(folder)
    ss = pbkn.models.constant_velocity(["x", "y"])
    train, test = _simulate(ss, 300, seed=0), _simulate(ss, 150, seed=1)
    print("300 simulated tracks of 50 steps, at three noise levels that no filter is told.")
    filters = {
        method: pbkn.fit(ss, train, method=method, steps=steps) for method in ("bkn", "ekf_tuned")
    }
    estimates = {method: filt.predict(test) for method, filt in filters.items()}
    print("\nOn 150 other tracks:\n")
    print(scores.as_text({method: pbkn.score(each, test) for method, each in estimates.items()}))

    with replacing(plot) as scratch:
        pbkn.plots.track(estimates, test).savefig(scratch, format="png", dpi=150)
    pbkn.report(estimates, test, page)
    filters["bkn"].save(saved)
    with replacing(sample) as scratch:
        _as_table(test.isel(trajectory=slice(30))).to_csv(scratch, index=False)
    print(f"\nWrote, in {folder}:")
    for name, purpose in _FILES.items():
        print(f"  {name:<17}{purpose}")


def _prepare(folder: Path) -> list[Path]:
    try:
        folder.expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PbknError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another with -o."
        ) from error
    paths = [folder / name for name in _FILES]
    for path in paths:
        check_writable(path)
    return paths


def _simulate(ss: StateSpace, trajectories: int, seed: int) -> xr.Dataset:
    """Without the true start, which a table cannot hold."""
    variance = np.resize(_VARIANCES, trajectories)[:, None, None]
    white_acceleration = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    Q, R = 0.01 * variance * white_acceleration, variance * np.eye(2)
    data = pbkn.simulate(ss, trajectories=trajectories, steps=50, Q=Q, R=R, seed=seed)
    return data.drop_vars("initial_state")


def _as_table(data: xr.Dataset) -> pd.DataFrame:
    columns = {"track": np.repeat(data["trajectory"].to_numpy(), data.sizes["step"])}
    columns["time"] = data["time"].to_numpy().ravel()
    for prefix, name, dim in (("obs", "observed", "observation"), ("true", "truth", "state")):
        for label in data[dim].to_numpy():
            columns[f"{prefix}_{label}"] = data[name].sel({dim: label}).to_numpy().ravel()
    return pd.DataFrame(columns).round(4)
