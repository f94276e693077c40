"""The sizes of things in the training data, which free every method from units and origin."""

from typing import NamedTuple

import torch
from torch import Tensor

# A filter gives a position that no sensor has shown yet this deviation, over that of one reading.
UNKNOWN = 1e8


class Structure(NamedTuple):
    """What the Kalman filters need besides. Older formats have their own, or none."""

    drives: Tensor  # (m, m) bool: F is not zero there; the diagonal is False
    is_kept: Tensor  # (m,) bool: f leaves the state as it is
    settles: Tensor  # (m,) bool: f pulls the state towards some value
    has_arbitrary_origin: Tensor  # (m,) bool: a map position, or an angle
    reach: Tensor  # (m,) how far a position moves in any long time; NaN if it is not confined
    spacing: Tensor  # (n,) usual steps between a channel's readings
    longest_step: Tensor  # () seconds; infinite unless two steps of f make one of twice the length
    pause: Tensor  # () seconds: f is followed over no longer a step than this
    accuracy: Tensor  # (n,) as the user stated it, or NaN
    tracks: Tensor  # () how many there were
    has_truth: Tensor  # () bool
    shows: Tensor  # (n, m) bool: H is not zero there
    variance: Tensor  # (n,) what a channel usually reports, or NaN
    owner: Tensor  # (observations + inputs,): the number of each one's sensor
    input_noise: Tensor  # (inputs,) a first guess
    input_change: Tensor  # (inputs,) the size of u_t − u_{t−1}
    moves: Tensor  # (inputs, m) bool: ∂f/∂u is not zero there

    @property
    def shows_errors(self) -> bool:
        """Whether a fit can tell the sensors' errors from the motion: by truth, or as white.

        Otherwise a forecast of the readings gains as much if real motion is put down to a bias.
        """
        return bool(self.has_truth or self.accuracy.isnan().all())


class Scales(NamedTuple):
    """But for the centres, these are in the tangent space, where a rotation has three entries.

    The fields' names are keys in saved files.
    """

    dt: Tensor  # (1,) the usual step
    centre: Tensor  # (m,) where the states lie
    spread: Tensor  # (m,) and how widely
    disturbance: Tensor  # (m,) the size of one step's process noise
    resolution: Tensor  # (m,) how well one row shows a state; 0 if h ignores it
    doubt: Tensor  # (m,) the least error of a given start; it shrinks with their number in training
    labelled: Tensor  # (m,) bool
    noise: Tensor  # (n,) the size of the observation noise
    channel_centre: Tensor  # (n,)
    channel_spread: Tensor  # (n,)
    channel_change: Tensor  # (n,) the size of y_t − y_{t−1}
    side_centre: Tensor  # (inputs + context features,)
    side_spread: Tensor
    linear: Tensor  # () bool: H is the same everywhere
    placeable: Tensor  # () bool: a usual row fixes every state that h reads
    structure: Structure = None  # type: ignore[assignment]

    @property
    def error(self) -> Tensor:
        """(m,) the rough size of a filter's error."""
        return torch.where(self.resolution > 0, self.resolution, self.disturbance)

    @property
    def whole_error(self) -> Tensor:
        """(n,) of a channel, with what lasts. Without truth, `noise` cannot show that."""
        return self.noise.fmax(self.structure.accuracy)

    @property
    def unknown_variance(self) -> Tensor:
        """(m,) a larger variance says that no sensor has shown the state yet."""
        return torch.where(self.resolution > 0, (UNKNOWN * self.resolution).square() / 2, torch.inf)
