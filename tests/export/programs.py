"""Compiles an export, and runs it through driver.c."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
C99 = ["cc", "-std=c99", *STRICT, "-Wshadow", "-Wconversion", "-Wdouble-promotion"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
STARTS, STARTS_WITH_NULL, NULL_Y, NULL_CONTROLS, NULL_CONTEXT = 1, 2, 4, 8, 16

ARGUMENTS = ("start", "y", "dt", "controls", "context", "variance")

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def call(command, folder, given=None):
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")
    return done.stdout


class Program:
    def __init__(self, filt, folder, flags=SANITIZERS, **settings):
        filt.export_c(folder / "tracker.c", **settings)
        driver = Path(__file__).with_name("driver.c")
        flags = [
            *flags,
            f"-DVARIANCES={int('with_variance' in (folder / 'tracker.h').read_text())}",
        ]
        call([*C99, *flags, "-I.", driver, "tracker.c", "-lm", "-o", "driver"], folder)
        self.folder, self.header = folder, (folder / "tracker.h").read_text()
        m, n, turns = len(filt.ss.states), len(filt.ss.observations), self.number("ROTATIONS")
        sizes = {"start_code": 1, "code": 1, "is_as_before": 1, "estimate": m}
        sizes |= {"covariance": m * m, "epistemic": m * m, "rotation_covariance": 9 * turns}
        sizes |= {"predicted_observation": n, "innovation_variance": n}
        sizes |= {"fault": len(filt.sensors), "nis": 1, "radius": 1}
        there = [
            name for name in sizes if f"double {name}" in self.header or name in list(sizes)[:3]
        ]
        self.layout = np.dtype([(name, np.float64, (sizes[name],)) for name in there])

    def number(self, name):
        return int(re.search(rf"TRACKER_{name} (?:= )?(\d+)", self.header)[1])

    def run(self, records):
        found = call([self.folder / "driver"], self.folder, np.asarray(records, float).tobytes())
        return np.frombuffer(found, self.layout)

    def track(self, start, rows):
        """A row may have a `mode` of its own."""
        first = STARTS_WITH_NULL if np.isnan(start).all() else STARTS
        modes = [row.get("mode", 0) + first * (i == 0) for i, row in enumerate(rows)]
        given = [row | {"start": start} for row in rows]
        names = [name for name in ARGUMENTS if name in given[0]]
        return self.run(np.column_stack([modes, *([row[k] for row in given] for k in names)]))


def results(record):
    return {name: record[name] for name in record.dtype.names[3:]}
