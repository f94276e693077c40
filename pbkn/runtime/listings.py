"""A method's functions as listings, each traced when it is first asked for."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from pbkn.common.outline import layout_of_row, roles
from pbkn.common.packing import Floats
from pbkn.compiler.function import Named
from pbkn.compiler.graph import Untraceable
from pbkn.compiler.listing import Listing
from pbkn.compiler.tracer import Tracer
from pbkn.runtime.guard import DISAGREES, guarded
from pbkn.runtime.kernel import KernelFunction
from pbkn.runtime.tracing import TracedStep, example, flat
from pbkn.stepping.draws import draw_members, isolated
from pbkn.stepping.method import Estimate, Stepping

Tensors = Mapping[str, Tensor]


@torch.no_grad()
def traced(function: Callable[..., Tensors], given: Tensors, keeps_detach: bool = False) -> Listing:
    """`function` takes the `given` tensors in their order."""
    tracer, given = Tracer(), {name: value.clone() for name, value in given.items()}
    inputs = {name: tracer.watch(value).tolist() for name, value in given.items()}
    with guarded(tracer):
        found = function(*given.values())
    outputs = {name: tracer.nodes(value).ravel().tolist() for name, value in found.items()}
    return listed(tracer, inputs, outputs, keeps_detach)


def listed(tracer: Tracer, inputs: Named, outputs: Named, keeps_detach: bool = False) -> Listing:
    """With the arguments and results of each call, numbered, and with its name."""
    inputs, outputs = dict(inputs), dict(outputs)
    for number, (name, arguments, results) in enumerate(tracer.calls):
        inputs[f"called{number} {name}"] = results
        outputs[f"call{number}"] = arguments
    return Listing.of(tracer.graph, inputs, outputs, keeps_detach)


def flat_draws(method: Stepping, members: int, seed: int, fold: int | None) -> dict[str, Floats]:
    fold = fold if method.is_bayesian else fold or 0
    draw = draw_members(method, members, seed, fold=None if fold is None else torch.tensor(fold))
    return {site: value.double().reshape(members, -1).numpy() for site, value in draw.items()}


class TracedListings:
    """It raises `Untraceable` at once if the step cannot be traced."""

    def __init__(self, method: Stepping) -> None:
        self.method, self.moments = method, method.moment_layout
        self.starts_in_torch = getattr(method, "starts_in_torch", False)
        self._step = step = TracedStep(method, trainable=False)
        self.matrices = [W.detach().numpy().reshape(-1, *W.shape[-2:]) for W in step.matrices]
        sizes = method.n, len(method.ss.inputs), method.context_size
        self.row = layout_of_row(*sizes, method.reads_variance)
        self._role = torch.from_numpy(roles(1))
        self._inputs = {"member": step.member, "role": step.inputs(self._role)}
        self._inputs |= {"state": step.state, "row": step.row}
        with step.recording():
            met = method.regrouped(step.next_state, step.estimate, self._role, step.tracer.total)
        self._next_state, self._estimate = step.nodes(met[0]), met[1]
        self._found: dict[str, Listing | Untraceable] = {}
        self.listing("member")

    def draws(self, members: int, seed: int, fold: int | None) -> dict[str, Floats]:
        return flat_draws(self.method, members, seed, fold)

    def listing(self, name: str) -> Listing:
        with isolated(0), torch.no_grad():  # which also keeps threads apart
            if name not in self._found:
                try:
                    self._found[name] = getattr(self, f"_trace_{name}")()
                except Untraceable as error:
                    self._found[name] = error
        if isinstance(found := self._found[name], Untraceable):
            raise found
        return found

    def _trace_member(self) -> Listing:
        draw = draw_members(self.method, 1, 0, fold=torch.tensor(0))

        def member(*values: Tensor) -> Tensors:
            found = self.method.member(dict(zip(draw, values, strict=True)))
            return {"member": self._step.member_layout.pack(found, [1])}

        return traced(member, draw)

    def _first(self, seed: int) -> tuple[Tensor, Tensor]:
        """A start that is unknown, and its row."""
        row = example(self.method, seed)[2]
        row[:, self.row.slices["starts_here"]] = 1.0
        return torch.full((1, self.method.m), torch.nan, dtype=torch.float64), row

    def _trace_origin(self) -> Listing:
        method = self.method
        start, row = self._first(0)
        listing = traced(lambda *own: {"origin": method.origin(*own)}, {"start": start, "row": row})
        if "call0" in listing.outputs:
            return listing
        start, row = self._first(1)
        found = KernelFunction(listing)(start.numpy(), row.numpy())
        wanted = method.origin(start, row)
        # The search for a start may end a rounding error apart, which is far below its own error.
        slack = 1e-3 * flat([method.system.space.spread_out(method.scales.error)])
        if not np.allclose(found, wanted.numpy(), rtol=1e-9, atol=slack, equal_nan=True):
            raise Untraceable(DISAGREES)
        return listing

    def _trace_begin(self) -> Listing:
        given = {"origin": self.method.scales.centre[None], "row": self._first(0)[1]}
        return traced(lambda *own: {"state": self.method.begin(*own)}, given)

    def _with_moments(self, estimate: Estimate) -> dict[str, list[int]]:
        step = self._step
        with step.recording():
            packed = self.method.pooled(estimate, self._role, step.tracer.total)
        nodes = step.nodes(packed)
        return {name: nodes[own] for name, own in self.moments.slices.items()}

    def _trace_step(self) -> Listing:
        step, estimate = self._step, self._step.estimate
        outputs = {"next_state": self._next_state, **self._with_moments(self._estimate)}
        outputs["own_state"] = step.new_state
        outputs["own"] = step.nodes(estimate.x) + step.nodes(estimate.covariance)
        if self.method.is_kalman:
            assert estimate.y is not None and estimate.S is not None
            with step.recording():
                y, S = self.method.expectation(estimate, self._role, step.tracer.total)
            outputs["expected"] = step.nodes(y) + step.nodes(S)
            outputs["own_expected"] = step.nodes(estimate.y) + step.nodes(estimate.S)
        return listed(step.tracer, self._inputs, outputs)

    def _trace_step_back(self) -> Listing:
        method, step = self.method, self._step
        later = step.inputs(nothing := method.nothing_later(step.estimate).clone())
        with step.recording():
            estimate, earlier = method.step_back(step.drawn, self._estimate, nothing)
        outputs = {**self._with_moments(estimate), "earlier": step.nodes(earlier)}
        if method.link_size:
            with step.recording():
                link = method.link(estimate, self._role, step.tracer.total)
            outputs["link"] = step.nodes(link)
        return listed(step.tracer, self._inputs | {"later": later}, outputs)

    def _trace_measure(self) -> Listing:
        n, d = self.method.n, self.method.system.channels.dimension

        def measure(expected: Tensor, candidate: Tensor) -> Tensors:
            y, S = expected[:, :n], expected[:, n:].unflatten(1, (d, d))
            return {"distance": self.method.squared_distances(candidate, y, S)}

        sizes = {"expected": n + d * d, "candidate": n}
        return traced(measure, {name: torch.ones(1, size).double() for name, size in sizes.items()})
