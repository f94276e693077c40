"""Every example in the manual runs: its Python blocks, and its lines that start with `pbkn`."""

import re
import shlex
from pathlib import Path

import pytest

import pbkn
import pbkn.cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore:.*(gained nothing|no covariance)")  # training is cut short
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    fit, names = pbkn.fit, {}
    monkeypatch.setattr(pbkn, "fit", lambda *given, **more: fit(*given, **more | {"steps": 2}))
    monkeypatch.chdir(tmp_path)
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for line in re.findall(r"^pbkn (.*)", text.replace("\\\n", ""), re.M):
            with pytest.raises(SystemExit) as ended:
                pbkn.cli.main(shlex.split(line, comments=True))
            assert not ended.value.code, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text("utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!http|#)([^)#]+)", text)]
    paths = [ROOT / path for path in re.findall(r"`((?:pbkn|studies|tests)/[\w/.]+)`", text)]
    assert [path for path in links + paths if not path.exists()] == []
