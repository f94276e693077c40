"""Which faults are laid over which data, and how a filter is scored under them."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

import pbkn
from support import failures as of
from support import rover
from support.failures import Failure, laid_over

XY, XYZ = ["x", "y"], ["x", "y", "z"]
ACCELEROMETER, GYRO, MAGNETOMETER = ([k + axis for axis in XYZ] for k in "agm")
SETTLING = 10.0  # seconds after a fault begins, from which on its sensor should be named


def _of_observations(sensor: str, channels: list[str], size: float) -> dict[str, Failure]:
    return {
        f"{sensor} spikes": Failure(sensor, channels, of.spikes(2 * size), is_lasting=False),
        f"{sensor} jumps": Failure(sensor, channels, of.offset(size)),
        f"{sensor} frozen": Failure(sensor, channels, of.frozen),
        f"{sensor} noisy": Failure(sensor, channels, of.noise(size / 5)),
    }


def _of_gyro(channels: list[str]) -> dict[str, Failure]:
    return {
        "dead gyro": Failure("gyro", channels, of.gain(0)),
        "gyro bias": Failure("gyro", channels, of.offset(0.08)),
    }


WHEELED = rover.FAULTS
UNTRAINED = {
    "gps swings": Failure("gps", XY, of.swinging(10, 40)),
    "gps rounded to 10 m": Failure("gps", XY, of.rounded(10)),
    "gps 10 s late": Failure("gps", XY, of.late(20)),
    "wheels saturate": Failure("wheels", ["speed"], of.saturated(0.6)),
    "gyro 5 s late": Failure("gyro", ["turn_rate"], of.late(10)),
}
IN_TURN = [("gps jumps", "dead gyro"), ("dead encoder", "gps frozen"), ("gyro bias", "wheels slip")]


class Timing(NamedTuple):
    """In seconds. Errors count from a fault's onset until `after` its end."""

    onset: float
    length: float
    after: float
    period: float = np.inf

    def steps(self, data: xr.Dataset, first: float, last: float) -> np.ndarray:
        dt = float(data.time.diff("step").median())
        since = np.round(dt * np.arange(data.sizes["step"]) - self.onset, 6)
        return (since >= 0) & (since % self.period >= first) & (since % self.period < last)


CASES = {
    "rover": (WHEELED, Timing(200, 60, 30)),
    "nclt_wheels": (WHEELED, Timing(200, 60, 30, period=400)),
    "broad": (
        _of_observations("magnetometer", MAGNETOMETER, 15) | _of_gyro(GYRO),
        Timing(45, 30, 15),
    ),
    "rtk": (_of_observations("gps", XYZ, 15) | _of_gyro(GYRO), Timing(70, 20, 10, period=90)),
}


def judged(
    filt: pbkn.Filter, data: xr.Dataset, faults: list[Failure], timing: Timing
) -> dict[str, float]:
    """The faults follow each other. Without any, the same rows are scored as they are."""
    for turn, failure in enumerate(faults):
        own = timing.steps(data, turn * timing.length, (turn + 1) * timing.length)
        data = laid_over(data, failure, own)
    end = max(len(faults), 1) * timing.length
    with warnings.catch_warnings(action="ignore", category=pbkn.PbknWarning):
        found = filt.predict(data)
    rows = xr.DataArray(timing.steps(data, 0, end + timing.after), dims="step")
    scores = pbkn.score(found, data.assign(truth=data.truth.where(rows)))
    result = {"rmse": float(scores.rmse), "inside": float(scores.radius_coverage)}
    if "fault" in found:
        named = (found.fault > 0.5).where(found.fault.notnull())
        if not faults:
            result["alarms"] = float(named.max("sensor").mean())
        elif faults[-1].is_lasting:
            late = timing.steps(data, end - timing.length + SETTLING, end)
            result["named"] = float(named.sel(sensor=faults[-1].sensor)[:, late].mean())
    return result
