"""The compiled time loop, with gradients. Each lane is one trajectory with its own member."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.compiler import machine
from pbkn.compiler.derivative import gradients
from pbkn.compiler.lanes import LANES
from pbkn.compiler.listing import Code
from pbkn.compiler.program import Program
from pbkn.runtime import threads
from pbkn.runtime.placement import Placement
from pbkn.runtime.tracing import TracedStep, flat
from pbkn.stepping.method import Member
from pbkn.stepping.scan import Probe


def _pairs(places: Code, first_column: int = 0) -> Code:
    """Columns of the tape and their registers, without those that the program ignores."""
    (used,) = places.nonzero()
    return np.column_stack([first_column + used, places[used]]).astype(np.int32)


class CompiledScan:
    """A `Scan`. Its tape holds, for each step, the row, the readout and the state before it.

    The backward pass puts the readout's gradients in its place, and works out each step again.
    """

    def __init__(self, step: TracedStep, readout: Probe) -> None:
        self.step = step
        self.row, self.readout = step.probed(readout)
        self.differentiable = len(self.readout[: readout.differentiable])
        moving_on = dict(zip(step.state, step.new_state, strict=True))
        self.forward = step.program(self.readout + step.state, moving_on)
        self.columns = slice(len(self.row), len(self.row) + len(self.readout))
        self.reads = _pairs(self.forward.places(self.row))
        self.writes = _pairs(self.forward.outputs, len(self.row))
        self.state = self.forward.places(step.state) // LANES
        self.fixed = self.forward.places(step.parameter + step.member) // LANES

    def __call__(self, member: Member, state: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        lead = state.shape[:-1]
        values = self.step.member_layout.pack(member, lead).flatten(0, -2)
        placement = Placement(member.get("fold", torch.tensor(0)).expand(lead).flatten().numpy())
        rows = rows.expand(*lead, -1, -1).flatten(0, -3)
        inputs = (values, state.flatten(0, -2), rows, *self.step.matrices, *self.step.parameters)
        keep = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        last, readout = _Loop.apply(self, placement, keep, *inputs)
        return last.unflatten(0, lead), readout.unflatten(0, lead)

    @cached_property
    def backward(self) -> tuple[Program, Code, Code, Code]:
        """The program, what it reads, and its registers of fixed values and of gradients."""
        step, graph = self.step, self.step.graph
        fixed, outputs = step.parameter + step.member, self.readout[: self.differentiable]
        seeds, totals, adjoint = (
            [graph.input() for _ in nodes] for nodes in (outputs, fixed, step.state)
        )
        pairs = zip(outputs + step.new_state, seeds + adjoint, strict=True)
        found, outers = gradients(graph, pairs, fixed + step.state)
        updates = {old: found[node] for old, node in zip(adjoint, step.state, strict=True)}
        for total, node in zip(totals, fixed, strict=True):
            updates[total] = graph.apply("add", total, found[node])
        program = step.program([], updates, outers)
        unread = [-1] * (len(self.readout) - len(seeds))
        reads = _pairs(program.places([*self.row, *seeds, *unread, *step.state]))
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
        machine.scan(program.code, own, weights[i], sums[i], reads, writes, tape[i], backwards)

    threads.for_each(block, len(tape))


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        scan: CompiledScan,
        placement: Placement,
        keep: bool,
        member: Tensor,
        state: Tensor,
        rows: Tensor,
        *_: Any,
    ) -> tuple[Tensor, Tensor]:
        step = scan.step
        count, steps, width = rows.shape
        parameters = np.tile(flat(step.parameters), (count, 1))
        fixed = placement.to_lanes(np.hstack([parameters, member.detach().numpy()]))
        registers = scan.forward.registers(placement.blocks)
        registers[:, scan.fixed] = fixed
        registers[:, scan.state] = placement.to_lanes(state.detach().numpy())
        writes = scan.writes if keep else scan.writes[: len(scan.readout)]
        tape = np.empty((placement.blocks, steps, width + len(writes), LANES))
        tape[:, :, :width] = placement.to_lanes(rows.detach().numpy())
        weights, sums = placement.weights(step.weights()), np.empty((len(tape), 0))
        _run(scan.forward, registers, weights, sums, scan.reads, writes, tape, backwards=False)
        ctx.kept = scan, placement, tape, fixed, weights
        last = placement.from_lanes(registers[:, scan.state])
        readout = placement.from_lanes(tape[:, :, scan.columns])
        return torch.from_numpy(last), torch.from_numpy(readout)

    @staticmethod
    def backward(ctx: Any, of_last: Tensor, of_readout: Tensor) -> tuple[Tensor | None, ...]:
        scan, placement, tape, fixed, weights = ctx.kept
        step = scan.step
        program, reads, fixed_places, gathered = scan.backward
        seeds = of_readout[..., : scan.differentiable].numpy()
        tape[:, :, scan.columns][:, :, : scan.differentiable] = placement.to_own_lanes(seeds)
        registers = program.registers(len(tape))
        registers[:, fixed_places] = fixed
        registers[:, gathered[len(fixed_places) :]] = placement.to_own_lanes(of_last.numpy())
        sums = np.zeros_like(weights)
        _run(program, registers, weights, sums, reads, reads[:0], tape, backwards=True)
        sizes = [len(step.parameter), len(step.member), len(step.state)]
        found = torch.from_numpy(placement.from_lanes(registers[:, gathered]))
        shared, of_member, of_state = found.split(sizes, 1)
        by_fold = torch.from_numpy(placement.by_fold(sums, step.method.folds))
        of_matrices = _shaped(by_fold, step.matrices)
        of_parameters = _shaped(shared.sum(0, keepdim=True), step.parameters)
        return None, None, None, of_member, of_state, None, *of_matrices, *of_parameters


def _shaped(values: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """From (fold, entry)."""
    parts = values.split([tensor.numel() // len(values) for tensor in like], dim=1) if like else ()
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, like, strict=True)]
