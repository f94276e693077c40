"""What is compared: a method, its options, and the code that it runs on."""

import ast
import hashlib
import io
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]


class Contender(NamedTuple):
    """Written as `method,option=value,...@commit`. Without a commit, it is the working tree."""

    name: str
    options: dict[str, Any]  # of `fit`
    commit: str | None

    @classmethod
    def parse(cls, name: str) -> "Contender":
        call, _, commit = name.partition("@")
        method, _, rest = call.partition(",")
        keywords = ast.parse(f"fit({rest})", mode="eval").body.keywords
        options = {each.arg: _value(each.value) for each in keywords}
        return cls(name, {"method": method} | options, commit or None)


def _value(node: ast.expr) -> Any:
    """A bare word is text, as in guide=gaussian."""
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def snapshot(commit: str | None, cache: Path) -> Path:
    """A folder with a copy of the package, named after its code. The tree may change meanwhile."""
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        copy = Path(scratch, "copy")
        if commit is None:
            shutil.copytree(ROOT / "pbkn", copy / "pbkn")  # with numba's compiled kernels
        else:
            archive = subprocess.check_output(["git", "archive", commit, "pbkn"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(copy, filter="data")
        sources = sorted(copy.rglob("*.py"))
        code = digest(*((str(own.relative_to(copy)), _without_prose(own)) for own in sources))
        if not (cache / code).exists():
            copy.rename(cache / code)
    return cache / code


def _without_prose(path: Path) -> str:
    """Comments, docstrings and layout change no result."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        has_docstring = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if has_docstring and ast.get_docstring(node) is not None:
            node.body[0] = ast.Pass()
    return ast.unparse(tree)


def reached_from(names: list[str], files: list[Path]) -> str:
    """A digest of these definitions, and of all that they use. A new task leaves it as it is."""
    defined: dict[str, list[ast.stmt]] = {}
    for path in files:
        for node in ast.parse(_without_prose(path)).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.setdefault(node.name, []).append(node)
            elif isinstance(node, ast.Assign):
                for target in ast.walk(node.targets[0]):
                    defined.setdefault(getattr(target, "id", ""), []).append(node)
    reached, waiting = set[str](), set(names)
    while waiting:
        reached.add(name := waiting.pop())
        used = (each for node in defined[name] for each in ast.walk(node))
        words = {getattr(each, "id", None) or getattr(each, "attr", None) for each in used}
        waiting |= (words & defined.keys()) - reached
    return digest(*sorted(ast.unparse(node) for name in reached for node in defined[name]))
