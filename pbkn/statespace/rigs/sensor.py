"""What a sensor of a rig can say about itself."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import Body, Values
from pbkn.statespace.rigs.mountings.mounting import Mounting
from pbkn.statespace.rigs.mountings.survey import Survey

# A state that `seat` sets is exactly zero until then. This is added, so that it never is again.
JUST_READ = 1e-9


class Place(NamedTuple):
    """A sensor's place in its rig."""

    motion: str
    first_states: Sequence[str]
    world: str | None  # the `frame` of the sensor that defines the world, if there is one
    defines_world: bool  # whether this is that sensor
    is_first: bool  # of its kind
    shown: Sequence[str] = ()  # what each sensor `shows`, as they were declared
    is_alone: bool = False  # the rig has no other sensor


class Sensor:
    """The base of every sensor. A sensor of your own needs only `channels` and `read`.

    Its methods are torch functions on the last axis, as f and h are. They get the `Body`, and
    `own`, a dict of this sensor's states and parameters. `y` is the row's reading, NaN if absent.

    Parameters
    ----------
    source
        The stream of a log that the sensor is read from.
    fields
        For some channels, another field of that stream, or ``stream:field``.
    accuracy
        The RMS error: one number for the `main` channels, or a dict by channel.
    lever_arm
        Where the sensor is: metres forward, left and up from the body's origin.
    mounting
        How it is turned against the body: roll, pitch and yaw in radians, as in a URDF.

    Attributes
    ----------
    channels
        What it reads, each with its usual RMS error, or None.
    states
        What it adds to the state, each with its deviation at the start and its wander in a
        second. They start at zero.
    parameters
        Its constants that `fit` learns, as for `StateSpace`.
    log_fields
        The field of a log for each channel that is not named after its field.
    angles, rotations, virtual
        The channels and states that wrap; the sets of four channels that are a quaternion; and the
        channels that are in no data, which `condition` fills.
    discounted
        The channels that it leaves out, or whose noise it overstates on purpose. Their innovations
        are not used to learn or to judge the noise.
    shows
        Which of "heading", "speed", "side", "turn" and "forward" it tells the rig.
    frame
        If it gives positions: "earth", "anchors" or "own".
    arm, mount
        The lever arm as a tensor, zero if none is given; and the `Mounting`.

    Examples
    --------
    >>> import pbkn
    >>> class Altimeter(pbkn.sensors.Sensor):
    ...     channels = {"height": 0.05}
    ...     states = {"ground": (10.0, 0.01)}
    ...     def read(self, body, own):
    ...         return body.position_of(self.arm)[..., 2:] - own["ground"]
    >>> pbkn.rig("inertial", {"imu": pbkn.sensors.imu(), "radar": Altimeter()}).observations
    ('radar_height',)
    """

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

    def __init__(self, **given: Any) -> None:
        for key in given:
            settings.check_known(f"setting of {self.kind}", key, self.options)

        def checked(key: str, check: Any) -> Any:
            return None if given.get(key) is None else check(given[key])

        self.source = checked("source", lambda v: settings.text("source", v, "a stream's name"))
        self.fields = checked("fields", settings.fields) or {}
        self.accuracy = checked("accuracy", settings.accuracy)
        self.lever_arm = checked("lever_arm", settings.lever_arm)
        self.mounting = checked("mounting", settings.mounting)
        with torch.inference_mode(False):
            self.arm = torch.tensor(np.zeros(3) if self.lever_arm is None else self.lever_arm)
        self.mount = Mounting(Rotation.identity())
        if self.mounting is not None:
            self.mount = Mounting(Rotation.from_euler("xyz", self.mounting), "as given")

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

    def check(self, names: Sequence[str], y: Floats, time: Floats) -> None:
        """Warn of readings (trajectory, step, channel) that seem to be in another unit."""

    def tell(self, survey: Survey, y: Floats) -> None:
        """Add what the training readings (row, channel) show of the motion to the survey."""

    def adapt(self, survey: Survey, y: Floats) -> None:
        """Set `mount`, or any priors, from the training readings and from what all have told."""
