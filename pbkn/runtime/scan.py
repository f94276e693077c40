"""The compiled time loop, with gradients. Each lane is one trajectory with its own draw."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbkn.data.values import Floats
from pbkn.filters.base import Method
from pbkn.networks.layers import Draw
from pbkn.runtime import threads
from pbkn.runtime.compiler import machine
from pbkn.runtime.compiler.derivative import gradients
from pbkn.runtime.compiler.lanes import LANES, WIDTH
from pbkn.runtime.compiler.machine import Code
from pbkn.runtime.compiler.program import Program, assemble
from pbkn.runtime.tracing import flat, flat_draw, trace


def _to_lanes(values: Floats, padding: str = "edge") -> Floats:
    """(trajectory, ...) to (block, ..., lane)."""
    if spare := -len(values) % LANES:
        filler = values[-1:] if padding == "edge" else np.zeros_like(values[-1:])
        values = np.concatenate([values, filler.repeat(spare, axis=0)])
    return np.moveaxis(values.reshape(len(values) // LANES, LANES, *values.shape[1:]), 1, -1)


def _from_lanes(values: Floats, count: int) -> Tensor:
    moved = np.moveaxis(values, -1, 1).copy()
    return torch.from_numpy(moved.reshape(len(moved) * LANES, *moved.shape[2:])[:count])


def _pairs(places: Code, first_column: int = 0) -> Code:
    """Columns of the tape and their registers, without those that the program ignores."""
    (used,) = places.nonzero()
    return np.column_stack([first_column + used, places[used]]).astype(np.int32)


class CompiledScan:
    """A `Scan`. Its tape holds, for each step, the row, the estimate and the state before it.

    The backward pass puts the estimates' gradients in their place, and works out each step again.
    """

    def __init__(self, method: Method) -> None:
        self.method, self.step = method, trace(method, trainable=True)
        step = self.step
        self.forward = step.program(step.estimate + step.state)
        self.estimates = slice(len(step.row), len(step.row) + len(step.estimate))
        self.reads = _pairs(self.forward.places(step.row))
        self.writes = _pairs(self.forward.outputs, len(step.row))
        self.state = self.forward.places(step.state) // LANES
        self.fixed = self.forward.places(step.parameter + step.draw) // LANES

    def __call__(self, draw: Draw, state: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        lead = state.shape[:-1]
        values = flat_draw(self.method, draw, lead).flatten(0, -2)
        rows = rows.expand(*lead, -1, -1).flatten(0, -3)
        weights = (*self.step.matrices, *self.step.parameters)
        inputs = (values, state.flatten(0, -2), rows, *weights)
        keep = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        last, estimates = _Loop.apply(self, keep, *inputs)
        return last.unflatten(0, lead), estimates.unflatten(0, lead)

    @cached_property
    def backward(self) -> tuple[Program, Code, Code, Code]:
        """The program, what it reads, and its registers of fixed values and of gradients."""
        step, graph = self.step, self.step.graph
        fixed = step.parameter + step.draw
        seeds, totals, adjoint = (
            [graph.input() for _ in nodes] for nodes in (step.estimate[:-2], fixed, step.state)
        )
        pairs = zip(step.estimate[:-2] + step.new_state, seeds + adjoint, strict=True)
        found, outers = gradients(graph, pairs, fixed + step.state)
        updates = {old: found[node] for old, node in zip(adjoint, step.state, strict=True)}
        for total, node in zip(totals, fixed, strict=True):
            updates[total] = graph.apply("add", total, found[node])
        program = assemble(graph, [], updates, [W.shape for W in step.matrices], outers)
        reads = _pairs(program.places([*step.row, *seeds, -1, -1, *step.state]))
        gathered = program.places(totals + adjoint) // LANES
        return program, reads, program.places(fixed) // LANES, gathered


def _run(
    program: Program,
    registers: Floats,
    weights: Floats,
    sums: Floats,
    reads: Code,
    writes: Code,
    tape: Floats,
    backwards: bool,
) -> None:
    def block(i: int) -> None:
        own = registers[i].ravel()
        machine.scan(program.code, own, weights, sums[i], reads, writes, tape[i], backwards)

    threads.for_each(block, len(tape))


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scan: CompiledScan, keep: bool, draw: Tensor, state: Tensor, rows: Tensor, *_: Any
    ) -> tuple[Tensor, Tensor]:
        step, (count, steps, width) = scan.step, rows.shape
        parameters = np.tile(flat(step.parameters), (count, 1))
        fixed = _to_lanes(np.hstack([parameters, draw.detach().numpy()]))
        registers = scan.forward.registers(len(fixed))
        registers[:, scan.fixed] = fixed
        registers[:, scan.state] = _to_lanes(state.detach().numpy())
        writes = scan.writes if keep else scan.writes[: len(step.estimate)]
        tape = np.empty((len(fixed), steps, width + len(writes), LANES))
        tape[:, :, :width] = _to_lanes(rows.detach().numpy())
        weights, sums = flat(step.matrices), np.empty((len(tape), 0))
        _run(scan.forward, registers, weights, sums, scan.reads, writes, tape, backwards=False)
        ctx.kept = scan, tape, fixed, weights
        last = _from_lanes(registers[:, scan.state], count)
        return last, _from_lanes(tape[:, :, scan.estimates], count)

    @staticmethod
    def backward(ctx: Any, of_last: Tensor, of_estimates: Tensor) -> tuple[Tensor | None, ...]:
        scan, tape, fixed, weights = ctx.kept
        step, (program, reads, fixed_places, gathered) = scan.step, scan.backward
        tape[:, :, scan.estimates] = _to_lanes(of_estimates.numpy(), "zeros")
        registers = program.registers(len(tape))
        registers[:, fixed_places] = fixed
        registers[:, gathered[len(fixed_places) :]] = _to_lanes(of_last.numpy(), "zeros")
        sums = np.zeros((len(tape), WIDTH * len(weights)))
        _run(program, registers, weights, sums, reads, reads[:0], tape, backwards=True)
        sizes = [len(step.parameter), len(step.draw), len(step.state)]
        shared, of_draw, of_state = _from_lanes(registers[:, gathered], len(of_last)).split(
            sizes, 1
        )
        of_matrices = torch.from_numpy(sums.sum(0).reshape(-1, WIDTH) @ np.ones(WIDTH))
        of_weights = _shaped(
            torch.cat([of_matrices, shared.sum(0)]), step.matrices + step.parameters
        )
        return None, None, of_draw, of_state, None, *of_weights


def _shaped(values: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = values.split([tensor.numel() for tensor in like])
    return [part.view_as(tensor) for part, tensor in zip(parts, like, strict=True)]
