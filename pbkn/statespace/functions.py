"""A user's f or h behind one signature, with its Jacobian."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from pbkn.common.errors import PbknError


class _InFloat64(TorchFunctionMode):
    """Promotes float32 operands, such as a closed-over ``torch.tensor([[1.0, 1.0]])``."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def promote(value: Tensor) -> Tensor:
            return value.double() if value.dtype == torch.float32 else value

        result = func(*tree_map_only(Tensor, promote, args), **(kwargs or {}))
        return promote(result) if isinstance(result, Tensor) else result


class ModelFunction:
    """Calls `function` with the arguments that it declares, in float64."""

    def __init__(self, name: str, function: Callable[..., Tensor], has_inputs: bool) -> None:
        if not callable(function):
            raise PbknError(
                f"{name} must be a torch function of the state, not {type(function).__name__}. "
                "For matrices, use StateSpace.linear(F, H)."
            )
        self.name, self.function = name, function
        self.extras = _declared_extras(name, function)
        self.promote = False
        if "u" in self.extras and not has_inputs:
            raise PbknError(f"{name} takes u, but the model has no inputs. Pass inputs=[...].")

    def __call__(self, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        given = {"u": u, "dt": dt}
        extras = {name: given[name].expand(*x.shape[:-1], -1) for name in self.extras}
        x = x.clone()  # the function may write into its argument
        if not self.promote:
            return self.function(x, **extras)
        with _InFloat64():
            return self.function(x, **extras)

    def jacobian(self, x: Tensor, u: Tensor, dt: Tensor, size: int) -> Tensor:
        """The Jacobian (..., size, states), detached: one backward pass over `size` copies of x."""
        with torch.enable_grad():
            copies = x.detach().expand(size, *x.shape).clone().requires_grad_()
            values = self(copies, u, dt)
            if not values.requires_grad:
                return x.new_zeros(*x.shape[:-1], size, x.shape[-1])
            rows = torch.eye(size, dtype=x.dtype).view(size, *[1] * (x.ndim - 1), size)
            (found,) = torch.autograd.grad(
                values, copies, rows.expand_as(values), materialize_grads=True
            )
        return found.movedim(0, -2)

    def probe(self, x: Tensor, u: Tensor, dt: Tensor, outputs: tuple[str, ...]) -> None:
        """Call the function on a trial batch, and explain what is wrong with its result."""
        try:
            self.promote = self(x, u, dt).dtype != torch.float64
        except Exception:  # mixed precision is one cause; any other comes up again below
            self.promote = True
        try:
            with torch.enable_grad():
                result = self(x.clone().requires_grad_(), u, dt)
        except Exception as error:
            raise PbknError(
                f"{self.name} failed on a state of shape {tuple(x.shape)}: {error}. It must use "
                "torch operations on the last axis, with any leading axes: write x[..., 0], "
                "not x[0], and torch.stack([...], dim=-1). dt has shape (..., 1)."
            ) from error
        if not isinstance(result, Tensor):
            raise PbknError(
                f"{self.name} returned {type(result).__name__}, not a torch tensor. "
                "Join its parts with torch.stack([...], dim=-1)."
            )
        wanted = (*x.shape[:-1], len(outputs))
        if result.shape != wanted:
            raise PbknError(
                f"{self.name} returned shape {tuple(result.shape)} for a state of shape "
                f"{tuple(x.shape)}; expected {wanted}, with {', '.join(outputs)} on the last axis."
            )


def _declared_extras(name: str, function: Callable[..., Tensor]) -> tuple[str, ...]:
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        parameters = list(inspect.signature(target).parameters.values())[1:]
    except (TypeError, ValueError):  # built-ins such as torch.sin have no signature
        return ()
    for parameter in parameters:
        starred = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.name not in ("u", "dt") and parameter.default is parameter.empty:
            if starred:
                continue
            raise PbknError(
                f"{name} has the parameter {parameter.name!r}. After the state, it may declare "
                "only u and dt, by those names."
            )
    return tuple(p.name for p in parameters if p.name in ("u", "dt"))
