"""A filter whose file holds weights, and names the code for them."""

from typing import Any

import torch
import xarray as xr

from pbkn.common.errors import PbknError
from pbkn.filters import METHODS
from pbkn.filters.base import Method
from pbkn.filters.scales import Scales, Structure
from pbkn.statespace.model import StateSpace
from pbkn.storage.container import Arrays, under
from pbkn.storage.model import model_of


def tensors(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {key: torch.from_numpy(value) for key, value in under(prefix, arrays).items()}


def history_of(description: dict[str, Any], arrays: Arrays) -> xr.Dataset:
    history = {key: ("step", value) for key, value in under("history.", arrays).items()}
    return xr.Dataset(history, attrs=description["history"])


def method_of(
    description: dict[str, Any], arrays: Arrays, ss: StateSpace | None, source: str
) -> Method:
    if (kind := METHODS.get(name := description["method"])) is None:
        raise PbknError(f"{source} holds the method {name!r}, from a newer pbkn. Upgrade pbkn.")
    ss = model_of(description, arrays, ss, kind.reads_noise, source)
    scales = Scales(
        **tensors("scales.", arrays), structure=Structure(**tensors("structure.", arrays))
    )
    options = kind.Options(**description["options"])
    method = kind(ss, scales, description["guide"], options, **description["settings"])
    method.load_state_dict(tensors("weights.", arrays))
    return method.requires_grad_(False)
