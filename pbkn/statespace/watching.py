"""Notices where a function takes values out of torch, or out of autograd's sight.

It goes by the calls that are made. Values cannot tell: a table may be flat where it is tried.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_CONVERSIONS = {
    *("numpy", "tolist", "item", "__array__", "__dlpack__", "apply_", "map_", "map2_"),
    *("__float__", "__int__", "__index__", "__complex__"),
}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_DETACHING = {"detach", "detach_", "data", "tensor", "new_tensor", "__deepcopy__"}
_BRANCHING = {"__bool__", "is_nonzero", "equal", "allclose", "nonzero", "__contains__"}


def _name(func: Any) -> str:
    name = getattr(func, "__name__", "")
    return func.__self__.__name__ if name == "__get__" else name  # a property, such as `data`


def _tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def taken_out(func: Any, args: Any, kwargs: Any) -> list[Tensor]:
    """The tensors whose values this call hands to Python or NumPy."""
    name = _name(func)
    if name in _CONVERSIONS:
        return _tensors(args)
    if name in _CONSTRUCTORS:  # these read a list of tensors number by number
        return _tensors([arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)])
    return []


class Watch(TorchFunctionMode):
    """Follows what is computed from `x`, and notes what becomes of it."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.hides_from_autograd = self.branches = False
        # By storage, to cover views. The tensors are kept so that no address is used again.
        self._followed = {_address(x): x}

    def _follows(self, values: Any) -> bool:
        return any(t.numel() and _address(t) in self._followed for t in _tensors(values))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = _name(func), kwargs or {}
        result = func(*args, **kwargs)
        if name.startswith("new_") or name.endswith("_like"):  # these read only a shape
            read = (args[1:], kwargs)
        else:
            read = args[:1] if name in ("to", "type_as", "expand_as", "view_as") else (args, kwargs)
        if self._follows(read):
            made = _tensors(args[0] if name == "__setitem__" else result)
            self._followed.update({_address(tensor): tensor for tensor in made})
            is_detached = name in _DETACHING or (bool(made) and not torch.is_grad_enabled())
            self.hides_from_autograd |= is_detached or self._follows(taken_out(func, args, kwargs))
            self.branches |= name in _BRANCHING
        return result


def _address(tensor: Tensor) -> int:
    """Sparse tensors, and those inside `torch.vmap`, have no storage."""
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:
        return id(tensor)
