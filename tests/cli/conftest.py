import contextlib
import io
import shlex
import shutil
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from pbkn.cli import main

ROBOT = """
import pbkn
from tyres import GAIN

ss = pbkn.StateSpace(
    lambda x, u, dt: x + GAIN * u * dt, lambda x: x,
    states=["x"], observations=["x"], inputs=["speed"], Q=0.1, R=1.0,
)
"""


class Result(NamedTuple):
    code: int
    out: str
    err: str


def _run(command):
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main(shlex.split(command))
    return Result(stop.value.code or 0, out.getvalue(), err.getvalue())


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """A table of eight unequal tracks, a model file, and a filter for a built-in model."""
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    track = np.repeat(np.arange(8), [30, 30, 25, 20, 12, 10, 4, 1])
    time = 0.5 * np.arange(len(track))
    table = {"track": [f"00{n}" for n in track], "time": time, "true_x": time, "u_speed": 1.0}
    table |= {"obs_x": time + rng.normal(size=len(time)), "score": rng.random(len(time))}
    pd.DataFrame(table).to_csv(folder / "log.csv", index=False)
    (folder / "robot.py").write_text(ROBOT)
    (folder / "tyres.py").write_text("GAIN = 1.0")
    with contextlib.chdir(folder):
        result = _run("fit log.csv --model constant_velocity --method ekf_tuned --steps 3 -o tuned")
    assert result.code == 0, result.err
    return folder


@pytest.fixture
def run(inputs, tmp_path, monkeypatch):
    """Runs a command line in this process, in a folder with a copy of the inputs."""
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return _run
