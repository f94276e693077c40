"""The work of ``pbkn fit`` and ``pbkn compare``."""

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pbkn
from pbkn.api.health import health
from pbkn.api.prior import LAYERED
from pbkn.cli import guessing, inputs, scores
from pbkn.cli.inputs import Data, Settings
from pbkn.cli.messages import printable
from pbkn.cli.models import ModelChoice
from pbkn.common.errors import PbknError
from pbkn.data.sources import open_all, read_all
from pbkn.data.tables.request import Request
from pbkn.data.tables.table import Table
from pbkn.filters import METHODS
from pbkn.statespace.model import system_of


class _Problem(NamedTuple):
    request: Request  # with which other data is read in the same way
    table: Table
    kept: dict[str, Any]  # what a saved filter remembers of how its data was read


def _problem(
    data: Data, model: ModelChoice, context: Sequence[str], prior: "pbkn.Filter | None" = None
) -> _Problem:
    columns: dict[str, str] = {}
    ss = model.declared() if model.name else None
    if prior is not None:
        if context and tuple(context) != prior.context:
            raise PbknError(
                f"The prior reads the context {', '.join(prior.context) or 'none'}, and that "
                "cannot change. Leave out --context, or fit without --prior."
            )
        if not model.name and (model.dt is not None or model.angles):
            raise PbknError("The prior gives the model. Add --model to change --dt or --angle.")
        ss, columns, context = ss or prior.ss, inputs.columns_of(prior), prior.context
    elif not model.name:
        ss = guessing.model_for(data, model)
    if ss and (model.name or not prior):
        columns |= system_of(ss).columns
    naming = data.naming(context, columns)
    opened = open_all(data.source, naming)
    ss = ss or model.built_in(opened[0].content, naming)
    origin = inputs.origin_of(data.origin, prior)
    request = Request(ss, naming, align_truth=data.align_truth, origin=origin)
    table = read_all(opened, request)
    attrs = table.attrs or (origin.as_attrs() if origin else {})
    return _Problem(request, table, {"columns": dict(naming.columns), "origin": attrs})


def fit(
    data: Data,
    model: ModelChoice,
    context: Sequence[str],
    settings: Settings,
    output: Path,
    prior_file: Path | None = None,
) -> None:
    inputs.check_output(output, model.name, *data.paths)
    prior = None if prior_file is None else inputs.load_filters([prior_file], model.own)[0]
    request, table, kept = _problem(data, model, context, prior)
    method = settings["method"] or "bkn"
    if method in METHODS.keys() - {"ekf", *LAYERED} and "truth" not in table.by_step:
        names = [f"true_{state}" for state in request.ss.states]
        raise PbknError(
            f"{data} has no ground truth, which {method} needs. Give it some of the columns "
            f"{', '.join(names)}, or pass --column {names[0]}=NAME."
        )
    batches = table.datasets()
    filt = pbkn.fit(request.ss, batches, prior=prior, **settings)
    filt._with(**kept).save(output)
    print(filt)
    if lines := health(filt, batches):
        print("", *map(printable, lines), sep="\n")
    print(f"Wrote {output}")


def compare(
    data: Data,
    model: ModelChoice,
    context: Sequence[str],
    settings: Settings,
    methods: Sequence[str],
    test: Sequence[str],
    as_json: bool,
) -> None:
    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        request, table, _ = _problem(data, model, context)
    contenders: dict[str, Any] = {}
    for name in methods or LAYERED[::-1]:
        is_saved = name not in METHODS and ("." in name or Path(name).is_file())
        contenders[name] = inputs.load_filters([Path(name)], model.own)[0] if is_saved else name
    scored = None
    if test:
        opened = open_all(replace(data, files=test).source, request.naming)
        scored = read_all(opened, request).datasets()
    found = pbkn.compare(request.ss, table.datasets(), contenders, scored, **settings)
    print(scores.table_as_json(found) if as_json else scores.comparison(found))
