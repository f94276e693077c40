"""Scores for a terminal, and for a program."""

import json
import math
from collections.abc import Mapping
from typing import Any

import xarray as xr

_FORMATS = {
    "rmse": ("RMSE", ".4g"),
    "mse_db": ("MSE (dB)", ".2f"),
    "nll": ("NLL", ".3f"),
    "anees": ("ANEES (ideal 1)", ".3g"),
    "coverage": ("Coverage (ideal 95%)", ".1%"),
}


def as_text(scores: Mapping[str, xr.Dataset]) -> str:
    """A column for each filter, and then each one's verdict."""
    rows = [["", *scores]]
    for name, (title, style) in _FORMATS.items():
        values = (float(each[name]) for each in scores.values())
        rows.append([title, *("-" if math.isnan(v) else format(v, style) for v in values)])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = [
        "   ".join([title.ljust(first), *map(str.rjust, cells, widths)]) for title, *cells in rows
    ]
    sample = next(iter(scores.values()))
    scope = f"Over {int(sample['rows']):,} rows of {', '.join(sample['state'].values.tolist())}."
    verdicts = [f"{name} - {each.attrs['summary']}" for name, each in scores.items()]
    return "\n".join([*table, "", scope, *verdicts])


def as_json(scores: xr.Dataset) -> str:
    """The variables that do not run over steps or trajectories. What is not finite is null."""
    brief = scores.drop_dims(["step", "trajectory", "state_bis"])
    content = {str(name): _plain(value.to_numpy().tolist()) for name, value in brief.items()}
    content |= {"states": scores["state"].values.tolist(), "summary": scores.attrs["summary"]}
    return json.dumps(content, indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
