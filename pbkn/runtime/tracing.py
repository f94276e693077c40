"""A method's step as a graph, which readouts, moments and the smoother then extend."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from pbkn.common.packing import Floats, Layout
from pbkn.compiler import machine
from pbkn.compiler.graph import Untraceable
from pbkn.compiler.lanes import LANES, WIDTH
from pbkn.compiler.program import Program, assemble
from pbkn.compiler.tracer import Tracer
from pbkn.runtime.guard import DISAGREES, guarded
from pbkn.stepping.draws import draw_members
from pbkn.stepping.method import Estimate, Member, Stepping
from pbkn.stepping.scan import Probe, fields


def flat(tensors: Sequence[Tensor]) -> Floats:
    return np.concatenate([np.empty(0), *(tensor.detach().numpy().ravel() for tensor in tensors)])


def example(method: Stepping, seed: int) -> tuple[Member, Tensor, Tensor]:
    """A member of the first fold, a state and a row like the training data's, for one track."""
    system, scales = method.system, method.scales
    rng = np.random.default_rng(seed)

    def shift(spread: Tensor) -> Tensor:
        return (spread * torch.from_numpy(rng.uniform(0.1, 0.6, spread.shape)))[None]

    x = system.space.add(scales.centre, shift(scales.spread))
    side = scales.side_centre + shift(scales.side_spread)
    u, dt = side[:, : len(method.ss.inputs)], scales.dt + shift(scales.dt)
    y = system.channels.add(system.observe(system.move(x, u, dt), u, dt), shift(scales.noise))
    variance = system.channels.spread_out(shift(scales.noise) ** 2)
    parts = [y, dt, torch.zeros_like(dt), side, variance[:, : method.n * method.reads_variance]]
    row = method.extended(torch.cat(parts, dim=-1))
    draw = {site: value[0] for site, value in draw_members(method, 1, seed).items()}
    member = method.member(draw)
    member = member | {name: own[None].clone() for name, own in member.items() if name != "fold"}
    return member, method.begin(x, row), row


class TracedStep:
    """Each list holds nodes of `graph`, in the order of the packed vector of that name.

    It is checked against torch at another point, and raises `Untraceable` with the reason.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, method: Stepping, trainable: bool) -> None:
        self.method = method
        self.tracer = Tracer()
        self._lock = threading.RLock()
        self.graph = self.tracer.graph
        layers = method.layers()
        in_layers = {id(parameter) for layer in layers for parameter in layer.parameters()}
        loose: list[Tensor] = [
            p for p in method.parameters() if trainable and id(p) not in in_layers
        ]
        self.matrices: list[Tensor] = [d.weight for d in layers if not hasattr(d, "site")]
        member, state, row = example(method, seed=0)
        constants = {name: value for name, value in member.items() if name != "fold"}
        self.member_layout = Layout({name: value.shape[1:] for name, value in constants.items()})
        for matrix in self.matrices:
            self.tracer.watch(matrix, shared_matrix=True)
        watched = [self.inputs(parameter) for parameter in loose]
        self.member = [node for value in constants.values() for node in self.inputs(value)]
        self.drawn = member
        self.state, self.row = self.inputs(state), self.inputs(row)
        with self.recording():
            self.next_state, self.estimate = self._advance(member, state, row)
        self.new_state = self.nodes(self.next_state)

        # Most methods read their parameters in `member`, and the step needs none of them.
        used = {arg for node in self.graph.nodes for arg in node.args}
        read = [i for i, nodes in enumerate(watched) if not used.isdisjoint(nodes)]
        self.parameters = [loose[i] for i in read]
        self.parameter = [n for i in read for n in watched[i]]
        if not any(node.op == "dense" for node in self.graph.nodes):
            self.matrices = []
        self.shapes = [matrix.shape[-2:] for matrix in self.matrices]
        if not self.tracer.calls:
            self._check()

    def _advance(self, member: Member, state: Tensor, row: Tensor) -> tuple[Tensor, Estimate]:
        return self.method.advance(member, state, row)

    def inputs(self, tensor: Tensor) -> list[int]:
        """Make the entries of `tensor` inputs of the graph."""
        with self._lock:
            return self.tracer.watch(tensor).tolist()

    def nodes(self, tensor: Tensor) -> list[int]:
        with self._lock:
            return self.tracer.nodes(tensor).ravel().tolist()

    @contextmanager
    def recording(self) -> Iterator[None]:
        """What torch computes in here is added to the graph."""
        with self._lock, torch.no_grad(), guarded(self.tracer):
            yield

    @torch.inference_mode(False)
    def probed(self, readout: Probe) -> tuple[list[int], list[int]]:
        """The nodes of the row, with any columns that `readout` adds; and of its values."""
        further = torch.ones(1, readout.columns, dtype=torch.float64)
        row = self.row + self.inputs(further)
        with self.recording():
            values = readout.function(fields(self.estimate), further)
        return row, self.nodes(values)

    def program(
        self, outputs: Sequence[int], updates: dict[int, int], effects: Sequence[int] = ()
    ) -> Program:
        return assemble(self.graph, outputs, updates, self.shapes, effects)

    def weights(self) -> Floats:
        """The dense layers' entries, (fold, entry)."""
        folds = self.method.folds
        each = [W.detach().numpy().reshape(folds, -1) for W in self.matrices]
        return np.hstack([np.empty((folds, 0)), *each])

    def _check(self) -> None:
        method = self.method
        member, state, row = example(method, seed=1)
        outputs = self.nodes(self.estimate.x) + self.nodes(self.estimate.covariance)
        program = self.program(outputs, {})
        registers = program.registers(1)[0]
        places = program.places(self.parameter + self.member + self.state + self.row)
        given = [*self.parameters, self.member_layout.pack(member, [1]), state, row]
        registers[places // LANES] = flat(given)[:, None]
        weights = self.weights()[0].repeat(WIDTH)
        machine.execute(program.code, 0, registers.ravel(), weights, np.empty(0))
        wanted = method.advance(member, state, row)[1]
        size = wanted.covariance[0].diagonal().nan_to_num(0).abs().sqrt() + method.scales.error
        tolerance = 1e-6 * flat([method.system.space.spread_out(size), size.outer(size)])
        found = registers[program.outputs // LANES, 0]
        if not np.allclose(found, flat(wanted[:2]), rtol=1e-10, atol=tolerance, equal_nan=True):
            raise Untraceable(DISAGREES)
