"""What every method provides, and the one time loop over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.filters import start
from pbkn.filters.scales import Scales
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import Draw, Dropout, GaussianDense, Penalty
from pbkn.statespace.model import StateSpace


class Estimate(NamedTuple):
    x: Tensor  # (..., m)
    covariance: Tensor  # (..., m, m); NaN where the method has none
    nis: Tensor  # (..., 1); NaN where the method has none
    probe: Tensor  # (..., 1); a value that `Method.settle` wants to see over the training data

    @staticmethod
    def unpack(packed: Tensor) -> "Estimate":
        m = math.isqrt(packed.shape[-1] - 2)
        x, covariance, nis, probe = packed.split([m, m * m, 1, 1], dim=-1)
        return Estimate(x, covariance.unflatten(-1, (m, m)), nis, probe)

    @staticmethod
    def of(x: Tensor, covariance: Tensor, nis: Tensor | None = None) -> "Estimate":
        nothing = torch.full_like(x[..., :1], torch.nan)
        return Estimate(x, covariance, nothing if nis is None else nis, nothing)


class Survey(NamedTuple):
    """From a filter's run over its training data."""

    nis: float  # the mean for one channel, without the wildest rows
    independent: float  # how many independent labels the data is worth
    covariance: Tensor  # on a usual row
    probe: Tensor  # `Estimate.probe` at each row


@dataclass(frozen=True)
class Schedule:
    """A method's defaults for training."""

    steps: int
    rate: float  # the peak learning rate
    losses: tuple[str, ...] = ("nll", "empirical", "l2")  # its own comes first
    batch_rows: int = 2000
    window: int = 100  # rows, at most
    always_restarts: bool = True  # it practises unknown starts even if the data has none
    steps_in_torch: int = 300  # where the step cannot be compiled, and costs ten times as much


@dataclass(frozen=True)
class Options:
    """Keyword arguments of `fit` that belong to one method. Subclasses add fields."""


class Method(nn.Module):
    """A filter as a pure step: a named tuple of tensors in, and the next one out.

    `step` must not branch on its tensors' values: the compiler records it once, for all rows.
    The first field of the named tuple is the state x.
    """

    schedule: ClassVar[Schedule]
    Options: ClassVar[type[Any]] = Options
    is_bayesian: ClassVar[bool] = False
    reads_context: ClassVar[bool] = True
    reads_noise: ClassVar[tuple[str, ...]] = ()  # the model's covariances that it uses
    is_compilable: ClassVar[bool] = True
    factors_channels: ClassVar[bool] = True  # at a cost of their cube, however many they are
    is_exportable: ClassVar[bool] = False  # to ONNX, which leaves out `finished`
    is_own_ensemble: ClassVar[bool] = False  # its covariance is a spread, so all epistemic
    has_own_covariance_network: ClassVar[bool] = False  # which the l2 loss never reaches
    network: GainNetwork  # in Bayesian methods, the one with the latent sites
    extends_rows = False  # see `extended`

    def __init__(self, ss: StateSpace, scales: Scales, guide: str, options: Any) -> None:
        super().__init__()
        self.ss, self.scales, self.guide, self.options = ss, scales, guide, options
        self.m, self.n = len(ss.states), len(ss.observations)
        self.context_size = len(scales.side_centre) - len(ss.inputs)
        self.build()

    def build(self) -> None:
        """Create the parameters and buffers: all that a saved filter holds, beside the scales."""
        raise NotImplementedError

    def start(self, x: Tensor, placed: Tensor) -> Any:
        """The state before the first row. `placed` (..., 1) tells that x was read off that row."""
        raise NotImplementedError

    def step(self, draw: Draw, state: Any, row: Row) -> tuple[Any, Estimate]:
        raise NotImplementedError

    # What follows has a default that suits most methods.

    def initialise_from(self, tuned: Any, seen: Survey) -> None:
        """Take starting values from a fitted `ekf_tuned`, and from its run."""

    def steps_without_network(self) -> int:
        """These come first, and give the network a result to beat."""
        return 0

    def settle(self, survey: Callable[[], Survey]) -> None:
        """Set constants, if need be from a run of the trained filter over its training data."""

    def penalty(self, labels: int) -> Penalty:
        """The regulariser's weights, against a data term that is a mean over `labels` values."""
        return Penalty(0.0, 0.0)

    def regulariser(self, penalty: Penalty) -> Tensor:
        if not self.is_bayesian:
            return torch.zeros((), dtype=torch.float64)
        return self.network.regulariser(penalty)

    def beta(self, progress: float) -> float:
        """The weight of the covariance term in the empirical loss, as training goes from 0 to 1."""
        return 0.01 + 0.49 * progress

    def frozen(self, step: int) -> list[nn.Parameter]:
        """The parameters that this training step leaves alone."""
        return []

    def covariance_note(self, loss: str | None) -> str | None:
        """Why some or all of the covariance is NaN."""
        if self.has_own_covariance_network and loss == "l2":
            return "The l2 loss does not train this method's covariance. Use 'nll' to get one."
        return None

    def finished(self, covariance: Tensor, loss: str | None) -> tuple[Tensor, Tensor | None]:
        """The covariance to report, and where it had to be repaired (None if it never is)."""
        untrained = self.has_own_covariance_network and loss == "l2"
        return torch.full_like(covariance, torch.nan) if untrained else covariance, None

    def check_loss(self, loss: str) -> None:
        """Refuse a loss of `schedule` that this model rules out."""

    def extended(self, rows: Tensor) -> Tensor:
        """Packed rows with anything added that the step needs and cannot work out itself."""
        return rows

    def ensemble(self, members: int) -> tuple["Method", int]:
        """What to run, and on how many independent draws, for an ensemble of `members`."""
        return self, members if self.is_bayesian else 1

    def site_shape(self, steps: int) -> tuple[int, ...]:
        """How many values of each site a trajectory takes: one, or (steps, ...)."""
        return ()

    # The rest packs and unpacks, so that everything outside handles plain vectors.

    def latents(self) -> list[Dropout | GaussianDense]:
        return self.network.latents() if self.is_bayesian else []

    def origin(self, initial_state: Tensor, first_row: Tensor) -> Tensor:
        """Where a trajectory starts: `initial_state`, unless its first row says placed."""
        row = Row.unpack(self.ss, first_row)
        placed = row.starts_here > 0
        if not placed.any():
            return initial_state
        return torch.where(placed, start.place(self.ss, self.scales, row), initial_state)

    def begin(self, origin: Tensor, first_row: Tensor) -> Tensor:
        """The packed state before a first row."""
        return self.pack_state(self.start(origin, Row.unpack(self.ss, first_row).starts_here > 0))

    def advance(self, draw: Draw, state: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """`step` on packed vectors."""
        unpacked = Row.unpack(self.ss, row)
        new, estimate = self.step(draw, self.unpack(state), unpacked)
        no_innovation = unpacked.y.isnan().all(-1, keepdim=True) | (unpacked.starts_here > 0)
        nis = torch.where(no_innovation, torch.nan, estimate.nis)
        return self.pack_state(new), self.pack(estimate._replace(nis=nis))

    @staticmethod
    def pack(parts: tuple[Tensor, ...]) -> Tensor:
        lead = parts[0].ndim - 1
        return torch.cat([part.flatten(lead) for part in parts], dim=-1)

    def pack_state(self, state: Any) -> Tensor:
        return self.pack(state)

    def unpack(self, packed: Tensor) -> Any:
        example = self._example
        parts = packed.split([part.numel() for part in example], dim=-1)
        return example._make(p.unflatten(-1, e.shape) for p, e in zip(parts, example, strict=True))

    @property
    def state_size(self) -> int:
        return sum(part.numel() for part in self._example)

    @cached_property
    def _example(self) -> Any:
        with torch.no_grad():
            return self.start(self.scales.centre, torch.tensor([False]))


# (draw, state (..., trajectory, packed), rows (trajectory, step, packed)) to the last state and
# the packed estimates (..., trajectory, step, packed).
Scan = Callable[[Draw, Tensor, Tensor], tuple[Tensor, Tensor]]


def torch_scan(method: Method) -> Scan:
    """The time loop in eager torch: the reference for the compiled one."""
    inner = len(method.site_shape(1))
    # A site that changes by step has a time axis, before the rest of `site_shape` and its own.
    axes = {s.site: -inner - s.prior().event_dim for s in method.latents() if inner}

    def scan(draw: Draw, state: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        by_step = {site: draw[site].unbind(axis) for site, axis in axes.items()}
        estimates = []
        for step, row in enumerate(rows.unbind(-2)):
            now = draw | {site: values[step] for site, values in by_step.items()}
            state, estimate = method.advance(now, state, row.expand(*state.shape[:-1], -1))
            estimates.append(estimate)
        return state, torch.stack(estimates, dim=-2)

    return scan
