"""Panels, and the two ways to show them: on one figure, or each as an image in a page."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From the Okabe-Ito palette, which readers with colour blindness can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")
BLUE, ORANGE, GREEN, RED, PINK, SKY = PALETTE
INK, GREY = "#222222", "#dddddd"
Entries = list[tuple[Artist, str]]  # of a legend
# Names come from users: a dollar sign in one must not start a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_INCHES = (3.7, 3.0)
_COLUMNS = 4
_LETTERS = 32  # in a title


class Panel(NamedTuple):
    subject: str  # what sets it apart from the same filter's other panels; may be empty
    draw: Callable[[Axes], None]
    inches: tuple[float, float] = _INCHES  # as an image of its own


def plain(name: object, most: int = 22) -> str:
    """A name that fits a panel, with no character that SVG forbids."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    # Long names tend to differ at their ends.
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def label(axes: Axes, x: str, y: str) -> None:
    axes.set_xlabel(x, fontsize=9, **LITERAL)
    axes.set_ylabel(y, fontsize=9, **LITERAL)


def legend(axes: Axes, entries: Entries) -> None:
    """A legend between the title and the axes, where it hides no data."""
    columns = min(len(entries), 4 if sum(len(text) for _, text in entries) < 36 else 2)
    # The texts are set afterwards, as matplotlib drops those that start with an underscore.
    box = axes.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        fontsize=8,
        frameon=False,
        borderaxespad=0,
        borderpad=0.2,
        labelspacing=0.2,
        columnspacing=0.9,
        handlelength=1.2,
        handletextpad=0.4,
    )
    for text, (_, name) in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, **LITERAL)
    title = axes.get_title(loc="left")
    pad = 6 + 11 * math.ceil(len(entries) / columns)
    axes.set_title(title, loc="left", pad=pad, fontsize=10, fontweight="bold", **LITERAL)


def notice(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, text, ha="center", va="center", fontsize=9, transform=axes.transAxes)
    axes.set_axis_off()


def title_of(name: str, panel: Panel) -> str:
    """The name and the subject, of which the shorter leaves its spare room to the other."""
    pairs = [(name, panel.subject), (panel.subject, name)]
    return ": ".join(
        plain(own, max(_LETTERS // 2, _LETTERS - len(other))) for own, other in pairs if own
    )


def _draw(axes: Axes, name: str, panel: Panel) -> None:
    axes.set_title(title_of(name, panel), loc="left", fontsize=10, fontweight="bold", **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(which="both", labelsize=8)
    panel.draw(axes)


def compose(panels: Sequence[tuple[str, Panel]], figure: Figure | None) -> Figure:
    """Named panels in a grid. A new figure is unknown to pyplot, whose state stays as it is."""
    columns = min(len(panels), _COLUMNS)
    lines = math.ceil(len(panels) / columns)
    if figure is None:
        figure = Figure((_INCHES[0] * columns, _INCHES[1] * lines), layout="constrained")
    for place, (name, panel) in enumerate(panels, 1):
        _draw(figure.add_subplot(lines, columns, place), name, panel)
    return figure


def image(name: str, panel: Panel) -> str:
    """One panel as a data URL. Its text stays text, for the browser to find a font for."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": "pbkn"}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        svg = io.BytesIO()
        figure = Figure(panel.inches, layout="constrained")
        compose([(name, panel)], figure).savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
