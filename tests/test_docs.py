"""Every example in the manual runs: its Python blocks, and its lines that start with `pbkn`."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import pbkn
import pbkn.cli
from tests.systems import hurried

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

HUSKY = "ros1_husky_gps_imu_odom.bag"
# Training is cut short.
pytestmark = pytest.mark.filterwarnings("ignore:.*(gained nothing|no covariance|not converged)")


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_commands(text):
    for line in re.findall(r"^pbkn (.*)", text.replace("\\\n", ""), re.M):
        with pytest.raises(SystemExit) as ended:
            pbkn.cli.main(shlex.split(line, comments=True))
        assert not ended.value.code, line


@pytest.fixture
def shortened(tmp_path, monkeypatch):
    def quick(*given, **more):
        with hurried():
            return fit(*given, **more | {"steps": 2})

    fit = pbkn.fit
    monkeypatch.setattr(pbkn, "fit", quick)
    monkeypatch.setattr("pbkn.api.comparing.fit", quick)
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:.*wheels. faulty from")  # as the guide says that it will
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_examples_run(page, shortened):
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        run_commands(text)


@pytest.mark.parametrize("name", ["bayesian", "from_filterpy"])
def test_the_scripts_run(name, shortened, capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))
    assert capsys.readouterr().out


def test_a_bag_becomes_a_filter(recordings, shortened, capsys):
    """`make test-ros` runs the script's last line."""
    script = (ROOT / "docs" / "examples" / "bag_to_node.sh").read_text().partition("pbkn ros")[0]
    script = script.replace("--model", "--method ekf_tuned --model")  # bkn takes two minutes
    run_commands(script.replace("$1", str(recordings.with_name("logs") / HUSKY)))
    assert "survives" in capsys.readouterr().out


def test_the_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "Run docs/reference.py."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text("utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!http|#)([^)#]+)", text)]
    paths = [ROOT / path for path in re.findall(r"`((?:pbkn|studies|tests)/[\w/.]+)`", text)]
    assert [path for path in links + paths if not path.exists()] == []
