"""Scores for a terminal, and for a program."""

import json
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import xarray as xr

from pbkn.calibration.faults import SCORED_FIELDS
from pbkn.calibration.summary import has_own_radius
from pbkn.cli.messages import printable
from pbkn.common.axes import share_a_unit

_OF_STATES = {
    "rmse": ("RMSE", ".4g"),
    "mse_db": ("MSE (dB)", ".2f"),
    "nll": ("NLL", ".3f"),
    "anees": ("ANEES (ideal 1)", ".3g"),
    "coverage": ("Coverage (ideal 95%)", ".1%"),
}
_OF_OBSERVATIONS = {
    "innovation_rms": ("Innovation RMS", ".4g"),
    "innovation_nll": ("Innovation NLL", ".3f"),
    "innovation_anis": ("ANIS (ideal 1)", ".3g"),
    "innovation_coverage": ("Coverage (ideal 95%)", ".1%"),
    "innovation_correlation": ("Lag-1 correlation (ideal 0)", "z.2f"),
}
_IN_UNITS = ("rmse", "mse_db", "innovation_rms")  # these pool only the axes of one vector
_LABELS = {"states": "state", "observations": "observation", "rotations": "rotation"}


def _column(scores: xr.Dataset) -> dict[str, str]:
    """One filter's cells, by the title of their line."""
    has_truth = scores.attrs["checked"] == "states"
    dim, by_name = ("state", "rmse") if has_truth else ("observation", "innovation_rms")
    names = scores[dim].values.tolist() if dim in scores.coords else []
    lines = [
        (title, float(scores[name]), style)
        for name, (title, style) in (_OF_STATES if has_truth else _OF_OBSERVATIONS).items()
        if name not in _IN_UNITS or share_a_unit(names)
    ]
    if has_own_radius(scores):
        title = f"Own radius holds (ideal {100 * float(scores['radius_level']):.4g}%)"
        lines.append((title, float(scores["radius_coverage"]), ".1%"))
    if "rms_angle" in scores:
        for name, angle in scores["rms_angle"].to_series().items():
            lines.append((f"RMS angle of {name} (degrees)", math.degrees(angle), ".4g"))
    if not share_a_unit(names) or (len(names) > 1 and not has_truth):
        for name, rms in scores[f"{by_name}_by_{dim}"].to_series().items():
            lines.append((f"{(_OF_STATES | _OF_OBSERVATIONS)[by_name][0]} of {name}", rms, ".4g"))
    return {title: "-" if math.isnan(v) else format(v, style) for title, v, style in lines}


def _text(*lines: str) -> str:
    return "\n".join(map(printable, lines))


def _aligned(rows: list[list[str]], titles: int = 1) -> list[str]:
    """The first columns hold `titles`, and the rest figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    styles = [f"{'<' if i < titles else '>'}{width}" for i, width in enumerate(widths)]
    return ["   ".join(map(format, row, styles)).rstrip() for row in rows]


def comparison(table: xr.Dataset) -> str:
    """The result of `compare`."""

    def behind(own: xr.Dataset, score: str, style: str) -> str:
        low, high = own[f"{score}_difference_interval"].values
        difference = float(own[f"{score}_difference"])
        interval = f"{low:+{style}} to {high:+{style}}"
        return f"{difference:+{style}} ({interval})" if difference else "best"

    rows = [["", "RMSE", "Behind the best", "NLL", "Behind the best", "Coverage", "Fit (s)"]]
    for name in table["method"].values:
        own = table.sel({"method": name})
        rmse = f"{own.rmse:.4g}", behind(own, "rmse", ".2g")
        nll = f"{own.nll:.3f}", behind(own, "nll", ".3f")
        rows.append([str(name), *rmse, *nll, f"{own.coverage:.1%}", f"{own.seconds:.0f}"])
    against = "the truth" if table.attrs["checked"] == "states" else "the next observations"
    scope = f"Scored against {against}, with 95% intervals."
    return _text(*_aligned(rows), "", scope, table.attrs["summary"])


def survival(found: xr.Dataset) -> str:
    """The result of `try_faults`."""
    rows = [["Sensor", "Fault", "The filter", "Error", "Inside", "Named"]]
    tried = found.to_dataframe(["sensor", "fault"]).dropna(subset="error")
    for (sensor, _), own in tried.iterrows():
        figures = f"{own['error']:.3g}", f"{own['inside']:.0%}", f"{own['named']:.0%}"
        rows.append([sensor, own["description"], f"{own['verdict']} it", *figures])
    return _text(*_aligned(rows, 3), "", *textwrap.wrap(found.attrs["summary"], 100))


def table_as_json(table: xr.Dataset) -> str:
    content = {str(name): _plain(own.to_numpy().tolist()) for name, own in table.variables.items()}
    return json.dumps(content | table.attrs, indent=2, allow_nan=False)


def as_text(scores: Mapping[str, xr.Dataset]) -> str:
    """A column for each filter, and then each one's verdict."""
    columns = [_column(each) for each in scores.values()]
    titles = dict.fromkeys(title for column in columns for title in column)
    rows = [["", *scores]]
    rows += [[title, *(column.get(title, "-") for column in columns)] for title in titles]
    sample = next(iter(scores.values()))
    if sample.attrs["checked"] == "states":
        covered = ", ".join(sample["state"].values.tolist())
    else:
        covered = "observations, without ground truth"
    scope = f"Over {int(sample['rows']):,} rows of {covered}."
    verdicts = [f"{name} - {each.attrs['summary']}" for name, each in scores.items()]
    faults = [*sample["episode_text"].values.tolist(), ""] if "episode" in sample.dims else []
    return _text(*faults, *_aligned(rows), "", scope, *verdicts)


def as_json(scores: xr.Dataset, others: Mapping[str, xr.Dataset] | None = None) -> str:
    """One object, with each of `others` as an object under its name."""
    nested = {name: _content(each) for name, each in (others or {}).items()}
    return json.dumps(_content(scores) | nested, indent=2, allow_nan=False)


def _content(scores: xr.Dataset) -> dict[str, Any]:
    """The variables that do not run over steps or trajectories. What is not finite is None."""
    brief = scores.drop_dims(["step", "trajectory", "state_bis", "episode"], errors="ignore")
    if "rms_angle" in brief:
        brief = brief.assign(rms_angle_degrees=brief["rms_angle"] * math.degrees(1))
    content = {str(name): _plain(value.to_numpy().tolist()) for name, value in brief.items()}
    content |= {key: scores[dim].values.tolist() for key, dim in _LABELS.items() if dim in scores}
    if "episode" in scores.dims:
        parts = {part: scores[f"episode_{part}"].values.tolist() for part in SCORED_FIELDS}
        rows = zip(*parts.values(), strict=True)
        content["episodes"] = [dict(zip(parts, row, strict=True)) for row in rows]
    notes = ("checked", "accuracy_note", "summary")
    content |= {name: scores.attrs[name] for name in notes if name in scores.attrs}
    return content


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
