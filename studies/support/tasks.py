"""The tasks on real recordings. docs/reports/recordings.md says where the tables come from."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xarray as xr

import pbkn
from support import recordings
from support.measures import scores
from support.recordings import Recorded
from support.runner import Job, Result, Settings

NCLT_TEST = ["2012-11-16", "2013-02-23"]
BROAD_TEST = ["t03", "t07", "t11", "t16", "t25", "t29", "t35"]
HORIZONS = (1, 10, 30)
ONE_SEED = ("ekf_tuned", "bkn_published")
MOT17_TEST = ["MOT17-05", "MOT17-11"]
UWB_TEST = ["los2", "los4", "nlos2", "nlos4"]


class Task(NamedTuple):
    ss: pbkn.StateSpace
    train: xr.Dataset
    test: xr.Dataset


def _usual(build: Callable[[Path], Recorded], test: Sequence[str], folder: Path) -> Task:
    ss, data = build(folder)
    return Task(ss, *pbkn.split(data, test=list(test)))


def _labyrinth(folder: Path) -> Task:
    ss, data = recordings.labyrinth(folder)
    return Task(ss, *(recordings.labyrinth_stretch(data, *own) for own in ((0, 0.7), (0.7, 1))))


# Every method runs on the first, `bkn` and `ekf_tuned` on the second; studies/imu.py has the third.
COMMON = ("nclt_gps", "nclt_odometry", "mot17", "labyrinth", "sideslip")
VARIED = ("sideslip_parameters", "nclt_wheels", "nclt_constant_turn", "uwb", "rtk")
_TESTS = {
    **dict.fromkeys(("nclt_gps", "nclt_odometry", "nclt_wheels", "nclt_constant_turn"), NCLT_TEST),
    **dict.fromkeys(("sideslip", "sideslip_parameters"), ("lap4", "lap5")),
    **dict.fromkeys(("broad", "room"), BROAD_TEST),
    **dict.fromkeys(("rtk", "rtk_rig"), ("drive_test",)),
    "mot17": MOT17_TEST,
    "uwb": UWB_TEST,
}
TASKS: dict[str, Callable[[Path], Task]] = {
    name: partial(_usual, getattr(recordings, name), test) for name, test in _TESTS.items()
} | {"labyrinth": _labyrinth}
DAYS = [[day] for day in ("2012-11-04", "2012-11-16", "2013-01-10", "2013-02-23", "2013-04-05")]
LAPS = [["lap4", "lap5"], ["lap0", "lap1"], ["lap2", "lap3"]]
# The recordings that are left out together, in turn.
TURNS = {
    "nclt_gps": DAYS,
    "nclt_wheels": DAYS,
    "mot17": [MOT17_TEST, ["MOT17-02", "MOT17-09", "MOT17-13"], ["MOT17-04", "MOT17-10"]],
    "sideslip": LAPS,
    "uwb": [UWB_TEST, ["los1", "los3", "nlos1", "nlos3"]],
    "rtk": [["drive_test"], ["drive_train"]],
}

LITTLE = {"nclt_gps": 600, "nclt_wheels": 600, "sideslip": 750}  # rows of each short recording


def load(name: str, how: Settings, turn: int | None = None) -> Task:
    """With the usual split, or with the recordings of one of the `TURNS` left out."""
    assert how.recordings is not None
    ss, train, test = TASKS[name](how.recordings)
    if turn is not None:
        whole = xr.concat([train, test], "trajectory", data_vars="minimal", join="outer")
        train, test = pbkn.split(whole, test=TURNS[name][turn])
    if how.quick:
        train, test = (part.isel(trajectory=slice(9), step=slice(40)) for part in (train, test))
    return Task(ss, train, test)


def fitted(
    name: str, variant: str, seed: int, how: Settings, turn: int | None = None
) -> tuple[pbkn.Filter, Task]:
    """Several studies use one fit, so it is kept in studies/filters."""
    if turn == 0 and TURNS[name] is not DAYS:  # that turn is the usual split
        turn = None
    own = f"{name}-{variant}-{seed}" + ("" if turn is None else f"-{turn}")
    task, path = load(name, how, turn), how.root / "studies" / "filters" / own
    if how.fresh or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        began = time.process_time()
        how.fit(task.ss, task.train, variant, seed).save(path)
        path.with_suffix(".seconds").write_text(str(time.process_time() - began))
    return pbkn.load(path, task.ss), task


def fit_seconds(name: str, how: Settings) -> float:
    return float((how.root / "studies" / "filters" / f"{name}-bkn-0.seconds").read_text())


def run(name: str, variant: str, seed: int, how: Settings) -> Result:
    filt, (_, _, test) = fitted(name, variant, seed, how)
    found = filt.predict(test)
    seen = test.assign(truth=test.truth.where(test.observed.notnull().any("observation")))
    result: Result = scores(found, test) | {"rmse_observed": scores(found, seen)["rmse"]}
    if variant in ("bkn", "ekf_tuned"):
        result["smooth"] = scores(filt.smooth(test), test)
        result |= {f"ahead {k}": scores(filt.forecast(test, ahead=k), test) for k in HORIZONS}
        result["history"] = filt.history.attrs
    return result


def left_out(name: str, variant: str, turn: int, how: Settings) -> Result:
    """The scores of each recording that this turn leaves out, and inside the gaps of all."""
    filt, (_, _, test) = fitted(name, variant, 0, how, turn)
    found, smoothed, result = filt.predict(test), filt.smooth(test), Result()
    for recording in TURNS[name][turn]:
        own = test.assign(truth=test.truth.where(test.group == recording))
        result[recording] = scores(found, own) | {"labels": int(own.truth.count())}
    in_gaps = test.truth.where(test.observed.isnull().all("observation"))
    if labels := int(in_gaps.count()):
        errors = {"predict": found, "smooth": smoothed}
        result["gaps"] = {k: float(((v.estimate - in_gaps) ** 2).mean()) for k, v in errors.items()}
        result["gaps"]["labels"] = labels
    return result


def from_little(name: str, how: Settings) -> Result:
    """Both filters, fitted on the start of the first two training recordings."""
    ss, train, test = load(name, how)
    little = train.isel(trajectory=slice(2), step=slice(LITTLE[name]))
    filters = {variant: how.fit(ss, little, variant, 0) for variant in ("bkn", "ekf_tuned")}
    return {variant: scores(filt.predict(test), test) for variant, filt in filters.items()}


def jobs(variants: Sequence[str], how: Settings) -> dict[str, Job]:
    """None without the recordings' folder."""
    names = ["nclt_gps"] if how.quick else [*COMMON, *VARIED]
    in_turn: dict[str, Job] = {
        f"{name} in turn/{variant}/{turn}": partial(left_out, name, variant, turn, how)
        for name in (TURNS if how.recordings and not how.quick else ())
        for variant in ("bkn", "ekf_tuned")
        for turn in range(len(TURNS[name]))
    }
    in_turn |= {
        f"{name} from little": partial(from_little, name, how) for name in LITTLE if in_turn
    }
    return {
        f"{name}/{variant}/{seed}": partial(run, name, variant, seed, how)
        for variant in variants
        for name in (names if how.recordings else [])
        if name in COMMON or variant in ("bkn", "ekf_tuned")
        for seed in ([0] if variant in ONE_SEED else how.seeds)
    } | in_turn
