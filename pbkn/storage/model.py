"""The state-space model in a saved filter: described, recognised and rebuilt."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from pbkn import models
from pbkn.common.errors import PbknError
from pbkn.compiler.graph import Untraceable
from pbkn.statespace.model import StateSpace, check_is_model, system_of
from pbkn.stepping.method import Stepping
from pbkn.storage import functions
from pbkn.storage.container import Arrays, prefixed, under
from pbkn.storage.functions import NOISE

_NAMES = ("states", "observations", "inputs", "angles")
BUILDERS = {
    "linear": StateSpace.linear,
    **{name: getattr(models, name) for name in models.__all__},
}


@torch.no_grad()
def _behaviour(ss: StateSpace, points: Arrays, reads: tuple[str, ...]) -> Arrays:
    """What the model does at some points, and those of its covariances that the method reads."""
    x, u, dt = (torch.from_numpy(points[name]) for name in ("x", "u", "dt"))
    system = system_of(ss)
    found = {"f": (system.move(x, u, dt) - x).numpy(), "h": system.observe(x, u, dt).numpy()}
    if ss.noise_factors is not None:
        factors = ss.noise_factors(x, system.observe(x.roll(1, 0), u, dt), u)
        found["noise_factors"] = torch.cat(factors, dim=-1).numpy()
    for name, prior in system.priors.items():  # the guide is in units of the prior
        ends = torch.tensor([-1.0, 1.0]).view(2, *[1] * len(prior.shape))
        found[f"prior of {name}"] = prior.transform(ends).numpy()
    for name in reads:
        if (value := getattr(ss, name)) is not None:
            found[name] = system.process_noise(dt).numpy() if name == "Q" else value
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


def described(method: Stepping, arrays: Arrays) -> dict[str, Any]:
    """What goes with the description is added to `arrays`."""
    ss, scales, rng = method.ss, method.scales, np.random.default_rng(0)
    inputs = len(ss.inputs)

    def near(centre: torch.Tensor, spread: torch.Tensor) -> np.ndarray:
        return centre.numpy() + spread.numpy() * rng.uniform(-1, 1, (16, len(centre)))

    offsets = torch.from_numpy(near(0 * scales.spread, scales.spread))
    points = {
        "x": method.system.space.add(scales.centre, offsets).numpy(),
        "u": near(scales.side_centre[:inputs], scales.side_spread[:inputs]),
        "dt": near(scales.dt, scales.dt / 2),
    }
    own = {
        **{f"point.{name}": value for name, value in points.items()},
        **{f"probe.{name}": v for name, v in _behaviour(ss, points, method.reads_noise).items()},
        **{name: v for name in NOISE if isinstance(v := getattr(ss, name), np.ndarray)},
    }
    arrays |= prefixed("model.", own)
    reads_function = callable(ss.Q) and "Q" in method.reads_noise
    found = {key: getattr(ss, key) for key in (*_NAMES, "dt")} | _geometry(ss)
    found |= {"virtual": method.system.virtual, "reads": method.reads_noise, "functions": None}
    found["places"] = method.system.places
    found["recipe"] = None if reads_function else recipe_of(ss)
    with suppress(Untraceable):
        listed = functions.described(ss, more := arrays.copy())
        if "Q" in listed["sizes"] or not reads_function:
            found["functions"] = listed
            arrays |= more
    return found


def model_of(
    description: dict[str, Any],
    arrays: Arrays,
    ss: StateSpace | None,
    reads: tuple[str, ...],
    source: str,
) -> StateSpace:
    """The given model, or today's built-in one, if it is the file's; else the file's own."""
    saved, own = description["model"], under("model.", arrays)
    has_own, recipe = saved["functions"] is not None, saved["recipe"]
    if ss is not None:
        check_is_model(ss)
        # Training adapts a rig to its data, and a built-in model may have changed since.
        is_rig = system_of(ss).adapted is not None and ss.states == tuple(saved["states"])
        if not (has_own and (is_rig or (recipe is not None and recipe == recipe_of(ss)))):
            check_same(ss, saved, own, reads, source)
            return ss
        for key in ("observations", "inputs", "dt"):
            ours, theirs = getattr(ss, key), saved[key]
            if not np.array_equal(ours, theirs):
                raise _refusal(source, f"its {key} are {ours}, and the file's are {theirs}")
        for name, place in system_of(ss).places.items():
            if place != saved.get("places", {}).get(name, place):
                raise _refusal(source, f"its {name} has another lever arm, mounting or anchors")
        if ss.states == tuple(saved["states"]):
            check_same(ss, saved, own, reads, source, only=reads)
    elif recipe is not None and recipe["name"] in BUILDERS:
        given = {"dt": saved["dt"], "bounds": saved["bounds"]} | {k: own.get(k) for k in NOISE}
        with suppress(PbknError):
            ss = BUILDERS[recipe["name"]](**recipe["arguments"], **given)
    if ss is not None and ("step" in description or not has_own):
        with suppress(PbknError):
            check_same(ss, saved, own, reads, source)
            return ss
    if not has_own:
        raise needs_code(saved, source)
    rebuilt = functions.rebuilt(saved, arrays)
    if ss is not None:
        system = system_of(rebuilt)
        system.check_units = system_of(ss).check_units
        system.columns = system_of(ss).columns or system.columns
    return rebuilt


def _refusal(source: str, difference: str) -> PbknError:
    return PbknError(
        f"ss is not the model that {source} was fitted with: {difference}. "
        "Pass that model, or fit again."
    )


def recipe_of(ss: StateSpace) -> dict[str, Any] | None:
    """As JSON holds it."""
    if (own := system_of(ss).recipe) is None:
        return None
    return json.loads(json.dumps({"name": own.build.__name__, "arguments": own.arguments}))


def needs_code(description: dict[str, Any], source: str) -> PbknError:
    return PbknError(
        f"{source} was fitted with your own model (states {', '.join(description['states'])}), "
        "and the file does not hold its f and h. Pass it as ss: pbkn.load(path, ss=model), or "
        "--model FILE.py:ss on the command line."
    )


def check_same(
    ss: StateSpace,
    description: dict[str, Any],
    arrays: Arrays,
    reads: tuple[str, ...],
    source: str,
    only: tuple[str, ...] | None = None,
) -> None:
    """`arrays` holds the points, and what the model did there. `only` names what to compare."""
    refusal = partial(_refusal, source)
    check_is_model(ss)
    for key in (*_NAMES, "dt"):
        ours, theirs = getattr(ss, key), description[key]
        order = sorted if key == "angles" else list
        if (ours != theirs) if key == "dt" else (order(ours) != order(theirs)):
            raise refusal(f"its {key} are {ours}, and the file's are {theirs}")
    for key, ours in _geometry(ss).items():
        theirs = description.get(key, type(ours)())
        if theirs != ours and (only is None or key == "bounds"):
            raise refusal(f"its {key} are {ours}, and the file's are {theirs}")
    points, wanted = under("point.", arrays), under("probe.", arrays)
    found = _behaviour(ss, points, reads)
    for name in {**wanted, **found} if only is None else {*wanted, *found} & {*only}:
        if name not in found or name not in wanted:
            raise refusal(f"only one of them has {name}")
        values = np.nan_to_num(wanted[name], posinf=0, neginf=0)
        # Against how much f and h vary, not how large they are: the origin may be far away.
        slack = 1e-6 * np.ptp(values, axis=0) if name in ("f", "h") else 1e-6 * np.abs(values)
        slack = slack + 1e-12 * np.abs(points["x"] if name == "f" else values).max(axis=0)
        close = np.isclose(found[name], wanted[name], rtol=0, atol=slack, equal_nan=True)
        if not close.all():
            raise refusal(f"its {name} gives other values")
