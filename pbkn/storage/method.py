"""A file's listings as a `Method`, for all that works in torch: Datasets, Pyro and the exports."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pbkn.common.packing import Layout
from pbkn.filters.published import extraction
from pbkn.networks.layers import Dense
from pbkn.runtime.scan import CompiledScan
from pbkn.runtime.tracing import TracedStep
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.draws import isolated
from pbkn.stepping.method import Draw, Estimate, Latent, Member, Options, Stepping
from pbkn.stepping.scales import Scales
from pbkn.stepping.scan import Scan, estimates
from pbkn.storage import distributions
from pbkn.storage.checked import CheckedListings
from pbkn.storage.container import require, under
from pbkn.storage.functions import evaluated


class StoredMethod(Stepping):
    def __init__(self, listings: CheckedListings, ss: StateSpace, scales: Scales) -> None:
        super().__init__(ss, scales, str(listings.description["guide"]), Options())
        outline, self._step = listings.outline, listings.description["step"]
        self._latents = distributions.stored_latents(self._step["latents"], listings.arrays, ss)
        sizes = distributions.sizes(self._latents, listings.folds)
        require(sizes == self._step["sites"], "its latent sites do not fit")
        self.listings = listings
        self.folds = listings.folds
        self.longest_step = outline.longest_step
        self.sensors, self.reads_variance = outline.sensors, outline.reads_variance
        self.state_layout = Layout({name: [size] for name, size in self._step["state"].items()})
        vars(self).update(is_bayesian=bool(sizes), names_faults=outline.names_faults)
        self.is_kalman, self.hypothesis_count = outline.is_kalman, listings.hypothesis_count
        self.link_size = self._step.get("link", 0)
        self.dense = nn.ModuleList()
        for W in listings.matrices:
            self.dense.append(layer := Dense(1, 1))
            layer.weight = nn.Parameter(torch.tensor(W), requires_grad=False)

    def build(self) -> None:
        """The file holds all."""

    def latents(self) -> Sequence[Latent]:
        return self._latents

    def layers(self) -> Sequence[Any]:
        return list(self.dense)

    def member(self, draw: Draw) -> Member:
        ranks = {own.site: own.prior().event_dim for own in self._latents}
        sites = [draw[site][..., None].flatten(-1 - ranks[site]) for site in self._step["sites"]]
        (constants,) = evaluated(self.listings.listing("member"), *sites)
        return {"constants": constants} | ({"fold": draw["fold"]} if "fold" in draw else {})

    def origin(self, initial_state: Tensor, first_row: Tensor) -> Tensor:
        return self._call("origin", initial_state, first_row)

    def begin(self, origin: Tensor, first_row: Tensor) -> Tensor:
        return self._call("begin", origin, first_row)

    def _call(self, name: str, *given: Tensor) -> Tensor:
        function = self.listings.kernel.function(name)
        return torch.from_numpy(function(*(each.detach().numpy() for each in given)))

    def own_estimate(self, own: Tensor) -> Estimate:
        """From a member's x and covariance, and any y and S. The rest is NaN."""
        d, n = self.system.space.dimension, self.system.channels.dimension
        shapes = {"x": [self.m], "covariance": [d, d], "y": [self.n], "S": [n, n], "nis": [1]}
        layout = Layout(shapes | {"fault": [len(self.sensors)]})
        rest = own.new_full((*own.shape[:-1], layout.size - own.shape[-1]), math.nan)
        return Estimate(**layout.unpack(torch.cat([own, rest], dim=-1)))

    def scan(self) -> Scan:
        return CompiledScan(_StoredStep(self, trainable=False), estimates(self))

    def finished(self, covariance: Tensor, loss: str | None) -> tuple[Tensor, Tensor | None]:
        if (unit := self.listings.arrays.get("repair_unit")) is not None:
            return extraction.repaired(covariance, torch.tensor(unit).view(self.m))
        return covariance * math.nan if self.listings.outline.finishes else covariance, None


class _StoredStep(TracedStep):
    """The Pyro model reads each member's own estimate."""

    def _advance(self, member: Member, state: Tensor, row: Tensor) -> tuple[Tensor, Estimate]:
        method: Any = self.method
        listing = method.listings.listing("step")
        role = [self.graph.one] * len(listing.inputs["role"])
        given = {"member": self.member, "role": role, "state": self.state, "row": self.row}
        found = listing.added_to(self.graph, given, [W.shape[-2:] for W in self.matrices])
        own = [*found["own"], *found.get("own_expected", [])]
        estimate = method.own_estimate(self.tracer.standing_for(own, 1, len(own)))
        state = found.get("own_state", found["next_state"])
        return self.tracer.standing_for(state, 1, len(self.state)), estimate

    def _check(self) -> None:
        """There is nothing in torch to compare it with."""


def stored_method(
    kind: type[StoredMethod], listings: CheckedListings, ss: StateSpace
) -> StoredMethod:
    arrays, system = under("scales.", listings.arrays), system_of(ss)
    count = listings.outline.required
    system.required_start, system.optional_start = ss.states[:count], ss.states[count:]
    own: Any = {name: torch.from_numpy(value) for name, value in arrays.items()}
    side = len(ss.inputs) + len(listings.outline.context)
    sizes = {"dt": 1, "centre": len(ss.states), "noise": system.channels.dimension}
    sizes |= {"side_centre": side, "side_spread": side}
    of_states = ("spread", "disturbance", "resolution", "labelled")
    sizes |= dict.fromkeys(of_states, system.space.dimension)
    for name, size in sizes.items():
        dtype = np.bool_ if name == "labelled" else np.float64
        fits = arrays[name].shape == (size,) and arrays[name].dtype == dtype
        require(fits, "its scales do not fit")
    with isolated(0):
        method = kind(listings, ss, Scales(**own))
    # The kernel writes the listings' results into rows that are laid out for the model.
    require(method.moment_layout.shapes == listings.moments.shapes, "its results do not fit")
    return method
