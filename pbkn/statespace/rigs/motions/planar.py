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
TURN_TIME = 5.0  # seconds that a turn is taken to last, if no sensor shows it
# The deviation of a scale that is to carry the search for the heading: see `forwards`.
SEARCHING_SCALE = 0.7
EXACT = (1e-3, 1e-3)  # the deviations of a state whose start defines the world


def along_arc(distance: Tensor, heading: Tensor, turn: Tensor) -> Tensor:
    """The chord of an arc that turns by `turn`."""
    half = turn / 2
    is_small = half.abs() < 1e-3
    safe = torch.where(is_small, 1.0, half)
    chord = distance * torch.where(is_small, 1 - half.square() / 6, safe.sin() / safe)
    return chord * torch.cat([(heading + half).cos(), (heading + half).sin()], dim=-1)


def forwards(factor: Tensor, margin: float = 0.0) -> tuple[Tensor, Tensor]:
    """The same motion with a factor above −`margin`: that factor, and the heading's turn.

    A linearised filter cannot turn a heading round, but it can take a factor through zero. So this
    lets it start facing the wrong way.
    """
    is_reversed = factor < -margin
    return torch.where(is_reversed, -factor, factor), is_reversed.double() * math.pi


class Planar(Motion):
    """`speed_scale` is the true speed's relative excess over the one that wheels measure.

    The measured speed is `speed` + `speed_error`. That sum is linear, and so a filter cannot
    believe that the wheels have shown it their own scale.
    """

    first = ("x", "y", "heading", "speed", "turn_rate")
    angles = ("heading",)
    driving = ("speed", "turn_rate")

    def __init__(self, shows: Collection[str], has_world: bool) -> None:
        self.shows, self.searches = shows, has_world and "heading" not in shows
        self.deviations = {} if has_world else {"x": EXACT, "y": EXACT}
        is_relative = not has_world and "heading" not in shows
        self.deviations["heading"] = (EXACT[0] if is_relative else UNKNOWN_ANGLE, 2e-3)
        if "speed" in shows:
            scale = SEARCHING_SCALE if self.searches else 0.05
            self.deviations |= {"speed_scale": (scale, 1e-3), "speed_error": (1e-4, 1e-4)}

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        x, y, heading, speed, turn_rate = (states[name] for name in self.first)
        zero, measured = torch.zeros_like(x), speed + states.get("speed_error", 0.0)
        is_still = measured.abs() < (WHEELS_STILL if "speed" in self.shows else FIXES_STILL)
        if "turn" in self.shows:  # it may turn on the spot
            is_still = is_still & (turn_rate.abs() < REST_RATE)
        return at_rest(
            states,
            u,
            dt,
            position=torch.cat([x, y, zero], dim=-1),
            velocity=torch.cat([speed * heading.cos(), speed * heading.sin(), zero], dim=-1),
            orientation=about_vertical(heading),
            rate=upwards(turn_rate),
            force=torch.cat([zero, speed * turn_rate, zero + GRAVITY], dim=-1),
            speed=measured,
            is_still=is_still & ("heading" not in self.shows),
        )

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor, Tensor]:
        states, speed, reversal = body.states, body.speed, body.reversal
        factor, turn_rate = (
            1 + states.get("speed_scale", torch.zeros_like(speed)),
            body.rate[..., 2:],
        )
        if self.searches and "speed" in self.shows:
            factor, reversal = forwards(factor)
        elif self.searches:
            speed, reversal = forwards(speed, FIXES_STILL)
        if "turn" in self.shows:  # the derivative stays, for the row at which a turn begins
            turn = (turn_rate - body.is_still * turn_rate.detach()) * body.dt
        else:
            turn = torch.where(body.is_still, 0.0, turn_rate * body.dt)
            turn_rate = turn_rate * (-body.dt / TURN_TIME).exp()
        heading = states["heading"] + reversal
        travel = along_arc(speed * body.dt, heading, turn)
        moved = named("xy", joined(states, "xy") + factor * travel)
        moved |= {"heading": heading + turn, "speed": factor * speed, "turn_rate": turn_rate}
        if "speed" in self.shows:
            moved |= {"speed_scale": factor - 1, "speed_error": (1 - factor) * speed}
        return moved, torch.cat([travel, torch.zeros_like(turn)], dim=-1), reversal

    def start(self, known: Values, u: Tensor) -> Values:
        return {name: otherwise(known[name], 0.0) for name in ("heading", "speed", "turn_rate")}
