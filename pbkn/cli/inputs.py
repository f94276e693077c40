"""What the commands share: their options checked, their filters loaded, their table read."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pbkn
from pbkn.cli.models import load_model, model_file
from pbkn.common.errors import PbknError
from pbkn.common.files import check_writable
from pbkn.data.layout import feature_names
from pbkn.data.tables.building import build
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.sources import open_source
from pbkn.data.tables.table import Table


def check_output(output: Path, model: str | None, *inputs: Path) -> None:
    check_writable(output)
    target = output.expanduser()
    for path in (*inputs, model_file(model or "")):
        if target.exists() and path.expanduser().exists() and target.samefile(path.expanduser()):
            raise PbknError(f"The output {output} is also an input. Choose another name for it.")


def naming_of(context: Sequence[str], columns: Sequence[str]) -> Naming:
    """From the values of ``--context`` and ``--column``."""
    mapping: dict[str, str] = {}
    for pair in columns:
        name, _, column = (part.strip() for part in pair.partition("="))
        if not name or not column:
            raise PbknError(f"--column {pair} is not a pair. Write it as obs_x=gps_east.")
        if mapping.setdefault(name, column) != column:
            raise PbknError(f"--column maps {name} twice. Give it once.")
    return Naming(feature_names(context, 0), mapping)


def load_filters(files: Sequence[Path], model: str | None) -> list["pbkn.Filter"]:
    """Among several filters, those with a built-in model need not share the user's."""
    ss = None if model is None else load_model(model)

    def load(file: Path) -> "pbkn.Filter":
        if ss is not None and len(files) > 1:
            with suppress(PbknError):
                return pbkn.load(file)
        return pbkn.load(file, ss)

    return [load(file) for file in files]


def read_for(
    filters: Sequence["pbkn.Filter"], path: Path, columns: Sequence[str], *, truth: bool
) -> list[Table]:
    """The table as each filter's model sees it, with the context of them all."""
    context = dict.fromkeys(name for filt in filters for name in filt.context)
    naming = naming_of(list(context), columns)
    source = open_source(path, naming)
    tables = [build(source, filt.ss, naming, truth=truth) for filt in filters]
    if truth:
        check_labelled(tables[0], path)
    return tables


def check_labelled(table: Table, path: Path) -> None:
    if "truth" not in table.by_step:
        names = [f"true_{state}" for state in table.ss.states]
        raise PbknError(
            f"{path} has no ground truth. Give it some of the columns {', '.join(names)}, or pass "
            f"--column {names[0]}=NAME."
        )
