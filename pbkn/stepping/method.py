"""What a filter provides, so that it can be run, compiled and saved."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pbkn.common.outline import layout_of_moments
from pbkn.common.packing import Layout
from pbkn.data.tracks import Row
from pbkn.statespace.grouping import sensor_names
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales

Draw = dict[str, Tensor]  # by latent site; leading axes broadcast against the batch
Total = Callable[[Tensor], Tensor]  # the sum over an ensemble's members, for each of them to use
Member = dict[str, Tensor]  # all that sets one member of an ensemble apart, for a whole track


class Estimate(NamedTuple):
    """Covariances are of changes in the tangent space. None or NaN: the method has none."""

    x: Tensor
    covariance: Tensor
    nis: Tensor | None = None  # (..., 1)
    y: Tensor | None = None  # the observation that was expected, before the row was seen
    S: Tensor | None = None  # and its covariance
    linearisation: Any = None  # what the method's own `step_back` needs
    fault: Tensor | None = None  # (..., sensor): the probability that it is faulty
    # What the member counts for as a hypothesis, after the row and before it.
    weight: Tensor | float = 1.0
    prior_weight: Tensor | float = 1.0
    log_scale: Tensor | None = None  # (..., 1): of the running noise scale
    log_factors: Tensor | None = None  # the outputs of a gain network
    features: Tensor | None = None  # that a layer is trained on, outside of the step


class Latent(Protocol):
    """A Pyro site. Its posterior may depend on the sites before it."""

    @property
    def site(self) -> str: ...

    def prior(self) -> dist.TorchDistribution: ...

    def posterior(self, draw: Draw) -> dist.TorchDistribution: ...


@dataclass(frozen=True)
class Options:
    """Keyword arguments of `fit` that belong to one method. Subclasses add fields."""


class Stepping(nn.Module):
    """A filter as a pure step: a named tuple of tensors in, and the next one out.

    `step` must not branch on its tensors' values: the compiler records it once, for all rows.
    """

    Options: ClassVar[type[Any]] = Options
    is_bayesian: ClassVar[bool] = False
    reads_context: ClassVar[bool] = True
    reads_noise: ClassVar[tuple[str, ...]] = ()  # the model's covariances that it uses
    is_compilable: ClassVar[bool] = True
    is_all_epistemic: ClassVar[bool] = False  # its covariance is the spread of its members
    names_faults: ClassVar[bool] = False  # its `Estimate` has `fault`
    sensors: tuple[str, ...] = ()
    reads_variance = False  # its rows end with each observation's reported variance
    is_kalman = False  # its `Estimate` is complete: it takes rotations and bounds, and can smooth
    hypothesis_count = 1  # the most members that it needs, if they differ in nothing else
    link_size = 0  # of `link`, if it has one
    folds = 1  # with more, every parameter has a first axis of folds
    longest_step = torch.inf  # longer ones are divided before they reach `step`

    def __init__(self, ss: StateSpace, scales: Scales, guide: str, options: Any) -> None:
        super().__init__()
        self.ss, self.scales, self.guide, self.options = ss, scales, guide, options
        self.system = system_of(ss)
        self.m, self.n = len(ss.states), len(ss.observations)
        self.context_size = len(scales.side_centre) - len(ss.inputs)
        if hasattr(scales.structure, "owner"):  # filters of older formats have none
            self.sensors = sensor_names(ss, scales.structure.owner.tolist())
        self.build()

    def build(self) -> None:
        """Create the parameters and buffers: all that a saved filter holds, beside the scales."""
        raise NotImplementedError

    def start(self, x: Tensor, starts_here: Tensor) -> Any:
        """The state before the first row. `starts_here` (..., 1): x was read off that row."""
        raise NotImplementedError

    def step(self, member: Member, state: Any, row: Row) -> tuple[Any, Estimate]:
        raise NotImplementedError

    def origin(self, initial_state: Tensor, first_row: Tensor) -> Tensor:
        """Where a trajectory starts: `initial_state`, completed from its first row."""
        raise NotImplementedError

    def latents(self) -> Sequence[Latent]:
        raise NotImplementedError

    def member(self, draw: Draw) -> Member:
        """From the latent sites' values. It runs once, so work done here is spared at each row."""
        raise NotImplementedError

    def layers(self) -> Sequence[Any]:
        """The dense layers. One with a `site` has other weights in each member."""
        raise NotImplementedError

    def pooled(self, estimate: Estimate, role: Tensor, total: Total) -> Tensor:
        """The ensemble's packed moments, from each member's estimate and `roles`."""
        raise NotImplementedError

    # The next five are for a method that `is_kalman`.

    def nothing_later(self, estimate: Estimate) -> Tensor:
        """The packed `later` of a track's last row, which is all zeros."""
        raise NotImplementedError

    def step_back(
        self, member: Member, estimate: Estimate, later: Tensor
    ) -> tuple[Estimate, Tensor]:
        """The smoothed estimate of a row, and `later` for the row before it."""
        raise NotImplementedError

    def link(self, estimate: Estimate, role: Tensor, total: Total) -> Tensor:
        """What drawing paths takes of a smoothed estimate: the ensemble's G, C and P̂′."""
        raise NotImplementedError

    def expectation(self, estimate: Estimate, role: Tensor, total: Total) -> tuple[Tensor, Tensor]:
        """The next observation's mean, and its covariance in units of the noise."""
        raise NotImplementedError

    def squared_distances(self, candidates: Tensor, y: Tensor, S: Tensor) -> Tensor:
        """From the `expectation`, over the channels that a candidate has. NaN if it has none."""
        raise NotImplementedError

    # The rest suits most methods as it is.

    def regrouped(
        self, state: Tensor, estimate: Estimate, role: Tensor, total: Total
    ) -> tuple[Tensor, Estimate]:
        """Each member's packed state and estimate, once the members have met after a row."""
        return state, estimate

    def covariance_note(self, loss: str | None) -> str | None:
        """Why some or all of the covariance is NaN."""
        return None

    def finished(self, covariance: Tensor, loss: str | None) -> tuple[Tensor, Tensor | None]:
        """The covariance to report, and where it had to be repaired (None if it never is)."""
        return covariance, None

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's keyword arguments, as JSON holds them."""
        return {}

    def site_shape(self, steps: int) -> tuple[int, ...]:
        """How many values of each site a trajectory of so many steps takes."""
        return ()

    def with_members(self, members: int) -> tuple[Self, int]:
        """The method for an ensemble of this size, and how many draws of it that takes."""
        return self, members if self.is_bayesian else min(members, self.hypothesis_count)

    def extended(self, rows: Tensor) -> Tensor:
        """Packed rows with anything added that the step needs and cannot work out itself."""
        return rows

    def begin(self, origin: Tensor, first_row: Tensor) -> Tensor:
        """The packed state before a first row."""
        state = self.start(origin, Row.unpack(self.ss, first_row).starts_here > 0)
        return self.state_layout.pack(state._asdict(), origin.shape[:-1])

    def advance(self, member: Member, state: Tensor, row: Tensor) -> tuple[Tensor, Estimate]:
        """`step` on a packed state and row. Only a row with a prediction has an innovation."""
        given = Row.unpack(self.ss, row, self.reads_variance)
        unpacked = type(self._example)(**self.state_layout.unpack(state))
        new, estimate = self.step(member, unpacked, given)
        first = given.starts_here > 0
        nis = torch.nan if estimate.nis is None else estimate.nis
        nis = torch.where(first | given.y.isnan().all(-1, keepdim=True), torch.nan, nis).double()
        y = None if estimate.y is None else torch.where(first, torch.nan, estimate.y)
        packed = self.state_layout.pack(new._asdict(), state.shape[:-1])
        return packed, estimate._replace(nis=nis, y=y)

    def together(
        self, member: Member, role: Tensor, state: Tensor, row: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A row for a whole ensemble, on the first axis: its new states, and its moments."""
        state, estimate = self.regrouped(*self.advance(member, state, row), role, _over_members)
        return state, self.pooled(estimate, role, _over_members)[0]

    def back(
        self, member: Member, role: Tensor, state: Tensor, row: Tensor, later: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The same backwards, from the `state` before the row: the next `later`, and moments.

        Any `link` follows the moments.
        """
        _, estimate = self.regrouped(*self.advance(member, state, row), role, _over_members)
        later = self.nothing_later(estimate) if later is None else later
        estimate, earlier = self.step_back(member, estimate, later)
        found = [self.pooled, *[self.link] * bool(self.link_size)]
        return earlier, torch.cat([own(estimate, role, _over_members)[0] for own in found], dim=-1)

    def expected(
        self, member: Member, role: Tensor, state: Tensor, row: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The ensemble's `expectation` of this row."""
        y, S = self.expectation(self.advance(member, state, row)[1], role, _over_members)
        return y[0], S[0]

    def on(self, ss: StateSpace) -> Self:
        """A copy with weights of its own, for a model that is the same in all but its functions."""
        other = type(self)(ss, self.scales, self.guide, self.options, **self.settings)
        other.load_state_dict(self.state_dict())
        return other

    def variant(self) -> Self:
        """A copy that shares the weights, and whose state may be given another layout."""
        other = copy.copy(self)
        for cached in ("_example", "state_layout", "memory_layout"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def moment_layout(self) -> Layout:
        rotations, faults = len(self.system.space.rotations), len(self.sensors) * self.names_faults
        return layout_of_moments(self.m, self.n, rotations, self.is_kalman, faults)

    @cached_property
    def state_layout(self) -> Layout:
        return Layout({name: part.shape for name, part in self._example._asdict().items()})

    @cached_property
    def _example(self) -> Any:
        with torch.no_grad():
            return self.start(self.scales.centre, torch.tensor([False]))


def _over_members(values: Tensor) -> Tensor:
    return values.sum(0, keepdim=True)
