"""A method's step as a graph, with the places of its inputs and results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pbkn.data.values import Floats
from pbkn.filters.base import Method
from pbkn.networks.layers import Dense, Draw, GaussianDense
from pbkn.runtime.compiler import machine
from pbkn.runtime.compiler.graph import Graph, Untraceable
from pbkn.runtime.compiler.lanes import LANES
from pbkn.runtime.compiler.program import Program, assemble
from pbkn.runtime.compiler.tracer import Tracer
from pbkn.runtime.guard import StaysInTorch


@dataclass(frozen=True)
class TracedStep:
    """Each list holds nodes of `graph`, in the order of the packed vector of that name."""

    graph: Graph
    matrices: list[Tensor]  # the dense layers' weights
    parameters: list[Tensor]  # the others, if they are inputs and not constants
    parameter: list[int]
    draw: list[int]
    state: list[int]
    row: list[int]
    new_state: list[int]
    estimate: list[int]

    def program(self, outputs: Sequence[int]) -> Program:
        """A program that gives `outputs` and moves the state on."""
        updates = dict(zip(self.state, self.new_state, strict=True))
        return assemble(self.graph, outputs, updates, [W.shape for W in self.matrices])


def flat(tensors: Sequence[Tensor]) -> Floats:
    return np.concatenate([np.empty(0), *(tensor.detach().numpy().ravel() for tensor in tensors)])


def flat_draw(method: Method, draw: Draw, lead: tuple[int, ...]) -> Tensor:
    """All sites side by side: (*lead, value)."""
    parts = [torch.zeros(*lead, 0, dtype=torch.float64)]
    for layer in method.latents():
        shape = layer.prior().event_shape
        parts.append(draw[layer.site].expand(*lead, *shape).flatten(len(lead)))
    return torch.cat(parts, dim=-1)


def example(method: Method, seed: int) -> tuple[Draw, Tensor, Tensor]:
    """A draw, a state and a row, for one trajectory, like those of the training data."""
    ss, scales, rng = method.ss, method.scales, np.random.default_rng(seed)

    def near(centre: Tensor, spread: Tensor) -> Tensor:
        return (centre + spread * torch.from_numpy(rng.uniform(0.1, 0.6, centre.shape)))[None]

    x, side = near(scales.centre, scales.spread), near(scales.side_centre, scales.side_spread)
    u, dt = side[:, : len(ss.inputs)], near(scales.dt, scales.dt)
    y = near(ss._h(ss._f(x, u, dt), u, dt)[0], scales.noise)
    row = method.extended(torch.cat([y, dt, torch.zeros_like(dt), side], dim=-1))
    blanks = {s.site: torch.zeros(s.prior().event_shape).double() for s in method.latents()}
    draw = {site: near(blank, blank + 0.2) for site, blank in blanks.items()}
    return draw, method.begin(x, row), row


@torch.inference_mode(False)
@torch.no_grad()
def trace(method: Method, trainable: bool) -> TracedStep:
    """Record the step, and check the record against torch at another point.

    Raises `Untraceable`, with the reason.
    """
    layers = [layer for layer in method.modules() if isinstance(layer, Dense)]
    matrices: list[Tensor] = [d.weight for d in layers if not isinstance(d, GaussianDense)]
    in_layers = {id(parameter) for layer in layers for parameter in layer.parameters()}
    parameters: list[Tensor] = [
        p for p in method.parameters() if trainable and id(p) not in in_layers
    ]
    draw, state, row = example(method, seed=0)
    method.unpack(state)  # fills a cache, which must not be recorded
    tracer = Tracer()
    for matrix in matrices:
        tracer.watch(matrix, shared_matrix=True)
    inputs = [
        [node for tensor in tensors for node in tracer.watch(tensor).tolist()]
        for tensors in (parameters, list(draw.values()), [state], [row])
    ]
    try:
        with tracer, StaysInTorch(tracer):
            results = method.advance(draw, state, row)
    except Untraceable:
        raise
    except Exception as error:  # it runs in torch, so this is something that tracing cannot do
        raise Untraceable(f"tracing it failed ({str(error).splitlines()[0]})") from error
    outputs = [tracer.nodes(result).ravel().tolist() for result in results]
    step = TracedStep(tracer.graph, matrices, parameters, *inputs, *outputs)
    _check(method, step)
    return step


def _check(method: Method, step: TracedStep) -> None:
    draw, state, row = example(method, seed=1)
    program = step.program(step.estimate)
    registers = program.registers(1)[0]
    places = program.places(step.parameter + step.draw + step.state + step.row)
    registers[places // LANES] = flat([*step.parameters, *draw.values(), state, row])[:, None]
    machine.execute(program.code, registers.ravel(), flat(step.matrices), np.empty(0))
    found = registers[program.outputs // LANES, 0][:-2]
    wanted = method.advance(draw, state, row)[1].numpy()[0, :-2]
    spread = np.sqrt(np.abs(np.nan_to_num(wanted[method.m :].reshape(method.m, -1).diagonal())))
    size = spread + method.scales.error.numpy()
    tolerance = 1e-6 * np.concatenate([size, np.outer(size, size).ravel()])
    if not np.isclose(found, wanted, rtol=1e-10, atol=tolerance, equal_nan=True).all():
        raise Untraceable("its record disagrees with torch (it may compute outside of torch)")
