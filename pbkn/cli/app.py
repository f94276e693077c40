"""The commands' arguments and help. Their work is imported late, so that help needs no torch."""

from pathlib import Path
from typing import Annotated, Any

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

_TABLE = (
    "A table (CSV, TSV, Excel, Parquet, netCDF) or a log (ROS bag, ULog, GPX, NMEA, TUM, EuRoC). "
    "Several are several recordings; gps=a.csv imu=b.csv are the sensors of one."
)
Tables = Annotated[list[str], Argument(metavar="TABLE...", help=_TABLE)]
FilterFile = Annotated[Path, Argument(metavar="FILE", help="A filter saved by 'pbkn fit'.")]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="NAME=COLUMN",
        help="Read NAME from a table's COLUMN or a log's STREAM:FIELD, as in obs_x=gps_east or "
        "obs_x=/fix:east. May be repeated. A filter keeps those that it was fitted with.",
    ),
]
AlignTruth = Annotated[
    bool,
    Option(
        "--align-truth", help="Move the truth into the observations' frame and onto their clock."
    ),
]
Origin = Annotated[
    str | None,
    Option(
        metavar="LAT,LON,ALT",
        help="Where east, north and up start, in degrees and metres; or 'saved' for the origin "
        "of the filter's training data. By default, the first fix.",
    ),
]
OwnModel = Annotated[
    str | None,
    Option(metavar="FILE.py:NAME", help="Your own model, for a file that does not hold it."),
]
Model = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="constant_velocity or constant_acceleration, on the axes that the obs_ columns "
        "name; odometry, constant_turn, attitude or inertial; pendulum, canonical or lorenz; "
        "a rig, as robot.yaml; or your own StateSpace, as robot.py:ss. By default, the rig "
        "that a log's streams suggest.",
    ),
]
Context = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="Side information on the noise. May be repeated."),
]
Angles = Annotated[
    list[str] | None,
    Option(metavar="AXIS", help="An axis, in radians, that wraps around. May be repeated."),
]
StepSeconds = Annotated[
    float | None,
    Option(metavar="SECONDS", help="A built-in model's step, and a log's longest."),
]
Accuracy = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUE",
        help="An observation's RMS error, as in x=2.5, for a fit without truth. May be repeated.",
    ),
]
Steps = Annotated[
    int | None, Option(metavar="N", help="Optimiser steps. By default, the method's own number.")
]
Seed = Annotated[int, Option(metavar="N", help="Fixes every random choice.")]
Members = Annotated[int, Option(metavar="N", help="The size of the ensemble.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]


def _output(metavar: str, text: str) -> Any:
    return Option("--output", "-o", metavar=metavar, help=text)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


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
    output: Annotated[Path, _output("DIR", "The folder for the results.")] = Path("pbkn-demo"),
    steps: Steps = None,
) -> None:
    """Compare bkn with a tuned Kalman filter on simulated data."""
    from pbkn.cli.demonstration import demonstrate

    demonstrate(output, steps)


@app.command()
def inspect(
    log: Annotated[Path, Argument(metavar="LOG", help="A log, or a ROS 2 bag's folder.")],
    output: Annotated[
        Path | None, _output("FILE.yaml", "Write the sensors as a rig, to edit.")
    ] = None,
) -> None:
    """List a log's streams and their fields, or write the rig that they suggest."""
    from pbkn.cli import guessing, inspection

    if output is None:
        inspection.inspect(log)
    else:
        guessing.write_rig(log, output)


@app.command()
def fit(
    tables: Tables,
    output: Annotated[Path, _output("FILE", "Where to save the filter.")],
    model: Model = None,
    context: Context = None,
    column: Columns = None,
    angle: Angles = None,
    dt: StepSeconds = None,
    accuracy: Accuracy = None,
    align_truth: AlignTruth = False,
    origin: Origin = None,
    folds: Annotated[
        int | None, Option(metavar="N", help="For bkn: cross-fitted parts; 1 is a quick fit.")
    ] = None,
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="bkn (the default), ekf_robust, ekf_tuned or another."),
    ] = None,
    prior: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A saved filter to go on from. It gives the model and the method."
        ),
    ] = None,
    guide: Annotated[str, Option(metavar="NAME", help="mc_dropout or gaussian.")] = "mc_dropout",
    loss: Annotated[
        str | None, Option(metavar="NAME", help="nll, empirical or l2. By default, the method's.")
    ] = None,
    steps: Steps = None,
    seed: Seed = 0,
) -> None:
    """Fit a filter to logs, with or without ground truth.

    Ctrl-C stops the training early and saves the best filter so far.
    """
    from pbkn.cli import fitting, inputs, models

    choice = models.ModelChoice(model or "", angle or [], dt)
    settings = {"method": method, "guide": guide, "loss": loss, "steps": steps, "seed": seed}
    given = _given(folds=folds, accuracy=inputs.accuracies(accuracy or []) or None)
    data = inputs.Data(tables, column or [], align_truth, origin)
    fitting.fit(data, choice, context or [], settings | given, output, prior)


@app.command()
def compare(
    tables: Tables,
    method: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A method, or a saved filter. May be repeated. By default, ekf_tuned, ekf_robust "
            "and bkn.",
        ),
    ] = None,
    test: Annotated[
        list[str] | None,
        Option(
            metavar="TABLE", help="Data to score on. By default, recordings are left out in turn."
        ),
    ] = None,
    as_json: AsJson = False,
    model: Model = None,
    context: Context = None,
    column: Columns = None,
    angle: Angles = None,
    dt: StepSeconds = None,
    accuracy: Accuracy = None,
    align_truth: AlignTruth = False,
    origin: Origin = None,
    steps: Steps = None,
    seed: Seed = 0,
) -> None:
    """Fit several methods, and say which differences are more than chance."""
    from pbkn.cli import fitting, inputs, models

    choice = models.ModelChoice(model or "", angle or [], dt)
    settings = _given(steps=steps, seed=seed, accuracy=inputs.accuracies(accuracy or []) or None)
    data = inputs.Data(tables, column or [], align_truth, origin)
    fitting.compare(data, choice, context or [], settings, method or [], test or [], as_json)


@app.command()
def predict(
    file: FilterFile,
    tables: Tables,
    output: Annotated[Path, _output("FILE", "A .csv, .nc, .tum or .gpx file.")],
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
    level: Annotated[
        float, Option(metavar="P", help="The probability that goes with a .nc file's radius.")
    ] = 0.95,
    smooth: Annotated[
        bool, Option("--smooth", help="Estimate each row from all rows of its track.")
    ] = False,
    ahead: Annotated[
        int | None,
        Option(metavar="ROWS", help="Forecast each row from the observations this far before it."),
    ] = None,
    origin: Origin = None,
) -> None:
    """Write the estimate and its covariance for every row of a table."""
    from pbkn.cli import commands, inputs

    settings = {"members": members, "seed": seed, "level": level}
    data = inputs.Data(tables, column or [], origin=origin)
    commands.predict(file, model, data, settings, output, smooth=smooth, ahead=ahead)


@app.command()
def score(
    file: FilterFile,
    tables: Tables,
    as_json: AsJson = False,
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
    align_truth: AlignTruth = False,
    origin: Origin = None,
) -> None:
    """Print accuracy and calibration, against the ground truth if there is any."""
    from pbkn.cli import commands, inputs

    data = inputs.Data(tables, column or [], align_truth, origin)
    commands.score(file, model, data, {"members": members, "seed": seed}, as_json)


@app.command()
def report(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Filters saved by 'pbkn fit'.")],
    tables: Annotated[
        list[str], Option("--data", metavar="TABLE", help=f"{_TABLE} Repeat the option for each.")
    ],
    output: Annotated[Path, _output("FILE", "Where to write the HTML page.")],
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
    align_truth: AlignTruth = False,
    origin: Origin = None,
) -> None:
    """Compare filters' error bars in one HTML page."""
    from pbkn.cli import commands, inputs

    data = inputs.Data(tables, column or [], align_truth, origin)
    commands.report(files, model, data, {"members": members, "seed": seed}, output)


@app.command()
def faults(
    file: FilterFile,
    tables: Tables,
    as_json: AsJson = False,
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
    align_truth: AlignTruth = False,
    origin: Origin = None,
) -> None:
    """Lay the usual sensor faults over a log, and say which of them the filter survives."""
    from pbkn.cli import commands, inputs

    data = inputs.Data(tables, column or [], align_truth, origin)
    commands.faults(file, model, data, {"members": members, "seed": seed}, as_json)


@app.command()
def clean(
    log: Annotated[Path, Argument(metavar="LOG", help="A GPX or NMEA file, or any log of fixes.")],
    output: Annotated[Path, _output("FILE", "A .gpx or .csv file; for NMEA also .nmea.")],
    accuracy: Annotated[
        float, Option(metavar="METRES", help="The receiver's RMS error along each axis.")
    ] = 3.0,
) -> None:
    """Smooth a track of satellite fixes, and take out its spikes."""
    from pbkn.cli import cleaning

    cleaning.clean(log, output, accuracy)


@app.command()
def ros(
    context: typer.Context,
    file: FilterFile,
    origin: Origin = None,
    model: OwnModel = None,
    column: Columns = None,
    members: Members = 20,
    seed: Seed = 0,
) -> None:
    """Run a filter as a ROS 2 node. What follows --ros-args is for ROS."""
    from pbkn.cli import commands, inputs

    data = inputs.Data([], column or [], origin=origin)
    commands.ros(file, model, data, {"members": members, "seed": seed}, context.obj or [])


@app.command()
def export(
    file: FilterFile,
    output: Annotated[Path, _output("FILE", "NAME.c for C, with NAME.h; else ONNX.")],
    model: OwnModel = None,
    members: Annotated[
        int | None, Option(metavar="N", help="The size of the ensemble (20).")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Which networks it holds (0).")] = None,
    level: Annotated[
        float | None, Option(metavar="P", help="The probability that goes with the radius (0.95).")
    ] = None,
    precision: Annotated[
        str | None, Option(metavar="NAME", help="C's arithmetic: double (the default) or single.")
    ] = None,
) -> None:
    """Write one step of a filter as C or as ONNX."""
    from pbkn.cli import commands

    settings = _given(members=members, seed=seed, level=level, precision=precision)
    commands.export(file, model, settings, output)
