"""The two files: their names, how they link, and what is refused."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import pbkn
import pbkn.cli
from tests.export.cases import LINE, case
from tests.export.programs import C99, SANITIZERS, STRICT, call, needs_compiler
from tests.systems import quick_fit

TWO_FILTERS = """
#include <cstdio>
#include "left-wheel.h"
#include "odd.h"
int main() {
    left_wheel_state a; left_wheel_result found; odd_state b; odd_result other;
    const double y[] = {1, 2, 3, 4, 5, 6};
    left_wheel_start(&a, NULL);
    odd_start(&b, NULL);
    int failed = left_wheel_step(&a, y, 1, NULL, NULL, &found);
    failed |= odd_step(&b, y, 1, NULL, NULL, &other);
    std::printf("%.2f %.2f", found.estimate[LEFT_WHEEL_STATE_X], other.estimate[ODD_STATE_X_1]);
    return failed;
}
"""


def ekf(ss):
    return pbkn.fit(ss, pbkn.simulate(ss, trajectories=3, steps=5), method="ekf")


@needs_compiler
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_two_filters_link_into_cpp_whatever_their_names(tmp_path):
    names = ["x", "X", "a */ #error /*", "b??/\n#error\\", "θ", "{{ 1 }}"]
    odd = pbkn.StateSpace(lambda x: x, lambda x: x, states=names, observations=names, Q=1.0, R=1.0)
    ekf(odd).export_c(tmp_path / "odd.c", precision="single")
    case("line-ekf")[0].export_c(tmp_path / "left-wheel.c")
    (tmp_path / "main.cpp").write_text(TWO_FILTERS)
    call([*C99, "-O2", "-c", "odd.c", "left-wheel.c"], tmp_path)
    call(["c++", *STRICT, "main.cpp", "odd.o", "left-wheel.o", "-o", "both"], tmp_path)
    assert call([tmp_path / "both"], tmp_path) == b"1.00 2.00"


@needs_compiler
@pytest.mark.skipif(not shutil.which("nm"), reason="there is no nm")
def test_it_has_no_global_state_and_calls_only_libm(tmp_path):
    case("line-bkn")[0].export_c(tmp_path / "tracker.c", members=2)
    call([*C99, "-fno-stack-protector", "-c", "tracker.c"], tmp_path)
    symbols = [
        line.split()[-2:] for line in call(["nm", "tracker.o"], tmp_path).decode().splitlines()
    ]
    named = {kind: {name.lstrip("_") for own, name in symbols if own == kind} for kind in "TUbBdD"}
    assert named["T"] == {"tracker_start", "tracker_step"}
    libm = {"sqrt", "exp", "log", "tanh", "sin", "cos", "atan2", "floor", "fabs"}
    assert named["U"] <= libm | {"memcpy", "memset"}  # a compiler may copy a struct with these
    assert not any(named[kind] for kind in "bBdD")


@needs_compiler
def test_the_source_refuses_fast_math_and_another_header(tmp_path):
    def complaint(*flags):
        command = ["cc", *flags, "-fsyntax-only", "tracker.c"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr

    filt, header = case("line-bkn")[0], tmp_path / "tracker.h"
    filt.export_c(tmp_path / "tracker.c", members=2)
    stale = header.read_text()
    assert "without -ffast-math" in complaint("-ffast-math")
    filt.export_c(tmp_path / "tracker.c", members=3)
    header.write_text(stale)
    assert "from another export" in complaint()


@needs_compiler
def test_the_manuals_program_prints_what_stream_gives(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text("utf-8")
    (tmp_path / "main.c").write_text(re.search(r"^```c\n(.*?)^```", page, re.M | re.S)[1])
    filt = ekf(pbkn.models.constant_velocity(["x", "y"], dt=0.1, Q=0.01, R=0.25))
    filt.save(tmp_path / "filter.safetensors")
    with pytest.raises(SystemExit) as ended:
        pbkn.cli.main(["export", f"{tmp_path}/filter.safetensors", "-o", f"{tmp_path}/tracker.c"])
    assert not ended.value.code
    call([*C99, *SANITIZERS, "main.c", "tracker.c", "-lm", "-o", "main"], tmp_path)
    printed = re.findall(r"x = (\S+)", call([tmp_path / "main"], tmp_path).decode())
    tracker = filt.stream()
    wanted = [tracker.step(y).estimate[0] for y in [[0.1, 0.3], [0.2, np.nan], None, [0.5, 0.1]]]
    np.testing.assert_allclose(np.array(printed, float), wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("tracker.txt", {}, "must end in .c"),
        ("2d.c", {}, "Start it with a letter"),
        ('a"b.c', {}, "only letters"),
        ("math.c", {}, "C library's header"),
        ("absent/tracker.c", {}, "folder does not exist"),
        ("tracker.c", {"precision": "half"}, "precision"),
        ("tracker.c", {"members": 0}, "members"),
        ("tracker.c", {"members": 10_000}, "Export fewer members"),
    ],
)
def test_bad_arguments_are_refused(name, settings, message, tmp_path):
    with pytest.raises(pbkn.PbknError, match=message):
        case("line-bkn")[0].export_c(tmp_path / name, **settings)
    assert not list(tmp_path.iterdir())


def test_neither_file_is_written_without_the_other(tmp_path):
    (tmp_path / "tracker.c").write_text("earlier")
    (tmp_path / "tracker.h").mkdir()
    with pytest.raises(pbkn.PbknError, match="is a folder"):
        case("line-ekf")[0].export_c(tmp_path / "tracker.c")
    assert (tmp_path / "tracker.c").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_filters_that_cannot_be_exported_say_why(tmp_path):
    def start(given, y, u):
        return torch.cat([y, y * bool(y.sum() > 0)], dim=-1)

    names = {"states": LINE.states, "observations": LINE.observations, "R": 1.0}
    refused = {
        "C export is for the methods": case("line-rkn")[0],
        "members run apart": quick_fit(
            LINE, case("line-ekf")[1], 0, method="bkn_published", recenter=True
        ),
        "Q is a matrix": ekf(pbkn.StateSpace(LINE.f, LINE.h, **names, Q=lambda dt: dt * np.eye(2))),
        "start cannot be exported": quick_fit(
            pbkn.StateSpace(LINE.f, LINE.h, **names, Q=1.0, start=start),
            case("line-ekf")[1],
            method="ekf",
        ),
    }
    for message, filt in refused.items():
        with pytest.raises(pbkn.PbknError, match=message):
            filt.export_c(tmp_path / "tracker.c")
