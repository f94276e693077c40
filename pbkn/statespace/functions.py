"""A user's f or h behind one signature, with its Jacobian."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from pbkn.common.errors import PbknError, warn
from pbkn.statespace.watching import Watch

Named = Mapping[str, Tensor]  # u, dt and the model's parameters, each with a last axis


class _InFloat64(TorchFunctionMode):
    """Promotes float32 operands, such as a closed-over ``torch.tensor([[1.0, 1.0]])``."""

    was_needed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def promote(value: Tensor) -> Tensor:
            self.was_needed |= value.dtype == torch.float32
            return value.double() if value.dtype == torch.float32 else value

        result = func(*tree_map_only(Tensor, promote, args), **(kwargs or {}))
        return promote(result) if isinstance(result, Tensor) else result


class ModelFunction:
    """Calls `function` with the arguments that it declares, in float64.

    `check` finds out which workarounds the function needs, since each of them costs time.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Tensor],
        has_inputs: bool,
        parameters: tuple[str, ...],
    ) -> None:
        if not callable(function):
            raise PbknError(
                f"{name} must be a torch function of the state, not {type(function).__name__}. "
                "For matrices, use StateSpace.linear(F, H)."
            )
        self.name, self.function = name, function
        self.extras = declared_extras(name, function, ("u", "dt", *parameters))
        self.has_float32 = self.overwrites = self.hides_from_autograd = self.minds_shape = False
        # A rig's functions detach on purpose, where a reading is not to correct a state.
        self.is_trusted = getattr(function, "means_its_derivatives", False)
        self.is_watched = not self.is_trusted  # until `check` has seen it always take one path
        self.branches = False
        # It is called for each point in turn, so its derivatives are one-sided differences.
        self.is_costly = getattr(function, "is_costly", False)
        if "u" in self.extras and not has_inputs:
            raise PbknError(f"{name} takes u, but the model has no inputs. Pass inputs=[...].")

    def __call__(self, x: Tensor, given: Named) -> Tensor:
        value = self._value(x, given)
        if not self.hides_from_autograd:
            return value
        value = value.detach()
        if x.requires_grad:
            slope = self.jacobian(x, given, value.shape[-1])
            value = value + (slope @ (x - x.detach())[..., None])[..., 0]
        for name in (name for name in self.extras if given[name].requires_grad):
            change = given[name] - given[name].detach()
            value = value + (self._differences(x, given, name) @ change[..., None])[..., 0]
        return value

    def _value(self, x: Tensor, given: Named) -> Tensor:
        if not self.minds_shape:
            return self._call(x, given)
        # It gets two leading axes of unremarkable sizes, which repeat the points to fill up.
        lead, count = x.shape[:-1], math.prod(x.shape[:-1])
        places = torch.arange(2 * max(-(-count // 2), 5 * bool(count))).view(2, -1) % max(count, 1)

        def filled(each: Tensor) -> Tensor:
            return each.expand(*lead, -1).reshape(count, each.shape[-1])[places]

        value = self._call(filled(x), {name: filled(given[name]) for name in self.extras})
        return value.flatten(0, 1)[:count].reshape(*lead, value.shape[-1])

    def _call(self, x: Tensor, given: Named) -> Tensor:
        # Copies, because the function may write into its arguments.
        extras = {name: given[name].expand(*x.shape[:-1], -1).clone() for name in self.extras}
        with ExitStack() as stack:
            if self.overwrites:  # it writes into tensors that the backward pass needs
                stack.enter_context(saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t))
            if self.has_float32:
                stack.enter_context(_InFloat64())
            x = x.clone()
            if not (self.is_watched and x.requires_grad):
                return self.function(x, **extras)
            watch = stack.enter_context(Watch(x))
            value = self.function(x, **extras)
        self.hides_from_autograd |= watch.hides_from_autograd
        self.branches |= watch.branches
        return value

    def jacobian(self, x: Tensor, given: Named, size: int, by: str | None = None) -> Tensor:
        """The Jacobian (..., size, entries) by x, or by a named argument, detached.

        It takes one backward pass over `size` copies of that argument.
        """
        given = {name: given[name].detach() for name in self.extras}
        if self.is_costly or (by == "u" and self.hides_from_autograd):
            return self._differences(x, given, by)
        with torch.enable_grad():
            copies = x.detach().expand(size, *x.shape).clone()
            leaf = copies if by is None else given[by].expand(*copies.shape[:-1], -1).clone()
            leaf.requires_grad_()
            values = self._value(copies, given if by is None else {**given, by: leaf})
            found = torch.zeros_like(leaf)
            if values.requires_grad:
                rows = torch.eye(size, dtype=x.dtype).view(size, *[1] * (x.ndim - 1), size)
                (found,) = torch.autograd.grad(
                    values, leaf, rows.expand_as(values), materialize_grads=True
                )
        slope = found.movedim(0, -2)
        if not self.hides_from_autograd:
            return slope
        # Autograd is exact for the entries of which it saw all; differences suffer from rounding.
        rough = self._differences(x.detach(), given, by)
        slack = 1e-6 * rough.abs() + 1e-9 * values[0].detach().abs()[..., None]
        return torch.where((slope != 0) & ((slope - rough).abs() <= slack), slope, rough)

    def _differences(self, x: Tensor, given: Named, by: str | None = None) -> Tensor:
        """The Jacobian by x, or by a named argument. At a jump, as in sign, the slope beside it."""
        x, given = x.detach(), {name: value.detach() for name, value in given.items()}

        def moved(step: Tensor) -> Tensor:
            if by is None:
                return self._value(x + step, given)
            return self._value(x.expand(len(step), *x.shape), {**given, by: given[by] + step})

        lengths = 1e-6 + 1e-10 * x.abs()
        if by is not None:
            least = 1e-5 if by == "u" else 1e-12  # an input is often 0, and a parameter may be tiny
            lengths = (least + 1e-6 * given[by].abs()).expand(*x.shape[:-1], -1)
        steps = torch.diag_embed(lengths).movedim(-2, 0)
        if self.is_costly:
            values = moved(torch.cat([0 * steps[:1], steps]))
            return (values[1:] - values[0]).movedim(0, -1) / lengths[..., None, :]
        values = torch.stack([moved(k * steps) for k in (-3, -1, 1, 3)]).detach()
        changes = (values[1:] - values[:-1]).movedim(1, -1)
        left, central, right = changes / (2 * lengths[..., None, :])
        is_jump = central.abs() > 100 * (left.abs() + right.abs())
        return torch.where(is_jump, (left + right) / 2, central)

    def check(self, x: Tensor, given: Named, outputs: tuple[str, ...]) -> None:
        """Call the function on a trial batch with two leading axes, and explain what is wrong."""
        try:
            with _InFloat64() as promotion, torch.enable_grad():
                result = self._value(x.clone().requires_grad_(), given)
            self.has_float32 = promotion.was_needed
            self._check_shape(result, (*x.shape[:-1], len(outputs)), outputs)
            self.is_watched = self.branches
            if not self.is_trusted:
                own = [x, *(given[name] for name in self.extras)]
                self.minds_shape = not holds_in_any_batch(
                    lambda x, *rest: [self._call(x, dict(zip(self.extras, rest, strict=True)))], own
                )
            with torch.enable_grad():
                alone = self(x[-1:, -1:], {name: value[-1:, -1:] for name, value in given.items()})
            try:
                slope = self.jacobian(x, given, len(outputs))
            except RuntimeError:
                self.overwrites = True
                slope = self.jacobian(x, given, len(outputs))
        except PbknError:
            raise
        except Exception as error:
            raise PbknError(
                f"{self.name} failed on a state of shape {tuple(x.shape)}: {error}. It must use "
                "torch operations on the last axis, with any leading axes: write x[..., 0], "
                "not x[0], and torch.stack([...], dim=-1). dt has shape (..., 1). For a function "
                "in NumPy, use StateSpace.from_numpy."
            ) from error
        if not torch.allclose(alone[0, 0], result[-1, -1], rtol=1e-6, atol=1e-9, equal_nan=True):
            raise PbknError(
                f"{self.name} gives a state another result in a batch than alone. It must treat "
                "the leading axes apart and draw no noise: give sums and norms dim=-1, and use "
                "all of dt."
            )
        if alone.requires_grad:
            warn(
                f"{self.name} holds an nn.Parameter, or another tensor that requires grad, which "
                "fit does not train. To learn it, name it in StateSpace(parameters={...}). To keep "
                "it as it is, call requires_grad_(False) on it."
            )
        if self.is_trusted:
            return
        # A backward pass can also be wrong in ways that no call shows, such as a hook.
        # Rounding makes differences rough where values are large, and a jump spoils single ones.
        rough = self._differences(x, given)
        slack = 1e-3 * rough.abs() + 1e-6 * (1 + result.detach().abs()[..., None])
        self.hides_from_autograd |= bool(((slope - rough).abs() > slack).all(1).all(0).any())

    def _check_shape(self, result: Any, wanted: tuple[int, ...], outputs: tuple[str, ...]) -> None:
        if not isinstance(result, Tensor):
            raise PbknError(
                f"{self.name} returned {type(result).__name__}, not a torch tensor. "
                "Join its parts with torch.stack([...], dim=-1), or use StateSpace.from_numpy."
            )
        if result.shape != wanted:
            raise PbknError(
                f"{self.name} returned shape {tuple(result.shape)} for states with the leading "
                f"axes {wanted[:-1]}; expected {wanted}, with {', '.join(outputs)} "
                "on the last axis."
            )


def holds_in_any_batch(function: Callable[..., Any], given: Sequence[Tensor]) -> bool:
    """Whether it gives the same for other leading axes than the two that `given` have.

    ``squeeze()`` drops any axis of size 1, and ``cross`` takes the first of size 3.
    """
    wanted, count = function(*(each.clone() for each in given)), math.prod(given[0].shape[:2])
    for lead in ((1,), (1, 1), (2, 1), (1, 2), (3, 1), (3,), (3, 2, 1)):
        places = torch.arange(math.prod(lead)).view(lead) % count
        try:
            with warnings.catch_warnings(action="ignore"):
                found = function(*(each.flatten(0, 1)[places].clone() for each in given))
        except Exception:
            return False
        for one, other in zip(found, (each.flatten(0, 1)[places] for each in wanted), strict=True):
            if one.shape != other.shape or not one.allclose(other, 1e-6, 1e-9, equal_nan=True):
                return False
    return True


def declared_extras(
    name: str, function: Callable[..., Tensor], known: tuple[str, ...]
) -> tuple[str, ...]:
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        parameters = list(inspect.signature(target).parameters.values())[1:]
    except (TypeError, ValueError):  # built-ins such as torch.sin have no signature
        return ()
    for parameter in parameters:
        starred = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.name not in known and parameter.default is parameter.empty:
            if starred:
                continue
            raise PbknError(
                f"{name} has the parameter {parameter.name!r}. After the state, it may declare "
                f"only {', '.join(known[:-1])} and {known[-1]}, by those names. To have a constant "
                "learned, name it in StateSpace(parameters={...})."
            )
    return tuple(p.name for p in parameters if p.name in known)
