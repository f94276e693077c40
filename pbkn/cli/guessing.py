"""The model of ``pbkn fit`` without ``--model``, and its file from ``pbkn inspect -o``."""

import textwrap
from pathlib import Path

import typer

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


def _guess(data: Data) -> Guess:
    """From the first recording."""
    source, first = data.source, data.paths[0]
    files = source if isinstance(source, dict) else {"" if format_of(first) else stem(first): first}
    return guess_rig(Recording.open(stem(first), files, {}))


def _wrapped(note: str) -> str:
    return textwrap.fill(printable(note), 100, subsequent_indent="  ", break_long_words=False)


def model_for(data: Data, choice: ModelChoice) -> StateSpace:
    if not (isinstance(data.source, dict) or format_of(data.paths[0])):
        open_source(data.paths[0], Naming((), None))  # a file that is not there says so first
        raise typer.BadParameter("a table needs a model.", param_hint="'--model'")
    if choice.angles:
        raise typer.BadParameter("--angle needs a model with such an axis.", param_hint="'--model'")
    guess = _guess(data)
    if guess.lack:
        raise PbknError(f"{data} does not hold enough for a filter. {guess.reasons}")
    print(guess.text, *map(_wrapped, guess.notes), sep="\n")
    print("To change this, edit what 'pbkn inspect LOG -o robot.yaml' writes; pass it as --model.")
    print()
    return rig_from_text(guess.text, "The guessed rig", choice.dt)


def write_rig(log: Path, output: Path) -> None:
    if not is_rig(output.name):
        raise PbknError(f"A rig is a YAML file. End the name of {output} in .yaml.")
    check_output(output, None, log)
    guess = _guess(Data([str(log)], []))
    if not guess.text:
        raise PbknError(f"{log} has no stream that a rig could use. {guess.reasons}")
    text = guess.text + f"# This is not enough for a filter. {guess.lack}\n" * bool(guess.lack)
    with replacing(output) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(text, *map(_wrapped, guess.notes), f"Wrote {output}", sep="\n")
