"""The kernels' cache on disk, in a small package of its own that holds the real `jit.py`."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SOURCE = Path(importlib.util.find_spec("pbkn.compiler.jit").origin)
HEADER = "from toy.compiler.jit import kernel\n"
FILES = {
    "compiler/lanes.py": "WIDTH = 1\n",
    "inner.py": f"{HEADER}@kernel\ndef inner(): return 10\n",
    "outer.py": f"{HEADER}from toy.inner import inner\n"
    "from toy.compiler.lanes import WIDTH\n"
    "@kernel\ndef outer(): return inner() + WIDTH\n",
}


@pytest.fixture
def package(tmp_path):
    (tmp_path / "toy/compiler").mkdir(parents=True)
    shutil.copy(SOURCE, tmp_path / "toy/compiler")
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path / "toy"


def run(package, **environment):
    """The kernel's result, and how many lines announced a compilation."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", "from toy.outer import outer; print(outer())"],
        cwd=package.parent,
        env=os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")} | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    assert all("compiling its kernels" in line for line in done.stderr.splitlines())
    return int(done.stdout), len(done.stderr.splitlines())


def test_a_change_in_another_file_is_compiled_anew(package):
    assert [run(package), run(package)] == [(11, 1), (11, 0)]
    (package / "compiler/lanes.py").write_text("WIDTH = 2\n")
    assert run(package) == (12, 1)
    (package / "inner.py").write_text(FILES["inner.py"].replace("10", "20"))
    assert run(package) == (22, 1)


def test_a_damaged_cache_is_replaced(package):
    run(package)
    for path in package.parent.rglob("outer*.nbi"):
        path.write_bytes(b"")
    for path in package.parent.rglob("inner*.nbc"):
        content = bytearray(path.read_bytes())
        content[len(content) // 4 : len(content) // 2] = bytes(
            len(content) // 2 - len(content) // 4
        )
        path.write_bytes(content)
    assert [run(package), run(package)] == [(11, 1), (11, 0)]


def test_it_runs_where_no_cache_can_be_written(package):
    """Files stand where the folders would go, which stops even root."""
    for name in ("cache", "toy/__pycache__"):
        (package.parent / name).touch()
    blocked = str(package.parent / "cache")
    assert run(package, HOME=blocked, XDG_CACHE_HOME=blocked) == (11, 1)
