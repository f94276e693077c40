"""The compiled `Sweep`. All lanes take the same rows, so a row skips the work that it lacks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbkn.common.packing import Integers, Layout
from pbkn.compiler.lanes import LANES
from pbkn.compiler.listing import Listing
from pbkn.compiler.program import Assembler
from pbkn.runtime import loops, threads
from pbkn.runtime.kernel import Routine
from pbkn.runtime.placement import Placement
from pbkn.runtime.tracing import TracedStep
from pbkn.stepping.method import Member
from pbkn.stepping.runs import Prepared
from pbkn.stepping.scan import Probe


class CompiledSweep:
    def __init__(self, step: TracedStep, readout: Probe) -> None:
        self.step = step
        row, values = step.probed(readout)
        inputs = {"member": step.member, "state": step.state, "row": row}
        outputs = {"values": values, "next_state": step.new_state}
        assembler = Assembler(Listing.of(step.graph, inputs, outputs), step.shapes)
        layout = Layout({"before": [step.method.n + 1], "starts_here": [1]})
        self.routine = Routine(assembler, layout, ["values"], ["next_state"])
        self._planned: tuple[Any, ...] = (None,)

    def __call__(self, member: Member, lanes: int, given: Prepared, places: Integers) -> Tensor:
        routine, step = self.routine, self.step
        if self._planned[0] is not given.rows:
            self._planned = given.rows, *routine.stacked_plans(given.rows)
        _, plans, which = self._planned
        placement = Placement(member.get("fold", torch.tensor(0)).expand(lanes).numpy())
        registers = routine.program.registers(placement.blocks, routine.spare)
        constants = step.member_layout.pack(member, [lanes]).detach().numpy()
        registers[:, routine.places("member") // LANES] = placement.to_lanes(constants)
        shape = lanes, *given.states.shape[-2:]
        states = np.ascontiguousarray(placement.to_lanes(np.broadcast_to(given.states, shape)))
        weights = placement.weights(step.weights())
        out = np.empty((placement.blocks, int(places.max(initial=-1)) + 1, LANES))

        def block(i: int) -> None:
            machine = plans, which, registers[i].reshape(1, -1), weights[i : i + 1]
            loops.sweep(*machine, states[i], given.offsets, given.rows, places, out[i])

        threads.for_each(block, placement.blocks)
        whole = torch.from_numpy(out).transpose(0, 1).flatten(1)
        places = placement.block * LANES + placement.lane
        return whole.T[:lanes] if (places == np.arange(lanes)).all() else whole[:, places].T
