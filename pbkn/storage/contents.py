"""A fitted filter to bytes, and back."""

from dataclasses import asdict, replace
from typing import Any

import torch
import xarray as xr

from pbkn import __version__
from pbkn.calibration.conformal import Regions
from pbkn.common.errors import PbknError
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.inference.program.guide import isolated
from pbkn.statespace.model import StateSpace
from pbkn.storage import container, model
from pbkn.storage.container import Arrays, under
from pbkn.storage.fitted import Fitted, Saved
from pbkn.storage.format2 import learned, reading
from pbkn.storage.format2.radius import LeftOutRadii


def to_bytes(fitted: Fitted) -> bytes:
    if (saved := fitted.saved) is not None:  # an old filter keeps its step, and so its format
        arrays = {k: v for k, v in saved.arrays.items() if not k.startswith("regions.")}
        regions = fitted.regions.to_arrays() if fitted.regions else {}
        arrays |= {f"regions.{name}": value for name, value in regions.items()}
        return container.pack(saved.description | {"columns": fitted.columns}, arrays)
    method = fitted.method
    model_description, model_arrays = model.describe(method)
    scales = method.scales._asdict()
    structure = scales.pop("structure")
    groups: dict[str, Any] = {
        "model": model_arrays,
        "scales": scales,
        "structure": {} if structure is None else structure._asdict(),
        "left_out": fitted.left_out.to_arrays() if fitted.left_out else {},
        "weights": method.state_dict(),
        "history": {name: value.values for name, value in fitted.history.variables.items()},
        "regions": fitted.regions.to_arrays() if fitted.regions else {},
    }
    description = {
        "format_version": container.FORMAT_VERSION,
        "pbkn_version": __version__,
        "method": fitted.name,
        "guide": method.guide,
        "loss": fitted.loss,
        "options": asdict(method.options),
        "context": fitted.context,
        "model": model_description,
        "history": fitted.history.attrs,
        "columns": fitted.columns,
    }
    if isinstance(method, AugmentedFilter):
        description |= {"parts": sorted(method.parts), "folds": method.folds}
    arrays = {
        f"{group}.{name}": value.numpy() if isinstance(value, torch.Tensor) else value
        for group, values in groups.items()
        for name, value in values.items()
    }
    return container.pack(description, arrays)


def from_bytes(content: bytes, ss: StateSpace | None, source: str) -> Fitted:
    description, arrays = container.unpack(content, source)
    try:
        return _fitted(description, arrays, ss, source)
    except PbknError:
        raise
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise container.damaged(source, f"its parts do not fit ({error!r:.200})") from error


def _fitted(
    description: dict[str, Any], arrays: Arrays, ss: StateSpace | None, source: str
) -> Fitted:
    with isolated(0):
        method = reading.method_of(description, arrays, ss, source)
    history = {key: ("step", value) for key, value in under("history.", arrays).items()}
    regions, name = under("regions.", arrays), description["method"]
    fitted = Fitted(
        name,
        method,
        description["loss"],
        tuple(description["context"]),
        xr.Dataset(history, attrs=description["history"]),
        Regions.from_arrays(regions) if regions else None,
        columns=dict(description.get("columns", {})),
    )
    radii, dimensions = None, int(method.scales.labelled.sum())
    if "left_out.quantiles" in arrays:
        radii = LeftOutRadii.of(arrays["left_out.quantiles"], name, dimensions)
    printed = learned.described(fitted, description["format_version"])
    said = printed, learned.parameters(fitted), learned.accuracy_note(fitted)
    return replace(fitted, saved=Saved(description, arrays, radii, *said))
