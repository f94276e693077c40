"""Which of the two backends runs a method: the compiled one if it can, else torch."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

from pbkn.common.errors import PbknError, check_choice, warn
from pbkn.filters.base import Method, Scan, torch_scan
from pbkn.inference.ensemble import Ensemble, ScanEnsemble
from pbkn.inference.guide import draw_members
from pbkn.runtime.compiler.graph import Untraceable
from pbkn.runtime.kernel import CompiledEnsemble, Kernel
from pbkn.runtime.scan import CompiledScan

# Scalar code grows with the cube of the states. Past these, torch's matrix products are faster.
MOST_STATES_IN_TRAINING = 14
MOST_STATES_IN_PREDICTION = 24

Compiled = TypeVar("Compiled")


def _size(method: Method) -> int:
    """The states, or as many as would cost what the channels do."""
    return max(method.m, method.n // 3) if method.factors_channels else method.m


def _compiled(method: Method, build: Callable[[Method], Compiled]) -> Compiled | str:
    """The compiled form, or why there is none."""
    if not method.is_compilable:
        return "this method runs in torch only"
    try:
        return build(method)
    except Untraceable as error:
        return str(error)


def _warn_once(method: Method, reason: str) -> None:
    if method.is_compilable and not method.ss._said_untraceable:
        method.ss._said_untraceable = True
        warn(f"The model cannot be compiled: {reason}. It runs in torch, which is much slower.")


def best_scan(method: Method) -> tuple[Scan, bool]:
    """The fastest time loop with gradients, and whether it is compiled."""
    if _size(method) <= MOST_STATES_IN_TRAINING:
        scan = _compiled(method, CompiledScan)
        if not isinstance(scan, str):
            return scan, True
        _warn_once(method, scan)
    return torch_scan(method), False


class Backends:
    """Makes ensembles of a fitted method. It compiles once, when first asked."""

    def __init__(self, method: Method) -> None:
        self.method = method

    @cached_property
    def kernel(self) -> Kernel | str:
        return _compiled(self.method, Kernel)

    def ensemble(self, backend: str, members: int, seed: int) -> Ensemble:
        check_choice("backend", backend, ("auto", "torch", "compiled"))
        method, members = self.method.ensemble(members)
        if backend == "compiled" or (
            backend == "auto" and _size(method) <= MOST_STATES_IN_PREDICTION
        ):
            if not isinstance(self.kernel, str):
                return CompiledEnsemble(self.kernel, draw_members(method, members, seed), members)
            if backend == "compiled":
                raise PbknError(
                    f"The filter cannot be compiled or exported: {self.kernel}. "
                    "With backend='auto', it runs in torch."
                )
            _warn_once(method, self.kernel)
        return ScanEnsemble(method, torch_scan(method), members, seed)
