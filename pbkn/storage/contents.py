"""A fitted filter to bytes, and back."""

from dataclasses import asdict
from typing import Any

import torch
import xarray as xr

from pbkn import __version__
from pbkn.calibration.conformal import Regions
from pbkn.common.errors import PbknError
from pbkn.filters import METHODS
from pbkn.filters.bkn.method import BKN
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.scales import Scales, Structure
from pbkn.inference.program.guide import isolated
from pbkn.inference.training.left_out import LeftOut
from pbkn.statespace.model import StateSpace
from pbkn.storage import container, format1, model
from pbkn.storage.container import Arrays, under
from pbkn.storage.fitted import Fitted


def to_bytes(fitted: Fitted) -> bytes:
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
        "format_version": fitted.format_version,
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
    if (name := description["method"]) not in METHODS:
        raise PbknError(f"{source} holds the method {name!r}, from a newer pbkn. Upgrade pbkn.")
    version = description["format_version"]
    kind = (METHODS | format1.METHODS if version == 1 else METHODS)[name]

    def tensors(prefix: str) -> dict[str, Any]:
        return {key: torch.from_numpy(value) for key, value in under(prefix, arrays).items()}

    with isolated(0):
        if ss is None:
            ss = model.rebuilt(description["model"], under("model.", arrays), source)
        else:
            probes = under("model.point.", arrays), under("model.probe.", arrays)
            model.check_same(ss, description["model"], probes, kind.reads_noise, source)
        options = kind.Options(**description["options"])
        scales = Scales(**tensors("scales."))
        if version > 1:
            scales = scales._replace(structure=Structure(**tensors("structure.")))
        folds = {"folds": description["folds"]} if kind is BKN else {}
        method = kind(ss, scales, description["guide"], options, **folds)
        if isinstance(method, AugmentedFilter):
            method = method.with_parts(description["parts"])
        method.load_state_dict(tensors("weights."))
    history = {key: ("step", value) for key, value in under("history.", arrays).items()}
    regions, left_out = under("regions.", arrays), under("left_out.", arrays)
    return Fitted(
        name,
        method.requires_grad_(False),
        description["loss"],
        tuple(description["context"]),
        xr.Dataset(history, attrs=description["history"]),
        Regions.from_arrays(regions) if regions else None,
        LeftOut.from_arrays(left_out) if left_out else None,
        dict(description.get("columns", {})),
        version,
    )
