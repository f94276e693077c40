"""``pbkn demo``: a vehicle in the plane, whose receiver has faults that the model lacks."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import pbkn
from pbkn.cli import scores
from pbkn.common.errors import PbknError, check_count
from pbkn.common.files import check_writable, replacing
from pbkn.statespace.model import StateSpace

_STEPS = 100
_LASTING = 15  # seconds, for which a manoeuvre, a drift or a spell of multipath goes on
_FILES = {
    "tracks.png": "one track, with each filter's 95% ellipses",
    "errors.png": "that track's errors, inside each filter's 95% band",
    "report.html": "the calibration report",
    "bkn.safetensors": "the fitted filter",
    "sample.csv": "a table to try the other commands on",
}


def demonstrate(folder: Path, steps: int | None) -> None:
    if steps is not None:
        check_count("steps", steps, least=0)
    track, errors, page, saved, sample = _prepare(folder)
    ss = pbkn.models.constant_velocity(["x", "y"])
    train, test = _simulate(ss, 120, seed=0), _simulate(ss, 100, seed=1)
    print("120 simulated drives. The receiver lags, drifts and has spells of multipath.")
    filters = {
        method: pbkn.fit(ss, train, method=method, steps=steps) for method in ("bkn", "ekf_tuned")
    }
    estimates = {method: filt.predict(test) for method, filt in filters.items()}
    print("\nOn 100 other drives:\n")
    print(scores.as_text({method: pbkn.score(each, test) for method, each in estimates.items()}))

    bands = pbkn.plots.errors(estimates, test, states=["x"])
    bands.axes[1].sharey(bands.axes[0])
    for path, figure in ((track, pbkn.plots.track(estimates, test)), (errors, bands)):
        with replacing(path) as scratch:
            figure.savefig(scratch, format="png", dpi=150)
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
    rng = np.random.default_rng(seed)
    keep = np.exp(-1 / _LASTING)

    def lasting(size: float, axes: int = 2) -> np.ndarray:
        """A Gauss-Markov process that has settled."""
        noise = rng.normal(0, size * np.sqrt(1 - keep**2), (trajectories, 2 * _STEPS, axes))
        return lfilter([1], [1, -keep], noise, axis=1)[:, _STEPS:]

    velocity = rng.normal(0, 1, (trajectories, 1, 2)) + lasting(0.03).cumsum(axis=1)
    position = velocity.cumsum(axis=1)
    noise = rng.normal(0, np.where(lasting(1.0, axes=1) > 0.7, 6.0, 0.4), position.shape)
    observed = position - 0.5 * velocity + lasting(0.5) + noise
    return pbkn.dataset(ss, observed=observed, truth=np.concatenate([position, velocity], axis=-1))


def _as_table(data: xr.Dataset) -> pd.DataFrame:
    columns = {"track": np.repeat(data["trajectory"].to_numpy(), data.sizes["step"])}
    columns["time"] = data["time"].to_numpy().ravel()
    for prefix, name, dim in (("obs", "observed", "observation"), ("true", "truth", "state")):
        for label in data[dim].to_numpy():
            columns[f"{prefix}_{label}"] = data[name].sel({dim: label}).to_numpy().ravel()
    return pd.DataFrame(columns).round(4)
