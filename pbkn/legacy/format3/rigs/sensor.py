"""What a sensor of a rig can say about itself."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from pbkn.legacy.format3.rigs.body import Body, Values

# A state that `seat` sets is exactly zero until then. This is added, so that it never is again.
JUST_READ = 1e-9


class Place(NamedTuple):
    """A sensor's place in its rig."""

    motion: str
    first_states: Sequence[str]
    world: str | None  # the `frame` of the sensor that defines the world, if there is one
    defines_world: bool  # whether this is that sensor
    is_first: bool  # of its kind
    shown: Collection[str] = ()  # what the sensors `shows`, as they were declared


class Sensor:
    channels: Mapping[str, float | None] = {}
    main: Sequence[str] | None = None  # None is all of them
    states: Mapping[str, tuple[float, float]] = {}
    parameters: Mapping[str, Any] = {}
    log_fields: Mapping[str, str] = {}
    angles: Sequence[str] = ()
    rotations: Sequence[Sequence[str]] = ()
    virtual: Sequence[str] = ()
    discounted: Sequence[str] = ()
    shows: Collection[str] = ()
    frame: str | None = None
    drives = False  # whether its channels are the model's inputs
    options: Sequence[str] = ("source", "fields", "accuracy", "lever_arm", "mounting")

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    def prepare(self, place: Place) -> None:
        """Set those of the attributes that depend on the rig. It is called on a copy."""

    def read(self, body: Body, own: Values) -> Tensor:
        """The expected reading, with the channels on the last axis."""
        raise NotImplementedError(f"{type(self).__name__} needs a method read(self, body, own)")

    def move(self, before: Body, after: Body, own: Values) -> Values:
        """The sensor's states after a step. Those that are left out stay as they are."""
        return {}

    def start(self, y: Tensor) -> Values:
        """What a track's first row says of the sensor's states and of the rig's first states."""
        return {}

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        """States to set outright before any row, such as at its first reading. NaN sets none."""
        return {}

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        """The reading as the filter is to see it. NaN leaves a channel out."""
        return y

    def noise_factors(self, body: Body, own: Values, y: Tensor) -> Values:
        """Factors on this row's noise, for any of its channels and states, or the first states."""
        return {}
