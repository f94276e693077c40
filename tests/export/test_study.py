"""The study of the C export in its quick mode, which runs a filter on the emulated board."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest

STUDIES = Path(__file__).parents[2] / "studies"
TOOLS = ("cc", "arm-none-eabi-gcc", "qemu-system-arm")


@pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason="there is no Arm compiler or no qemu")
def test_a_cortex_m4f_gives_the_desktops_numbers(recordings, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)
    monkeypatch.setattr(sys, "argv", ["embedded", str(recordings), "--quick", "-o", str(tmp_path)])
    runpy.run_path(str(STUDIES / "embedded.py"), run_name="__main__")
    found = json.loads((tmp_path / "studies/results/embedded.json").read_text())
    single, double = (found["constant_velocity"][f"4/{own}"] for own in ("single", "double"))
    assert double["apart"] < 1e-6
    assert single["apart"] < 0.05
    assert 0 < single["stack"] < double["stack"]
    assert 0 < single["instructions"] < double["instructions"]
    assert "| `constant_velocity` | 4 |" in (tmp_path / "docs/reports/embedded.md").read_text(
        "utf-8"
    )
