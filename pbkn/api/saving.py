"""A filter to bytes, and back. One that stands alone is read without torch or xarray."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pbkn.storage import container
from pbkn.storage.container import Arrays, prefixed, refusing, require, texts, under
from pbkn.storage.fitted import Fitted, Saved, Standalone, Summary
from pbkn.storage.radii import RadiusTable
from pbkn.storage.standalone import StoredListings

if TYPE_CHECKING:
    from pbkn.statespace.model import StateSpace


def to_bytes(fitted: Fitted | Standalone, saved: Saved) -> bytes:
    """A filter that was read from a file keeps that file's format."""
    arrays = {name: own for name, own in saved.arrays.items() if not name.startswith("regions.")}
    arrays |= prefixed("regions.", fitted.regions.to_arrays() if fitted.regions else {})
    own = {
        "columns": fitted.columns,
        "origin": {k: np.asarray(v).item() for k, v in fitted.origin.items()},
    }
    return container.pack(saved.description | own, arrays)


def needs_model(description: dict[str, Any]) -> bool:
    model = description["model"]
    return model["recipe"] is None and model.get("functions") is None


def from_bytes(content: bytes, ss: "StateSpace | None", source: str) -> Fitted | Standalone:
    description, arrays = container.unpack(content, source)
    with refusing(source):
        columns, origin = (dict(description.get(key, {})) for key in ("columns", "origin"))
        texts([description["method"], *columns.values()])
        require(all(np.ndim(each) == 0 for each in origin.values()), "its origin is not valid")
        kept: dict[str, Any] = {"columns": columns, "origin": origin}
        kept["noise"] = under("noise.", arrays)
        if regions := under("regions.", arrays):
            from pbkn.calibration.conformal import Regions

            kept["regions"] = Regions.from_arrays(regions)
        name = description["method"]
        loss = description["loss"]
        context = texts(description["context"])
        if "step" not in description:
            return _with_weights(description, arrays, ss, source, kept)
        if ss is not None or needs_model(description):
            from pbkn.storage.model import model_of

            ss = model_of(description, arrays, ss, texts(description["model"]["reads"]), source)
        listings = StoredListings(description, arrays, ss, source)
        return Standalone(name, listings, loss, context, _saved(description, arrays), **kept)


def _saved(description: dict[str, Any], arrays: Arrays) -> Saved:
    notes = dict(description["notes"])
    steps = {own.shape for own in under("history.", arrays).values()}
    fits = isinstance(description["history"], dict) and {*map(len, steps)} <= {1}
    require(fits and len(steps) <= 1, "its history does not fit")
    printed, *_ = texts([description["printed"], *notes.values()])
    printed = "".join(each if each.isprintable() or each == "\n" else " " for each in printed)
    parameters = {name: arrays[f"parameters.{name}"] for name in description["parameters"]}
    shapes = {own.shape[:2] if own.ndim in (2, 3) else () for own in parameters.values()}
    require(len(shapes) <= 1 and () not in shapes, "its parameters do not fit")
    radii = RadiusTable.from_arrays(under("radii.", arrays))
    return Saved(description, arrays, radii, Summary(printed, parameters, notes))


def _with_weights(
    description: dict[str, Any], arrays: Arrays, ss: "StateSpace | None", source: str, kept: Any
) -> Fitted:
    from pbkn.legacy.format2 import reading
    from pbkn.legacy.format3 import reading as reading3
    from pbkn.stepping.draws import isolated
    from pbkn.storage import weights

    is_old = description["format_version"] < 3
    with isolated(0):
        method = (reading if is_old else reading3).method_of(description, arrays, ss, source)
    history = weights.history_of(description, arrays)
    loss, context = description["loss"], tuple(description["context"])
    fitted = Fitted(description["method"], method, loss, context, history, **kept)
    saved = reading.saved(fitted, description, arrays) if is_old else _saved(description, arrays)
    return replace(fitted, saved=saved)
