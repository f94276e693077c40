"""The usual split of each recording, for the studies that need one fit of it."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xarray as xr

import pbkn
from support import recordings
from support.recordings import Recorded
from support.runner import Settings

NCLT_TEST = ["2012-11-16", "2013-02-23"]
BROAD_TEST = ["t03", "t07", "t11", "t16", "t25", "t29", "t35"]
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


_TESTS = {
    **dict.fromkeys(("nclt_gps", "nclt_odometry", "nclt_wheels"), NCLT_TEST),
    "sideslip": ("lap4", "lap5"),
    **dict.fromkeys(("broad", "room"), BROAD_TEST),
    **dict.fromkeys(("rtk", "rtk_rig"), ("drive_test",)),
    "mot17": MOT17_TEST,
    "uwb": UWB_TEST,
}
TASKS: dict[str, Callable[[Path], Task]] = {
    name: partial(_usual, getattr(recordings, name), test) for name, test in _TESTS.items()
} | {"labyrinth": _labyrinth}


def load(name: str, how: Settings) -> Task:
    assert how.recordings is not None
    ss, train, test = TASKS[name](how.recordings)
    if how.quick:
        train, test = (part.isel(trajectory=slice(9), step=slice(40)) for part in (train, test))
    return Task(ss, train, test)


def fitted(name: str, variant: str, seed: int, how: Settings) -> tuple[pbkn.Filter, Task]:
    """Several studies use one fit, so it is kept in studies/filters."""
    task, path = load(name, how), how.root / "studies" / "filters" / f"{name}-{variant}-{seed}"
    if how.fresh or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        began = time.process_time()
        how.fit(task.ss, task.train, variant, seed).save(path)
        path.with_suffix(".seconds").write_text(str(time.process_time() - began))
    return pbkn.load(path, task.ss), task


def fit_seconds(name: str, how: Settings) -> float:
    return float((how.root / "studies" / "filters" / f"{name}-bkn-0.seconds").read_text())
