"""Several filters' scores on the same rows, and which of their differences are more than chance."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import xarray as xr

from pbkn.calibration.averages import mean
from pbkn.calibration.dependence import independent_blocks
from pbkn.calibration.intervals import Bootstrap
from pbkn.calibration.rows import Rows
from pbkn.calibration.scores import joint_terms
from pbkn.common.axes import share_a_unit

_TITLES = {"rmse": "RMSE", "nll": "NLL"}


@np.errstate(all="ignore")
def differences(found: Mapping[str, Rows]) -> xr.Dataset:
    """The intervals come from resampling the same independent blocks of rows for all."""
    keys = [rows.trajectory * rows.steps + rows.step for rows in found.values()]
    first, names = next(iter(found.values())), list(found)
    scored = (key[rows.scored] for key, rows in zip(keys, found.values(), strict=True))
    is_shared = np.isin(keys[0], reduce(np.intersect1d, scored))
    terms = np.full((3, len(names), len(is_shared)), np.nan)
    for i, (key, rows) in enumerate(zip(keys, found.values(), strict=True)):
        own, at = joint_terms(rows), np.searchsorted(key, keys[0][is_shared])
        terms[:, i, is_shared] = mean(own.squared_error, axis=1)[at], own.nll[at], own.coverage[at]
    blocks = independent_blocks(first)
    bootstrap = Bootstrap(blocks, first.scored)

    table = xr.Dataset(coords={"method": names, "bound": ["lower", "upper"]})
    for name, own, shown in (("rmse", terms[0], np.sqrt), ("nll", terms[1], np.asarray)):
        means = mean(own, axis=1)
        best = int(np.nan_to_num(means, nan=np.inf).argmin())
        bounds = bootstrap.interval(bootstrap.totals((own - own[best]).T), positive=False)
        bounds = np.maximum(means[best] + bounds, 0 if name == "rmse" else -np.inf)
        table[name] = "method", shown(means)
        table[f"{name}_difference"] = "method", shown(means) - shown(means[best])
        interval = shown(bounds) - shown(means[best])
        table[f"{name}_difference_interval"] = ("method", "bound"), interval.T
    table["coverage"] = "method", mean(terms[2], axis=1)
    # Without truth the channels stand in for the states, and their units may differ.
    judged = ["rmse"] * (first.checked == "states" or share_a_unit(first.states)) + ["nll"]
    summary = " ".join(filter(None, (_sentence(table, name) for name in judged)))
    return table.assign_attrs(checked=first.checked, resampled=blocks.description, summary=summary)


def _sentence(table: xr.Dataset, score: str) -> str:
    known = table.dropna("method", subset=[score])
    if known.sizes["method"] < 2:
        return ""
    best = known[score].idxmin().item()
    others = known.drop_sel({"method": best})
    is_worse = others[f"{score}_difference_interval"].sel(bound="lower") > 0
    worse, level = (", ".join(others.method[own].values) for own in (is_worse, ~is_worse))
    parts = [f"{best} has the lowest {_TITLES[score]}."]
    parts += [f"Behind it by more than chance: {worse}."] * bool(worse)
    return " ".join(parts + [f"Level with it, as far as this data shows: {level}."] * bool(level))
