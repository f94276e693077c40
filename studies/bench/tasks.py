"""The benchmark's tasks. Each gives, for a turn, what to fit on and the trials to score."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from support import failures, recordings, rover
from support.failures import Failure, laid_over
from support.scenarios import SCENARIOS

import pbkn
from bench.scoring import FAULT, SOUND, Trial, recordings_of

XY = ["x", "y"]
FAULT_SECONDS, AFTERMATH_SECONDS = 60.0, 30.0  # errors count in both
SETTLING_SECONDS = 10.0  # after a fault begins, from which on its sensor should be named


class Folders(NamedTuple):
    recordings: Path
    logs: Path


class Turn(NamedTuple):
    ss: pbkn.StateSpace
    train: xr.Dataset | list[xr.Dataset]
    trials: Iterable[Trial]
    options: dict[str, Any] = {}  # noqa: RUF012


def _plain(
    test: xr.Dataset, states: Sequence[str], stretches: int = 1, unit: float = 1.0
) -> list[Trial]:
    """The whole of `test`, from each track's start on."""
    truth = test.truth.sel(state=list(states))
    if "initial_state" not in test:
        truth = truth.where(test.observed.notnull().any("observation").cumsum("step") > 0)
    return [Trial(SOUND, test, truth, recordings_of(test, truth, stretches), unit)]


def _left_out(
    recorded: recordings.Recorded, names: Sequence[str], states: Sequence[str], **scoring: Any
) -> Turn:
    train, test = pbkn.split(recorded.data, test=list(names))
    return Turn(recorded.ss, train, _plain(test, states, **scoring))


def nclt_gps(folders: Folders, days: Sequence[str]) -> Turn:
    return _left_out(recordings.nclt_gps(folders.recordings), days, XY)


def nclt_wheels(folders: Folders, days: Sequence[str]) -> Turn:
    return _left_out(recordings.nclt_wheels(folders.recordings), days, XY)


def nclt_no_truth(folders: Folders, days: Sequence[str]) -> Turn:
    turn = nclt_wheels(folders, days)
    return turn._replace(
        train=turn.train.drop_vars("truth"), options={"accuracy": {"x": 9, "y": 9}}
    )


def mot17(folders: Folders, videos: Sequence[str]) -> Turn:
    turn = _left_out(recordings.mot17(folders.recordings), videos, [*XY, "w", "h"])
    (trial,) = turn.trials
    half = np.arange(len(trial.recording))[:, None] % 2  # every other pedestrian
    names = np.char.add(np.char.add(trial.recording, " "), half.astype(str))
    return turn._replace(trials=[trial._replace(recording=names)])


def labyrinth(folders: Folders, shares: tuple[float, float]) -> Turn:
    ss, data = recordings.labyrinth(folders.recordings)
    rest = [(a, b) for a, b in ((0, shares[0]), (shares[1], 1)) if a < b]
    train = [recordings.labyrinth_stretch(data, *own) for own in rest]
    test = recordings.labyrinth_stretch(data, *shares)
    test = test.assign(group=("trajectory", [f"from {shares[0]}"]))
    return Turn(ss, train, _plain(test, XY, stretches=4))


def sideslip(folders: Folders, laps: Sequence[str]) -> Turn:
    return _left_out(recordings.sideslip(folders.recordings), laps, ["beta"], stretches=2)


def broad(folders: Folders, trials: Sequence[str]) -> Turn:
    """The error is the whole angle, in degrees."""
    quaternion, unit = ["qw", "qx", "qy", "qz"], np.degrees(np.sqrt(3))
    return _left_out(recordings.broad(folders.recordings), trials, quaternion, unit=unit)


def uwb(folders: Folders, walks: Sequence[str]) -> Turn:
    return _left_out(recordings.uwb(folders.recordings), walks, XY)


def urban(folders: Folders, drives: Sequence[str]) -> Turn:
    return _left_out(recordings.urban(folders.recordings), drives, XY, stretches=2)


def mower(folders: Folders, lawns: Sequence[str]) -> Turn:
    return _left_out(recordings.mower(folders.recordings), lawns, XY, stretches=4)


def heaters(folders: Folders, runs: Sequence[str]) -> Turn:
    return _left_out(recordings.heaters(folders.recordings), runs, ["t2"], stretches=2)


def _shifted_outages(test: xr.Dataset) -> Iterator[Trial]:
    """15 s in each 45 are hidden, at nine phases. The truth gives the recorded outages back."""
    age = (test.time - test.time[:, 0]).values
    truth, whole = test.truth.sel(state=XY), test.observed.values.copy()
    whole[..., :3] = test.truth.values[..., :3]
    names = recordings_of(test, truth.where(age[..., None] > 30), stretches=5)
    for shift in range(0, 45, 5):
        hidden = (((age + shift) % 45 >= 30) & (age > 30))[..., None]
        data = test.assign(observed=test.observed.copy(data=np.where(hidden, np.nan, whole)))
        yield Trial(f"shift {shift}", data, truth.where(hidden), names)


def _drive(recorded: recordings.Recorded, drives: Sequence[str]) -> Turn:
    train, test = pbkn.split(recorded.data, test=list(drives))
    return Turn(recorded.ss, train, _shifted_outages(test))


def rtk(folders: Folders, drives: Sequence[str]) -> Turn:
    return _drive(recordings.rtk(folders.recordings), drives)


def rtk_rig(folders: Folders, drives: Sequence[str]) -> Turn:
    return _drive(recordings.rtk_rig(folders.recordings), drives)


def _with_faults(
    data: xr.Dataset,
    truth: xr.DataArray,
    faults: dict[str, Failure],
    onset: float,
    recording: np.ndarray,
) -> Iterator[Trial]:
    """One trial for each fault, all of which begin `onset` seconds into the tracks."""
    since = (data.time[0] - data.time[0, 0]).values - onset
    during = (since >= 0) & (since < FAULT_SECONDS)
    truth = truth.where(((since >= 0) & (since < FAULT_SECONDS + AFTERMATH_SECONDS))[:, None])
    for case, failure in faults.items():
        named = during & (since >= SETTLING_SECONDS) if failure.is_lasting else None
        broken = laid_over(data, failure, during, seed=round(onset))
        yield Trial(FAULT + case, broken, truth, recording, 1.0, failure.sensor, named)


def husky(folders: Folders, part: str) -> Turn:
    """A fit without truth on 600 of the 989 fixes. The other `part` is forecast, 20 s at a time.

    Under a fault, the estimate is held against the sound fixes.
    """
    ss, data = recordings.husky(folders.logs)
    fixes = data.observed.isel(observation=slice(2))
    (rows,) = np.isfinite(fixes.values[0, :, 0]).nonzero()
    is_end = part == "end"
    train = data.isel(step=slice(rows[600]) if is_end else slice(rows[-600], None))
    tested, stretch = rows[600:] if is_end else rows[50:-600], np.full(data.time.shape, "", "U20")
    for number, own in enumerate(np.array_split(tested, 4)):
        stretch[0, own] = f"{part} {number}"

    def trials() -> Iterator[Trial]:
        for shift in range(0, 100, 25):
            hidden = np.isin(data.step, tested[(np.arange(len(tested)) + shift) % 100 >= 50])
            shown = data.copy(deep=True)
            shown.observed.values[0, hidden, :2] = np.nan
            yield Trial(f"shift {shift}", shown, fixes.where(hidden[:, None]), stretch)
        places = xr.DataArray(fixes.values, {"state": XY}, ("trajectory", "step", "state"))
        for onset in (245, 275, 305) if is_end else (40, 65, 90):
            recording = np.full(data.time.shape, f"from {onset} s")
            yield from _with_faults(data, places, _husky_faults(), onset, recording)

    return Turn(ss, train, trials())


def _husky_faults() -> dict[str, Failure]:
    gps, gyro, fix_seconds = ["gps_x", "gps_y"], ["imu_gx", "imu_gy", "imu_gz"], 0.4
    return {
        "gps jumps": Failure("gps", gps, failures.offset(15)),
        "gps creeps": Failure("gps", gps, failures.ramp(0.3 * fix_seconds)),
        "gps frozen": Failure("gps", gps, failures.frozen),
        "dead encoder": Failure("wheels", ["wheels_speed"], failures.gain(0)),
        "dead gyro": Failure("imu", gyro, failures.gain(0)),
    }


def rover_faults(folders: Folders, seed: int) -> Turn:
    ss = pbkn.models.odometry(dt=rover.DT)
    train, test = (pbkn.read_table(rover.table(*own), ss) for own in ((16, seed), (20, 100 + seed)))
    drives = np.broadcast_to(test.trajectory.values.astype(str)[:, None], test.time.shape)
    truth = test.truth.sel(state=XY)
    trials = _with_faults(test, truth, rover.FAULTS, 200, drives)
    return Turn(ss, train, [Trial(SOUND, test, truth.where(test.time > 60), drives), *trials])


def _simulated(name: str, seed: int) -> Turn:
    """One filter for three levels of noise. Errors are in units of each level's."""
    scenario, trials = SCENARIOS[name], []
    for number, level in enumerate(scenario.levels):
        test = scenario.simulate([level], 100, 100, seed + 1 + number)
        batches = np.broadcast_to((np.arange(100) % 10).astype(str)[:, None], test.time.shape)
        trials.append(Trial(f"{level} dB", test, test.truth, batches, 10 ** (level / 20)))
    return Turn(scenario.model(), scenario.simulate(scenario.levels, 300, 50, seed), trials)


def navigation(folders: Folders, seed: int) -> Turn:
    return _simulated("navigation", seed)


def pendulum(folders: Folders, seed: int) -> Turn:
    return _simulated("pendulum", seed)


class Task(NamedTuple):
    build: Callable[[Folders, Any], Turn]
    full: Sequence[Any]  # what each turn leaves out
    quick: Sequence[Any]
    is_real: bool = True


def _task(build: Callable[[Folders, Any], Turn], *turns: Any, **others: Any) -> Task:
    """The first turn is the recording's usual split, and the quick tier's."""
    return Task(build, turns, others.pop("quick", turns[:1]), **others)


def _each(*names: str) -> list[list[str]]:
    return [name.split() for name in names]


DAYS = _each("2012-11-04", "2012-11-16", "2013-01-10", "2013-02-23", "2013-04-05")
HALVES = _each("2012-11-16 2013-02-23", "2012-11-04 2013-01-10 2013-04-05")
DRIVES = _each("drive_test", "drive_train")
TASKS = {
    "nclt_gps": _task(nclt_gps, *DAYS, quick=HALVES),
    "nclt_wheels": _task(nclt_wheels, *DAYS, quick=HALVES),
    "nclt_no_truth": _task(nclt_no_truth, *DAYS, quick=HALVES[:1]),
    "urban": _task(
        urban,
        *_each("nagoya_run2 tokyo_run2", "nagoya_run1 tokyo_run1", "nagoya_run3 tokyo_run3"),
    ),
    "mot17": _task(
        mot17, *_each("MOT17-05 MOT17-11", "MOT17-02 MOT17-09 MOT17-13", "MOT17-04 MOT17-10")
    ),
    "labyrinth": _task(labyrinth, (0.7, 1), (0, 0.35), (0.35, 0.7)),
    "uwb": _task(uwb, *_each("los2 los4 nlos2 nlos4", "los1 los3 nlos1 nlos3")),
    "mower": _task(mower, *_each("plaza2", "plaza1")),
    "sideslip": _task(sideslip, *_each("lap4 lap5", "lap0 lap1", "lap2 lap3")),
    "heaters": _task(
        heaters,
        *_each("closed2 closed5 closed8", "open closed3 closed6", "closed1 closed4 closed7"),
    ),
    "broad": _task(
        broad,
        *_each(
            "t03 t07 t11 t16 t25 t29 t35",
            "t01 t06 t10 t15 t21 t27 t30",
            "t02 t09 t12 t18 t24 t28 t33",
        ),
    ),
    "rtk": _task(rtk, *DRIVES),
    "rtk_rig": _task(rtk_rig, *DRIVES, quick=[]),
    "husky": _task(husky, "end", "start"),
    "rover": _task(rover_faults, 0, quick=[], is_real=False),
    "navigation": _task(navigation, 0, is_real=False),
    "pendulum": _task(pendulum, 0, quick=[], is_real=False),
}
