"""Writes the tables of docs/reference.md that come from the docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pbkn
from pbkn.runtime.bank import Bank
from pbkn.runtime.stream import Tracker

PAGE = Path(__file__).with_suffix(".md")


def members(owner: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name in getattr(owner, "__all__", None) or vars(owner):
        member = getattr(owner, name)
        if not name.startswith("_") and (callable(member) or isinstance(member, property)):
            yield prefix + name, member


def call(name: str, member: Any) -> str:
    if isinstance(member, property) or member in (pbkn.Filter, pbkn.sensors.Body):
        return name
    if inspect.isclass(member) and issubclass(member, Exception):
        return name
    given = inspect.signature(member).parameters.values()
    plain = [own.replace(annotation=own.empty) for own in given if own.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def prose(text: str) -> str:
    return " ".join(text.replace("``", "`").split())


def calls(**owners: Any) -> list[str]:
    """Each member's signature, and the first paragraph of its docstring."""
    return [
        "| `{}` | {} |".format(call(name, member), prose(member.__doc__.split("\n\n")[0]))
        for title, owner in owners.items()
        for name, member in members(owner, "" if owner is pbkn else f"{title}.")
    ]


def arguments(function: Any) -> list[str]:
    section = inspect.getdoc(function).partition("----------\n")[2].partition("\n\n")[0]
    found = re.findall(r"^(\S.*)\n((?: .*\n?)+)", section, re.M)
    return [f"| `{name}` | {prose(text)} |" for name, text in found]


def page() -> str:
    modules = {name: getattr(pbkn, name) for name in ("sensors", "rotations", "plots")}
    tables = {
        "functions": calls(pbkn=pbkn, StateSpace=pbkn.StateSpace, **modules),
        "fit": arguments(pbkn.fit),
        "filter": calls(filt=pbkn.Filter, tracker=Tracker, bank=Bank, training=pbkn.Training),
    }
    text = PAGE.read_text("utf-8")
    for name, rows in tables.items():
        before, mark, rest = text.partition(f"<!-- {name} -->\n")
        table = "\n".join(["| Name | Meaning |", "|---|---|", *rows])
        text = f"{before}{mark}{table}\n{rest[rest.index('<!-- end -->') :]}"
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
