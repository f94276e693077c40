"""A file's arrays as tensors, and as a history."""

from typing import Any

import torch
import xarray as xr

from pbkn.storage.container import Arrays, under


def tensors(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {key: torch.from_numpy(value) for key, value in under(prefix, arrays).items()}


def history_of(description: dict[str, Any], arrays: Arrays) -> xr.Dataset:
    history = {key: ("step", value) for key, value in under("history.", arrays).items()}
    return xr.Dataset(history, attrs=description["history"])
