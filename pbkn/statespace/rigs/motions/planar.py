"""A vehicle that moves in a plane, along its heading."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.rigs.body import Body, Values, about_vertical, joined, named, upwards
from pbkn.statespace.rigs.gyroscope import REST_RATE
from pbkn.statespace.rigs.motion import Motion, at_rest, otherwise
from pbkn.statespace.units import GRAVITY

# In m/s: a slower body counts as parked. Fixes alone cannot show so low a speed as wheels do.
WHEELS_STILL, FIXES_STILL = 0.02, 0.3
PARKED = 0.01  # what is left of the turn rate's deviation where a gyroscope confirms the rest
TURN_TIME = 5.0  # seconds that a turn is taken to last, if no sensor shows it
EXACT = (1e-3, 1e-3)  # the deviations of a state whose start defines the world


def along_arc(distance: Tensor, heading: Tensor, turn: Tensor) -> Tensor:
    """The chord of an arc that turns by `turn`."""
    half = turn / 2
    is_small = half.abs() < 1e-3
    safe = torch.where(is_small, 1.0, half)
    chord = distance * torch.where(is_small, 1 - half.square() / 6, safe.sin() / safe)
    return chord * torch.cat([(heading + half).cos(), (heading + half).sin()], dim=-1)


def forwards(speed: Tensor, margin: float = 0.0) -> tuple[Tensor, Tensor]:
    """The same motion at a speed above −`margin`: that speed, and the heading's turn.

    Fixes alone cannot tell a body that reverses from one that faces the other way.
    """
    is_reversed = speed < -margin
    return torch.where(is_reversed, -speed, speed), is_reversed.double() * math.pi


class Planar(Motion):
    """`speed_scale` is the true speed's relative excess over the one that wheels measure.

    The measured speed is `speed` + `speed_error`. That sum is linear, and so a filter cannot
    believe that the wheels have shown it their own scale.
    """

    first = ("x", "y", "heading", "speed", "turn_rate")
    angles = ("heading",)
    wander = dict.fromkeys("xy", 0.03) | {"speed": 0.3, "side_speed": 0.3, "turn_rate": 0.2}
    alike = (("x", "y"),)  # the next drive may lead another way

    def __init__(self, shows: Collection[str], has_world: bool) -> None:
        self.shows, self.driving = shows, ("speed", "turn_rate", "side_speed")
        self.is_reversible = has_world and not {"heading", "speed"} & {*shows}
        self.deviations = {} if has_world else {"x": EXACT, "y": EXACT}
        is_relative = not has_world and "heading" not in shows
        self.deviations["heading"] = (EXACT[0] if is_relative else UNKNOWN_ANGLE, 2e-3)
        if "speed" in shows:
            self.deviations |= {"speed_scale": (0.05, 1e-3), "speed_error": (1e-4, 1e-4)}
        if "side" in shows:
            self.deviations["side_speed"] = (1.0, self.wander["side_speed"])

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        x, y, heading, speed, turn_rate = (states[name] for name in self.first)
        zero, measured = torch.zeros_like(x), speed + states.get("speed_error", 0.0)
        side, cos, sin = states.get("side_speed", zero), heading.cos(), heading.sin()
        is_still = measured.abs() + side.abs() < (
            WHEELS_STILL if "speed" in self.shows else FIXES_STILL
        )
        if "turn" in self.shows:  # it may turn on the spot
            is_still = is_still & (turn_rate.abs() < REST_RATE)
        return at_rest(
            states,
            u,
            dt,
            position=torch.cat([x, y, zero], dim=-1),
            velocity=torch.cat([speed * cos - side * sin, speed * sin + side * cos, zero], dim=-1),
            orientation=about_vertical(heading),
            rate=upwards(turn_rate),
            force=torch.cat([zero, speed * turn_rate, zero + GRAVITY], dim=-1),
            own_velocity=torch.cat([measured, side, zero], dim=-1),
            is_still=is_still & ("heading" not in self.shows),
        )

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor]:
        states, turn_rate = body.states, body.rate[..., 2:]
        speed, side, _ = body.own_velocity.split(1, dim=-1)
        heading, scale = states["heading"], states.get("speed_scale", torch.zeros_like(speed))
        if self.is_reversible:
            speed, reversal = forwards(speed, FIXES_STILL)
            heading = heading + reversal
        if "turn" in self.shows:  # the derivative stays, for the row at which a turn begins
            turn_rate = torch.where(body.is_still & (turn_rate == 0), PARKED * turn_rate, turn_rate)
            turn = turn_rate * body.dt
        else:
            turn = torch.where(body.is_still, 0.0, turn_rate * body.dt)
            turn_rate = turn_rate * (-body.dt / TURN_TIME).exp()
        ahead = along_arc(body.dt, heading, turn)
        travel = speed * ahead + side * torch.cat([-ahead[..., 1:], ahead[..., :1]], dim=-1)
        moved = named("xy", joined(states, "xy") + (1 + scale) * travel)
        moved |= {"heading": heading + turn, "turn_rate": turn_rate}
        moved |= {"speed": (1 + scale) * speed, "speed_error": -scale * speed}
        return moved, torch.cat([travel, torch.zeros_like(turn)], dim=-1)

    def start(self, known: Values, u: Tensor) -> Values:
        return {name: otherwise(known[name], 0.0) for name in ("heading", "speed", "turn_rate")}
