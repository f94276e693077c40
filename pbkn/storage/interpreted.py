"""A file's listings run in NumPy: those with calls to the user's model, or too large to compile."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.compiler.evaluation import Call, Evaluation
from pbkn.compiler.function import Function
from pbkn.compiler.graph import Graph
from pbkn.data.tracks import Row
from pbkn.stepping.eager import EagerEnsemble
from pbkn.stepping.method import Estimate, Member
from pbkn.stepping.scan import Scan, estimates, torch_scan
from pbkn.storage.calls import calls_of
from pbkn.storage.container import require
from pbkn.storage.method import StoredMethod

VALUES_AT_ONCE = 30_000_000


class InterpretedMethod(StoredMethod):
    """Its tensors have members on the first axis, as those of `EagerEnsemble` do."""

    @cached_property
    def _evaluations(self) -> dict[tuple[str, ...], Evaluation]:
        return {}

    def _evaluation(self, name: str, *outputs: str) -> Evaluation:
        if (name, *outputs) not in self._evaluations:
            listing, graph, known = self.listings.listing(name), Graph(), calls_of(self.ss)
            given = listing.new_inputs(graph)
            found = listing.added_to(graph, given, [W.shape[1:] for W in self.listings.matrices])
            calls = []
            for key in [key for key in given if key.startswith("called")]:
                number, _, call = key.removeprefix("called").partition(" ")
                function, *sizes = known[call]
                arguments, results = found[f"call{number}"], given.pop(key)
                require(sizes == [len(arguments), len(results)], "a call does not fit the model")
                calls.append(Call(arguments, results, _on_lanes(function)))
            whole = Function(graph, given, {key: found[key] for key in outputs})
            self._evaluations[name, *outputs] = Evaluation(whole, calls=calls)
        return self._evaluations[name, *outputs]

    def _run(self, name: str, outputs: list[str], member: Member, **given: Tensor) -> list[Tensor]:
        """Sums over the members run over the first axis, if there is a `role`."""
        given |= {"member": member["constants"]} if member else {}
        lead = torch.broadcast_shapes(*(each.shape[:-1] for each in given.values()))
        members, evaluation = lead[0] if "role" in given else 1, self._evaluation(name, *outputs)
        tracks = lead.numel() // members
        flat = {
            k: v.detach().expand(*lead, -1).reshape(members, tracks, v.shape[-1]).numpy()
            for k, v in given.items()
        }
        fold = member.get("fold", torch.tensor(0)).expand(lead).reshape(members, -1).numpy()
        parts, at_once = [], max(VALUES_AT_ONCE // (members * evaluation.size), 1)
        for first in range(0, fold.shape[1], at_once):
            own = slice(first, first + at_once)
            matrices = [W[fold[:, own].T] for W in self.listings.matrices]
            parts.append(evaluation({k: v[:, own].T for k, v in flat.items()}, matrices))
        found = (np.concatenate([part[key].T for part in parts], axis=1) for key in outputs)
        return [torch.from_numpy(each).reshape(*lead, -1) for each in found]

    def origin(self, initial_state: Tensor, first_row: Tensor) -> Tensor:
        return self._run("origin", ["origin"], {}, start=initial_state, row=first_row)[0]

    def begin(self, origin: Tensor, first_row: Tensor) -> Tensor:
        return self._run("begin", ["state"], {}, origin=origin, row=first_row)[0]

    def extended(self, rows: Tensor) -> Tensor:
        """With `ekf`'s Q, where that is a function."""
        if not self.listings.outline.extends or not len(rows):
            return rows
        Q = self.system.process_noise(Row.unpack(self.ss, rows).dt)
        return torch.cat([rows, Q.flatten(-2)], dim=-1)

    def advance(self, member: Member, state: Tensor, row: Tensor) -> tuple[Tensor, Estimate]:
        wanted = ["own_state", "own", *["own_expected"] * self.is_kalman]
        state, *own = self._run("step", wanted, member, state=state, row=row)
        return state, self.own_estimate(torch.cat(own, dim=-1))

    def together(
        self, member: Member, role: Tensor, state: Tensor, row: Tensor
    ) -> tuple[Tensor, Tensor]:
        wanted = ["next_state", *self.moment_layout.shapes]
        state, *moments = self._run("step", wanted, member, role=role, state=state, row=row)
        return state, torch.cat(moments, dim=-1)[0]

    def back(
        self, member: Member, role: Tensor, state: Tensor, row: Tensor, later: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        later = state.new_zeros(self._step["later"]) if later is None else later
        wanted = ["earlier", *self.moment_layout.shapes, "link"]
        given = {"state": state, "row": row, "later": later}
        earlier, *moments = self._run("step_back", wanted, member, role=role, **given)
        return earlier, torch.cat(moments, dim=-1)[0]

    def expected(
        self, member: Member, role: Tensor, state: Tensor, row: Tensor
    ) -> tuple[Tensor, Tensor]:
        found = self._run("step", ["expected"], member, role=role, state=state, row=row)[0][0]
        y, S = found[..., : self.n], found[..., self.n :]
        return y, S.unflatten(-1, (self.system.channels.dimension, -1))

    def squared_distances(self, candidates: Tensor, y: Tensor, S: Tensor) -> Tensor:
        expected = torch.cat([y, S.flatten(-2).expand(*y.shape[:-1], -1)], dim=-1)
        (found,) = self._run("measure", ["distance"], {}, expected=expected, candidate=candidates)
        return found[..., 0]

    def scan(self) -> Scan:
        return torch_scan(self, estimates(self))


def interpreted_ensemble(
    method: StoredMethod, members: int, draws: dict[str, Floats]
) -> EagerEnsemble:
    shapes = {own.site: own.prior().event_shape for own in method.latents()}
    drawn = {site: torch.tensor(own).view(members, *shapes[site]) for site, own in draws.items()}
    if "fold" in drawn:
        drawn["fold"] = drawn["fold"].long()
    return EagerEnsemble(method, members, 0, drawn=drawn)


def _on_lanes(function: Any) -> Any:
    @torch.no_grad()
    def call(arguments: Floats) -> Floats:
        by_case = torch.from_numpy(np.moveaxis(arguments, 0, -1).copy())
        return np.moveaxis(function(by_case).numpy(), -1, 0)

    return call
