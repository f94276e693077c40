"""Stops a trace where values leave torch."""

from typing import Any

from torch.overrides import TorchFunctionMode

from pbkn.runtime.compiler.graph import Untraceable
from pbkn.runtime.compiler.tracer import Tracer
from pbkn.statespace.watching import taken_out


class StaysInTorch(TorchFunctionMode):
    """Calls such as `numpy` reach no operator, so their results would be recorded as constants."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.tracer.varies(taken_out(func, args, kwargs)):
            raise Untraceable(f"it takes values out of torch (with {func.__name__})")
        return func(*args, **kwargs)
