"""The model of ``pbkn fit`` without ``--model``, and its file from ``pbkn inspect -o``."""

from pathlib import Path

import typer

from pbkn import models
from pbkn.cli.inputs import Data, check_output
from pbkn.cli.messages import printable
from pbkn.cli.models import ModelChoice, is_rig
from pbkn.common.errors import PbknError
from pbkn.common.files import replacing
from pbkn.data.logs.formats import format_of
from pbkn.data.logs.guessing import Guess, guess_rig
from pbkn.data.logs.reading import stem
from pbkn.data.logs.recording import Recording
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.sources import open_source
from pbkn.statespace.model import StateSpace
from pbkn.statespace.rigs.file import rig_from_text

_POSE_ACCURACY = 0.03  # metres, as for a rig's pose


def _guess(data: Data) -> Guess:
    """From the first recording."""
    source, first = data.source, data.paths[0]
    files = source if isinstance(source, dict) else {"" if format_of(first) else stem(first): first}
    return guess_rig(Recording.open(stem(first), files, {}))


def model_for(
    data: Data, choice: ModelChoice
) -> tuple[StateSpace, dict[str, str], dict[str, float]]:
    """The model; and its columns and accuracy, unless it is a rig, which knows its own."""
    if choice.angles or not (isinstance(data.source, dict) or format_of(data.paths[0])):
        open_source(data.paths[0], Naming((), None))  # a file that is not there says so first
        raise typer.BadParameter("a table needs a model.", param_hint="'--model'")
    guess = _guess(data)
    if guess.lack:
        said = " ".join([guess.lack, *guess.notes])
        raise PbknError(f"{data} does not hold enough for a filter. {said}")
    if guess.free_pose:
        print(
            printable(f"The only sensor is the pose {guess.free_pose!r}, and it leaves the plane."),
            "Without an IMU, the model is constant_velocity in x, y and z.\n",
        )
        columns = {f"obs_{axis}": f"{guess.free_pose}:{axis}" for axis in "xyz"}
        ss = models.constant_velocity(list("xyz"), dt=choice.dt or 0.1)
        return ss, columns, dict.fromkeys("xyz", _POSE_ACCURACY)
    print(guess.text, *guess.notes, sep="\n")
    print(
        "To change this, edit what 'pbkn inspect LOG -o robot.yaml' writes; pass it as --model.\n"
    )
    return rig_from_text(guess.text, "The guessed rig", choice.dt), {}, {}


def write_rig(log: Path, output: Path) -> None:
    if not is_rig(output.name):
        raise PbknError(f"A rig is a YAML file. End the name of {output} in .yaml.")
    check_output(output, None, log)
    guess = _guess(Data([str(log)], []))
    if not guess.text:
        said = " ".join([guess.lack, *guess.notes])
        raise PbknError(f"{log} has no stream that a rig could use. {said}")
    text = guess.text + f"# This is not enough for a filter. {guess.lack}\n" * bool(guess.lack)
    with replacing(output) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(text, *guess.notes, f"Wrote {output}", sep="\n")
