"""Bad input ends in one plain message, and loses nothing."""

import errno
import os
import re
from pathlib import Path

import pytest

import pbkn

FIT = "fit log.csv -o new --model"


def refusal(result):
    assert (result.code, result.out) == (1, "")
    assert result.err.startswith("Error: ")
    assert result.err.count("\n") == 1
    return result.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} constant_velocty", "Did you mean 'constant_velocity'"),
        (f"{FIT} pendulum", "no column 'obs_y'"),
        (f"{FIT} constant_velocity --method bknn", "Did you mean 'bkn'"),
        (f"{FIT} constant_velocity --method ekf", "Q"),
        (f"{FIT} constant_velocity --steps -1", "steps must be"),
        (f"{FIT} constant_velocity --dt 0", "dt must be"),
        (f"{FIT} constant_velocity --angle yaw", "angles names 'yaw'"),
        (f"{FIT} constant_velocity --context scor", "Did you mean 'score'"),
        (f"{FIT} constant_velocity --column obs_x", "not a pair"),
        (f"{FIT} constant_velocity --column time=a --column time=b", "twice"),
        (f"{FIT} robot.py", "as robot.py:ss"),
        (f"{FIT} robot.py:model", "no pbkn.StateSpace named 'model'.*'ss'"),
        (f"{FIT} rover.py:ss", "no such file"),
        (f"{FIT} robot.py:ss --dt 2", "--dt is for built-in"),
        (f"{FIT} robot.py:ss --angle x", "--angle is for"),
        ("fit unlabelled.csv --model constant_velocity -o new", "no ground truth.*true_x"),
        ("fit foreign.csv --model constant_velocity -o new", "'t', 'east'.*--column obs_x="),
        ("fit log.csv --model constant_velocity -o ./log.csv", "also an input"),
        ("fit log.csv --model robot.py:ss -o robot.py", "also an input"),
        ("predict tuned log.csv -o log.csv", "also an input"),
        ("predict tuned log.csv -o out.xlsx", r"\.csv or \.nc"),
        ("predict tuned log.csv --members 0 -o out.csv", "members must be"),
        ("predict tuned log.csv --level 95 -o out.nc", "level"),
        ("predict log.csv tuned -o out.csv", "not a saved pbkn filter"),
        ("predict tuned lag.csv -o out.csv", r"Did you mean 'log\.csv'"),
        ("predict tuned log.csv --model robot.py:ss -o out.csv", "not the model"),
        (f"{FIT} constant_velocity --accuracy x=2m", "x=2m is not a number"),
        ("fit gps=log.csv foreign.csv --model constant_velocity -o new", "its own name"),
        ("predict tuned log.csv --smooth --ahead 3 -o out.csv", "Give one of them"),
        ("export tuned --precision single -o step.onnx", "--precision is for C"),
        ("inspect absent.bag", "no such file"),
        ("inspect tyres.py", "no log that pbkn knows"),
        ("report tuned absent --data log.csv -o page.html", "Cannot read absent"),
        ("demo -o log.csv", "Cannot make the folder"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, command, message):
    Path("unlabelled.csv").write_text("obs_x\n1\n")
    Path("foreign.csv").write_text("t,east\n1,2\n")
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    assert re.search(message, refusal(run(command)))
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("ss = (", r"SyntaxError.*line 1"),
        ("\nimport absent_module", "broken.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit(3)", "line 1: SystemExit"),
        ("import pbkn\nss = pbkn.models.constant_velocity([])", "line 2: axes is empty"),
    ],
)
def test_a_broken_model_file_gets_its_line(run, code, message):
    Path("broken.py").write_text(code)
    assert re.search(message, refusal(run(f"{FIT} broken.py:ss")))


def test_a_model_that_fails_only_on_the_data_gets_its_line(run):
    Path("late.py").write_text(
        "import pbkn\n"
        "def f(x):\n"
        "    assert x.abs().max() < 5, 'off the map'\n"
        "    return x\n"
        "ss = pbkn.StateSpace(f, lambda x: x, states=['x'], observations=['x'])\n"
    )
    result = run(f"{FIT} late.py:ss --method ekf_tuned --steps 2")
    assert result.code == 1
    assert result.err.endswith("Error: late.py, line 3: AssertionError: off the map\n")


def test_a_wrong_option_gets_the_usage(run):
    result = run("fit log.csv --steps many")
    assert result.code == 2
    assert "Usage: pbkn fit" in result.err


@pytest.mark.parametrize(
    "command", ["fit log.csv --model constant_velocity -o absent/new", "demo -o ."]
)
def test_an_unwritable_output_fails_before_training(run, monkeypatch, command):
    Path("report.html").mkdir()
    monkeypatch.setattr(pbkn, "fit", lambda *a, **k: pytest.fail("training began"))
    assert "Cannot write" in refusal(run(command))


@pytest.mark.parametrize("name", ["out.csv", "out.nc"])
def test_a_full_disk_leaves_the_earlier_estimates(run, monkeypatch, name):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left")

    Path(name).write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in refusal(run(f"predict tuned log.csv -o {name}"))
    assert Path(name).read_text() == "earlier"


def test_a_warning_is_one_plain_line(run):
    Path("wild.csv").write_text("obs_x\n1\ninf\n")
    result = run("predict tuned wild.csv -o out.csv")
    assert result.code == 0
    assert re.fullmatch(r"Warning: wild\.csv, line 3, column 'obs_x': infinite .*\n", result.err)
