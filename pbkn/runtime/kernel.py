"""A fitted method's programs: to filter, to smooth, and to measure candidates' distances."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from pbkn.compiler.machine import Code
from pbkn.compiler.program import Program
from pbkn.filters.base import KalmanMethod, Method
from pbkn.filters.scan import fields
from pbkn.inference.ensemble.distances import expectation, squared_distances
from pbkn.inference.ensemble.moments import moments
from pbkn.runtime.loops import plan_of
from pbkn.runtime.tracing import TracedStep

_NONE = np.empty(0, np.int32)


class Routine(NamedTuple):
    program: Program
    plan: Code


class Smoothing(NamedTuple):
    forward: Routine  # tapes all that the way back needs of a step
    backward: Routine
    taped: int
    later: list[int]  # input nodes


class Gating(NamedTuple):
    expect: Routine  # the next observation's mean and covariance
    measure: Routine
    expected: int  # how many values lie between them


class Kernel:
    """Compiled once, for any members. `role` and `moments` are nodes of the step's graph."""

    @torch.inference_mode(False)
    def __init__(self, method: Method) -> None:
        self.method, self.step = method, TracedStep(method, trainable=False)
        step, self._role = self.step, torch.ones(1, 4, dtype=torch.float64)
        self.role = step.inputs(self._role)
        with step.recording():
            packed = moments(method, fields(step.estimate), self._role, step.tracer.total)
        self.moments = step.nodes(packed)
        program = step.program(self.moments, step.moving_on)
        self.filtering = Routine(
            program, plan_of(program, step.row, program.outputs, step.state, _NONE, method.m)
        )

    @cached_property
    @torch.inference_mode(False)
    def smoothing(self) -> Smoothing:
        step, graph = self.step, self.step.graph
        assert isinstance(self.method, KalmanMethod)
        later = step.inputs(nothing := self.method.nothing_later(step.estimate))
        with step.recording():
            estimate, earlier = self.method.step_back(step.drawn, step.estimate, nothing)
            packed = moments(self.method, fields(estimate), self._role, step.tracer.total)
        outputs = step.nodes(packed)
        updates = step.nodes(earlier)
        taped = self._read_from_step(outputs + updates, graph.depending_on(later))
        there = step.program(taped, step.moving_on)
        back = step.program(outputs, dict(zip(later, updates, strict=True)), given=set(taped))
        return Smoothing(
            Routine(there, plan_of(there, step.row, _NONE, step.state, there.outputs)),
            Routine(back, plan_of(back, [], back.outputs, [], back.places(taped))),
            len(taped),
            later,
        )

    def _read_from_step(self, results: Sequence[int], backward: set[int]) -> list[int]:
        """The values of the forward step that the `backward` nodes, or the results, take."""
        graph = self.step.graph
        read = {
            arg
            for node in graph.needed_for(results)
            if node in backward
            for arg in graph.nodes[node].args
        }
        return sorted(
            (read | set(results)) & graph.depending_on(self.step.state + self.step.row) - backward
        )

    @cached_property
    @torch.inference_mode(False)
    def gating(self) -> Gating:
        method, step = self.method, self.step
        with step.recording():
            y, S = expectation(method, step.estimate, self._role, step.tracer.total)
        expect = step.program(expected := step.nodes(y) + step.nodes(S), {})
        candidate, y, S = (torch.ones(each.shape).double() for each in (y, y, S))
        own, given = step.inputs(candidate), step.inputs(y) + step.inputs(S)
        with step.recording():
            distance = squared_distances(method, candidate, y, S)
        measure = step.program(step.nodes(distance), {})
        return Gating(
            Routine(expect, plan_of(expect, step.row, expect.outputs, step.state, _NONE)),
            Routine(measure, plan_of(measure, given, _NONE, own, measure.outputs)),
            len(expected),
        )
