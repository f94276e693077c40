"""The state-space model in a saved filter: rebuilt if pbkn made it, else recognised."""

import json
from typing import Any

import numpy as np
import torch

from pbkn import models
from pbkn.common.errors import PbknError
from pbkn.filters.base import Method
from pbkn.statespace.model import StateSpace, check_is_model, system_of
from pbkn.storage.container import Arrays, under

_NAMES = ("states", "observations", "inputs", "angles")
BUILDERS = {
    "linear": StateSpace.linear,
    **{name: getattr(models, name) for name in models.__all__},
}
NOISE = ("Q", "R", "initial_covariance")


@torch.no_grad()
def _behaviour(ss: StateSpace, points: Arrays, reads: tuple[str, ...]) -> Arrays:
    """What the model does at some points, and those of its covariances that the method reads."""
    x, u, dt = (torch.from_numpy(points[name]) for name in ("x", "u", "dt"))
    found = {
        "f": (system_of(ss).move(x, u, dt) - x).numpy(),
        "h": system_of(ss).observe(x, u, dt).numpy(),
    }
    if ss.noise_factors is not None:
        factors = ss.noise_factors(x, system_of(ss).observe(x.roll(1, 0), u, dt), u)
        found["noise_factors"] = torch.cat(factors, dim=-1).numpy()
    for name, prior in system_of(ss).priors.items():  # the guide is in units of the prior
        found[f"prior of {name}"] = prior.transform(
            torch.tensor([-1.0, 1.0]).view(2, *[1] * len(prior.shape))
        ).numpy()
    for name in reads:
        if (value := getattr(ss, name)) is not None:
            found[name] = system_of(ss).process_noise(dt).numpy() if name == "Q" else value
    return found


def _geometry(ss: StateSpace) -> dict[str, Any]:
    """As JSON holds it."""
    bounds = {
        name: [b if np.isfinite(b) else None for b in pair] for name, pair in ss.bounds.items()
    }
    return {
        "rotations": [list(parts) for parts in ss.rotations],
        "bounds": bounds,
        "deviations": sorted(ss.deviations),
        "parameters": list(ss.parameters),
    }


def describe(method: Method) -> tuple[dict[str, Any], Arrays]:
    ss, scales, rng = method.ss, method.scales, np.random.default_rng(0)
    inputs = len(ss.inputs)

    def near(centre: torch.Tensor, spread: torch.Tensor) -> np.ndarray:
        return centre.numpy() + spread.numpy() * rng.uniform(-1, 1, (16, len(centre)))

    points = {
        "x": system_of(ss)
        .space.add(scales.centre, torch.from_numpy(near(0 * scales.spread, scales.spread)))
        .numpy(),
        "u": near(scales.side_centre[:inputs], scales.side_spread[:inputs]),
        "dt": near(scales.dt, scales.dt / 2),
    }
    arrays = {
        **{f"point.{name}": value for name, value in points.items()},
        **{f"probe.{name}": v for name, v in _behaviour(ss, points, method.reads_noise).items()},
        **{name: v for name in NOISE if isinstance(v := getattr(ss, name), np.ndarray)},
    }
    needs_code = callable(ss.Q) and "Q" in method.reads_noise
    names = {key: getattr(ss, key) for key in _NAMES}
    recipe = None if needs_code else recipe_of(ss)
    return {**names, **_geometry(ss), "dt": ss.dt, "recipe": recipe}, arrays


def recipe_of(ss: StateSpace) -> dict[str, Any] | None:
    """As JSON holds it."""
    if (own := system_of(ss).recipe) is None:
        return None
    return json.loads(json.dumps({"name": own.build.__name__, "arguments": own.arguments}))


def needs_code(description: dict[str, Any], source: str) -> PbknError:
    return PbknError(
        f"{source} was fitted with your own model (states {', '.join(description['states'])}), "
        "and a file holds no code. Pass it as ss: pbkn.load(path, ss=model), or "
        "--model FILE.py:ss on the command line."
    )


def check_same(
    ss: StateSpace,
    description: dict[str, Any],
    arrays: Arrays,
    reads: tuple[str, ...],
    source: str,
) -> None:
    """`arrays` holds the points, and what the model did there."""

    def refusal(difference: str) -> PbknError:
        return PbknError(
            f"ss is not the model that {source} was fitted with: {difference}. "
            "Pass that model, or fit again."
        )

    check_is_model(ss)
    for key in (*_NAMES, "dt"):
        ours, theirs = getattr(ss, key), description[key]
        order = sorted if key == "angles" else list
        if (ours != theirs) if key == "dt" else (order(ours) != order(theirs)):
            raise refusal(f"its {key} are {ours}, and the file's are {theirs}")
    for key, ours in _geometry(ss).items():
        if (theirs := description.get(key, type(ours)())) != ours:
            raise refusal(f"its {key} are {ours}, and the file's are {theirs}")
    points, wanted = under("point.", arrays), under("probe.", arrays)
    found = _behaviour(ss, points, reads)
    for name in {**wanted, **found}:
        if name not in found or name not in wanted:
            raise refusal(f"only one of them has {name}")
        values = np.nan_to_num(wanted[name], posinf=0, neginf=0)
        # Against how much f and h vary, not how large they are: the origin may be far away.
        slack = 1e-6 * np.ptp(values, axis=0) if name in ("f", "h") else 1e-6 * np.abs(values)
        slack = slack + 1e-12 * np.abs(points["x"] if name == "f" else values).max(axis=0)
        close = np.isclose(found[name], wanted[name], rtol=0, atol=slack, equal_nan=True)
        if not close.all():
            raise refusal(f"its {name} gives other values")
