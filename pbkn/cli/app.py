"""The commands' arguments and help. Their work is imported late, so that help needs no torch."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from pbkn import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_TABLE = "A row for each time step: CSV, TSV, Excel, Parquet or netCDF."
Table = Annotated[Path, Argument(metavar="TABLE", help=_TABLE)]
Saved = Annotated[Path, Argument(metavar="FILE", help="A filter saved by 'pbkn fit'.")]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="NAME=COLUMN",
        help="Read NAME from the table's COLUMN, as in obs_x=gps_east. May be repeated.",
    ),
]
OwnModel = Annotated[
    str | None,
    Option(metavar="FILE.py:NAME", help="Your own model, if the filter was fitted with one."),
]
Steps = Annotated[
    int | None, Option(metavar="N", help="Optimiser steps. By default, the method's own number.")
]
Seed = Annotated[int, Option(metavar="N", help="Fixes every random choice.")]
Members = Annotated[int, Option(metavar="N", help="The size of the ensemble.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"pbkn {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian KalmanNet: a learned Kalman filter with error bars that can be trusted."""


@app.command()
def demo(
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("pbkn-demo"),
    steps: Steps = None,
) -> None:
    """Compare bkn with a tuned Kalman filter on simulated data."""
    from pbkn.cli.demonstration import demonstrate

    demonstrate(output, steps)


@app.command()
def fit(
    table: Table,
    model: Annotated[
        str,
        Option(
            metavar="NAME",
            help="constant_velocity or constant_acceleration, on the axes that the obs_ columns "
            "name; pendulum, canonical or lorenz; or your own StateSpace, as robot.py:ss.",
        ),
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="Where to save the filter.")
    ],
    context: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Side information for the network. May be repeated."),
    ] = None,
    column: Columns = None,
    angle: Annotated[
        list[str] | None,
        Option(metavar="AXIS", help="An axis, in radians, that wraps around. May be repeated."),
    ] = None,
    dt: Annotated[
        float | None,
        Option(metavar="SECONDS", help="A built-in model's step, for a table without times."),
    ] = None,
    method: Annotated[
        str, Option(metavar="NAME", help="bkn, or a baseline such as ekf_tuned.")
    ] = "bkn",
    guide: Annotated[str, Option(metavar="NAME", help="mc_dropout or gaussian.")] = "mc_dropout",
    loss: Annotated[
        str | None, Option(metavar="NAME", help="nll, empirical or l2. By default, the method's.")
    ] = None,
    steps: Steps = None,
    seed: Seed = 0,
) -> None:
    """Train a filter on a table with ground truth.

    Ctrl-C stops the training early and saves the best filter so far.
    """
    from pbkn.cli import commands
    from pbkn.cli.models import ModelChoice

    choice = ModelChoice(model, angle or [], dt)
    settings = {"method": method, "guide": guide, "loss": loss, "steps": steps, "seed": seed}
    commands.fit(table, choice, context or [], column or [], settings, output)


@app.command()
def predict(
    file: Saved,
    table: Table,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="Where to write: a .csv or .nc file.")
    ],
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
    level: Annotated[
        float, Option(metavar="P", help="The probability that goes with a .nc file's radius.")
    ] = 0.95,
) -> None:
    """Write the estimate and its covariance for every row of a table."""
    from pbkn.cli import commands

    settings = {"members": members, "seed": seed, "level": level}
    commands.predict(file, model, table, column or [], settings, output)


@app.command()
def score(
    file: Saved,
    table: Table,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
) -> None:
    """Print accuracy and calibration against a table's ground truth."""
    from pbkn.cli import commands

    commands.score(file, model, table, column or [], {"members": members, "seed": seed}, as_json)


@app.command()
def report(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Filters saved by 'pbkn fit'.")],
    data: Annotated[Path, Option(metavar="TABLE", help=_TABLE)],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="Where to write the HTML page.")
    ],
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
) -> None:
    """Compare filters' error bars in one HTML page."""
    from pbkn.cli import commands

    commands.report(files, model, data, column or [], {"members": members, "seed": seed}, output)


@app.command()
def export(
    file: Saved,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="Where to write the ONNX model.")
    ],
    model: OwnModel = None,
) -> None:
    """Write one step of a filter as ONNX."""
    from pbkn.cli import commands

    commands.export(file, model, output)
