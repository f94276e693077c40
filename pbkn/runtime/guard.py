"""Turns whatever keeps a function from being traced into `Untraceable`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch.overrides import TorchFunctionMode

from pbkn.compiler.graph import Untraceable
from pbkn.compiler.tracer import Tracer
from pbkn.statespace.watching import taken_out

DISAGREES = "its record disagrees with torch (it may compute outside of torch)"


class _StaysInTorch(TorchFunctionMode):
    """Calls such as `numpy` reach no operator, so their results would be recorded as constants."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.tracer.varies(taken_out(func, args, kwargs)):
            raise Untraceable(f"it takes values out of torch (with {func.__name__})")
        return func(*args, **kwargs)


@contextmanager
def guarded(tracer: Tracer) -> Iterator[None]:
    """Trace a block that is known to run in torch."""
    try:
        with tracer, _StaysInTorch(tracer):
            yield
    except Untraceable:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise Untraceable(f"tracing it failed ({reason})") from error
