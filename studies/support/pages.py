"""Puts tables and plots into the pages of docs/reports, and leaves their prose alone."""

import math
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

from support.runner import ROOT, Settings


def number(value: float, form: str = ".2f") -> str:
    if math.isnan(value):
        return "–"
    return f"{value:{'.1e' if abs(value) >= 1e5 else form}}".replace("-", "−")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *others = (f"| {' | '.join(line)} |" for line in (header, *rows))
    return "\n".join([first, "|---" * len(header) + "|", *others])


def fill(page: str, tables: dict[str, str], how: Settings) -> None:
    """Print each table, and put it between the page's two comments that bear its name."""
    text = (ROOT / "docs" / "reports" / page).read_text("utf-8")
    for name, content in tables.items():
        print(content, end="\n\n")
        before, mark, rest = text.partition(f"<!-- {name} -->\n")
        assert mark, f"{page} has no place for the table {name}"
        text = f"{before}{mark}{content}\n{rest[rest.index('<!-- end -->') :]}"
    target = how.root / "docs" / "reports" / page
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(text, "utf-8")


def save(figure: Figure, name: str, how: Settings) -> None:
    target = how.root / "docs" / "reports" / "figures" / f"{name}.png"
    target.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(target, dpi=30 if how.quick else 90)
