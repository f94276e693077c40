"""The members' state before a first row, as a graph."""

import numpy as np
import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.compiler.graph import Untraceable
from pbkn.compiler.tracer import Tracer
from pbkn.data.tracks import Row
from pbkn.export.evaluation import Evaluation
from pbkn.export.function import Function
from pbkn.filters import start
from pbkn.filters.base import Method
from pbkn.runtime.guard import DISAGREES, guarded
from pbkn.runtime.tracing import example


@torch.inference_mode(False)
@torch.no_grad()
def beginning(method: Method) -> Function:
    """From the admitted `start` and `row` to `state`."""
    try:
        function = _traced(method)
        _check(method, function)
    except Untraceable as error:
        raise PbknError(
            f"The filter's start cannot be exported: {error}. Write the model's start, f and h "
            "in torch's own operations, or use stream."
        ) from error
    return function


def _unknown_start(method: Method, seed: int) -> tuple[Tensor, Tensor]:
    row = example(method, seed)[2]
    Row.unpack(method.ss, row).starts_here.fill_(1.0)
    return torch.full((1, method.m), torch.nan, dtype=torch.float64), row


def _traced(method: Method) -> Function:
    tracer, (initial_state, row) = Tracer(), _unknown_start(method, seed=0)
    inputs = {"start": tracer.watch(initial_state), "row": tracer.watch(row)}
    with guarded(tracer):
        # `method.origin`, without its shortcut, which branches on the values.
        first = Row.unpack(method.ss, row)
        origin = start.completed(method.ss, method.scales, initial_state, first)
        state = method.begin(origin, row)
    given = {name: nodes.tolist() for name, nodes in inputs.items()}
    return Function.of(tracer.graph, given, {"state": tracer.nodes(state).ravel().tolist()})


def _check(method: Method, function: Function) -> None:
    """Against torch, at another point than the traced one."""
    initial_state, row = _unknown_start(method, seed=1)
    origin = method.origin(initial_state, row)
    found = Evaluation(function)({"start": initial_state.numpy().T, "row": row.numpy().T})
    # The search for a start may end a rounding error apart, which is far below its own error.
    tolerance = 1e-3 * float(method.scales.error.max())
    wanted = method.begin(origin, row).numpy().T
    if not np.allclose(found["state"], wanted, rtol=1e-9, atol=tolerance, equal_nan=True):
        raise Untraceable(DISAGREES)
