"""Simulated hand-held motion, and the spells that throw an orientation filter off."""

from typing import NamedTuple

import numpy as np
import vqf
import xarray as xr
from scipy.spatial.transform import Rotation

import pbkn

DT, GRAVITY, FIELD = 0.02, np.array([0, 0, 9.81]), np.array([0, 20.0, -44.0])
SPELL = 30.0  # the second at which a spell begins
STRIDES = {"walking indoors": (1.8, 3.0), "running indoors": (2.8, 12.0)}  # in Hz, and in m/s²


class Take(NamedTuple):
    rates: np.ndarray
    observed: np.ndarray
    truth: Rotation


def _waves(rng: np.random.Generator, time: np.ndarray, size: float, low: float) -> np.ndarray:
    """Three axes of sines from `low` to 5 `low` rad/s."""
    speeds, phases = rng.uniform(low, 5 * low, (4, 3)), rng.uniform(0, 2 * np.pi, (4, 3))
    return size * np.sin(time[:, None, None] * speeds + phases).sum(1) / np.sqrt(2)


def take(case: str, seed: int, seconds: float = 100.0) -> Take:
    rng, time = np.random.default_rng(seed), DT * np.arange(round(seconds / DT))
    rates, acceleration = _waves(rng, time, 0.5, 0.5), _waves(rng, time, 0.7, 1.5)
    first, own = Rotation.random(None, seed), np.zeros_like(rates)

    def during(length: float) -> np.ndarray:
        return (time >= SPELL) & (time < SPELL + length)

    if case.startswith("level turn") or case == "slow turn":
        first, rates, acceleration = Rotation.from_rotvec([0, 0, seed]), 0 * rates, 0 * rates
        rates[:, 2] = np.radians(1.0)
    if case.startswith("level turn"):
        rates[:, 2] = during(30) * 3 / float(case.split()[-2])
        own[during(30), 1] = 3.0
    if case == "gyroscope clips":
        rates[during(0.5)] += 12 * Rotation.random(None, seed + 1).apply([1, 0, 0]).round()
    if case in STRIDES:  # a phone in the hand: it bounces and swings at each step, in a bent field
        pace, size = STRIDES[case]
        phases = rng.uniform(0, 2 * np.pi, 6)
        beats = np.sin(2 * np.pi * pace * time[:, None] * [1, 0.5, 1, 0.5, 0.5, 0.5] + phases)
        acceleration += size * beats[:, :3] * [0.6, 0.4, 1]
        rates += 0.4 * size * beats[:, 3:]
    if case.endswith("late"):
        first = Rotation.from_euler("xz", [180, 90 * seed], degrees=True)
    truth = [first]
    for step in Rotation.from_rotvec(DT * rates[1:]):
        truth.append(truth[-1] * step)
    into_body = Rotation.concatenate(truth).inv()
    force = into_body.apply(acceleration + GRAVITY) + own + rng.normal(0, 0.03, rates.shape)
    field = into_body.apply(FIELD) + rng.normal(0, 0.3, rates.shape)
    if case in STRIDES:
        field += into_body.apply(_waves(rng, time, 4.0, 0.15))
    rates = rates + rng.normal(0, 0.003, 3) + rng.normal(0, 0.002, rates.shape)
    if case == "accelerometer late":
        force[0] = np.nan
    if case == "magnetometer late":
        field[0] = np.nan
    if case == "magnetometer zeros":
        field[during(5) | (time < 0.5)] = 0.0
    if case == "gyroscope stalls":
        rates[during(1)] = 0.0
    if case == "gyroscope jolts":
        rates[during(0.2)] += 0.9 * Rotation.random(None, seed + 1).apply([1, 0, 0])
    if case == "starts beside metal":
        field[time < SPELL] += into_body[time < SPELL].apply([15.0, 0, -10])
    if case == "gyroscope clips":
        rates = rates.clip(-8.7, 8.7)  # 500°/s
    if case == "magnet":
        field[during(20)] += into_body[during(20)].apply([15.0, 0, -10])
    return Take(rates, np.hstack([force, field]), into_body.inv())


def dataset(ss: pbkn.StateSpace, takes: list[Take]) -> xr.Dataset:
    return pbkn.dataset(
        ss,
        observed=[each.observed for each in takes],
        controls=[each.rates for each in takes],
        truth=[each.truth.as_quat(scalar_first=True) for each in takes],
        time=DT * np.arange(len(takes[0].rates)),
    )


def by_vqf(each: Take) -> np.ndarray:
    """It cannot skip a reading, so a missing one is the next."""
    y = np.where(np.isnan(each.observed), np.roll(each.observed, -1, axis=0), each.observed)
    parts = map(np.ascontiguousarray, (each.rates, y[:, :3], y[:, 3:]))
    return vqf.VQF(DT).updateBatch(*parts)["quat9D"]


# The seconds over which each case is scored.
CASES = {
    "clean": (10, 100),
    "accelerometer late": (5, 30),
    "magnetometer late": (5, 30),
    "magnetometer zeros": (5, 75),
    "level turn at 10 m/s": (30, 60),
    "level turn at 25 m/s": (30, 60),
    "slow turn": (10, 100),
    "gyroscope stalls": (36, 70),
    "gyroscope jolts": (36, 70),
    "gyroscope clips": (36, 70),
    "magnet": (30, 70),
    "starts beside metal": (30, 100),
    "walking indoors": (10, 100),
    "running indoors": (10, 100),
}
