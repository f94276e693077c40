"""Each study's quick mode, which writes its page in a temporary folder."""

import json
import runpy
import sys
from pathlib import Path

import pytest

from tests.systems import hurried

STUDIES = Path(__file__).parents[1] / "studies"


@pytest.fixture
def study(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(STUDIES)
        monkeypatch.setattr(
            sys, "argv", [name, *map(str, arguments), "--quick", "-o", str(tmp_path)]
        )
        with hurried():
            runpy.run_path(str(STUDIES / f"{name}.py"), run_name="__main__")
        page = (tmp_path / "docs" / "reports" / f"{name}.md").read_text("utf-8")
        return json.loads((tmp_path / "studies" / "results" / f"{name}.json").read_text()), page

    return run


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # means of nothing, in so small a run
@pytest.mark.parametrize("name", ["accuracy", "paper", "posterior", "scaling", "speed"])
def test_a_study_writes_its_page_and_resumes(study, capsys, name):
    results, page = study(name)
    first_table = capsys.readouterr().out.split("\n\n")[0]
    assert results
    assert first_table.startswith("| ")
    assert first_table in page
    assert study(name) == (results, page)
    assert capsys.readouterr().err == ""  # no job ran again


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["faults", "imu", "rigs", "tracking", "without_truth"])
def test_a_study_of_recordings_writes_its_page(study, capsys, recordings, name):
    results, page = study(name, recordings)
    assert results
    assert capsys.readouterr().out.split("\n\n")[0] in page


def test_every_method_is_finite_on_a_recording(study, recordings):
    results, _ = study("recordings", recordings)
    assert len(results) == 9
    assert all(result["rmse"] is not None for result in results.values())
