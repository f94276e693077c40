"""A model's functions as listings; and a model made of those, where a file is all there is."""

from collections.abc import Callable
from contextlib import suppress
from inspect import Parameter, Signature
from typing import Any

import torch
from torch import Tensor

from pbkn.compiler.graph import Untraceable
from pbkn.compiler.listing import Listing
from pbkn.runtime.listings import traced
from pbkn.statespace.model import StateSpace, system_of
from pbkn.storage import distributions
from pbkn.storage.container import Arrays, texts
from pbkn.storage.listings import from_arrays, to_arrays

NOISE = ("Q", "R", "initial_covariance")
_OF_MODEL, _OF_SYSTEM = ("start", "noise_factors"), ("seated", "conditioned")  # all of x, y and u
_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    "less": lambda a, b: (a < b).double(),
    "equal": lambda a, b: (a == b).double(),
    "select": lambda flag, a, b: torch.where(flag != 0, a, b),
}


def evaluated(listing: Listing, *given: Tensor) -> list[Tensor]:
    """Each output in torch, with gradients. Entries lie on the last axis."""
    lead = torch.broadcast_shapes(*(each.shape[:-1] for each in given))
    values: dict[int, Tensor] = {}
    for nodes, each in zip(listing.inputs.values(), given, strict=True):
        values.update(zip(nodes.tolist(), each.double().unbind(-1), strict=True))
    for node, (op, operands, detail) in enumerate(listing.nodes()):
        if op == "const":
            values[node] = torch.tensor(detail, dtype=torch.float64)
        elif op != "input":
            function = _IN_TORCH.get(op) or getattr(torch, op)
            values[node] = function(*(values[operand] for operand in operands))
    return [
        torch.stack([values[node].expand(lead) for node in nodes.tolist()], dim=-1)
        if len(nodes)
        else torch.zeros(*lead, 0, dtype=torch.float64)
        for nodes in listing.outputs.values()
    ]


class StoredFunction:
    """It declares the listing's inputs as its arguments."""

    means_its_derivatives = True

    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self.__signature__ = Signature(
            [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in listing.inputs]
        )

    def __call__(self, *args: Tensor, **kwargs: Tensor) -> Any:
        found = evaluated(self._listing, *self.__signature__.bind(*args, **kwargs).args)
        return found[0] if len(found) == 1 else tuple(found)


class _ProcessNoise(StoredFunction):
    def __call__(self, *args: Tensor, **kwargs: Tensor) -> Any:
        entries = super().__call__(torch.as_tensor(args[0]).reshape(1))
        return entries.view(round(len(entries) ** 0.5), -1)


def _listings(ss: StateSpace) -> dict[str, Listing]:
    system = system_of(ss)
    x, u, dt = system.trial_points(1)
    named = {"u": u, "dt": dt} | {k: own.median.reshape(1, -1) for k, own in system.priors.items()}

    def listed(function: Callable[..., Any], given: dict[str, Tensor], detaches: bool) -> Listing:
        def results(*own: Tensor) -> dict[str, Tensor]:
            found = function(*own)
            return {str(i): v for i, v in enumerate([found] if torch.is_tensor(found) else found)}

        return traced(results, given, detaches)

    found = {}
    for own in (system.f, system.h):
        first = "x" + "_" * max(map(len, named)) if "x" in named else "x"
        found[own.name] = listed(
            lambda x, *rest, own=own: own(x, dict(zip(own.extras, rest, strict=True))),
            {first: x} | {name: named[name] for name in own.extras},
            own.is_trusted,
        )
    for name in (*_OF_MODEL, *_OF_SYSTEM):
        if (hook := getattr(ss if name in _OF_MODEL else system, name)) is not None:
            found[name] = listed(hook, {"x": x, "y": system.observe(x, u, dt), "u": u}, True)
    if callable(Q := ss.Q):
        with suppress(Untraceable):  # only ekf and simulate read it
            listing = listed(lambda dt: Q(dt[0]), {"dt": dt[0]}, False)
            if [*map(len, listing.outputs.values())] == [system.space.dimension**2]:
                found["Q"] = listing
    return found


def described(ss: StateSpace, arrays: Arrays) -> dict[str, Any]:
    """What `rebuilt` needs beside the model's names. It raises `Untraceable`."""
    listings, system = _listings(ss), system_of(ss)
    parameters = {name: distributions.described(own, arrays) for name, own in ss.parameters.items()}
    for name, listing in listings.items():
        arrays |= to_arrays(listing, f"functions.{name}.")
    sizes = {
        name: [{k: len(nodes) for k, nodes in side.items()} for side in (own.inputs, own.outputs)]
        for name, own in listings.items()
    }
    return {
        "sizes": sizes,
        "parameters": parameters,
        "deviations": ss.deviations,
        "sensors": ss.sensors,
        "accuracy": {name: float(value) for name, value in system.accuracy.items()},
        "columns": system.columns,
        "driving": system.driving,
        "discounted": system.discounted,
    }


def rebuilt(model: dict[str, Any], arrays: Arrays) -> StateSpace:
    own, given = model["functions"], dict[str, Any]()
    for name, (inputs, outputs) in own["sizes"].items():
        listing = from_arrays(arrays, f"functions.{name}.", inputs, outputs)
        given[name] = (_ProcessNoise if name == "Q" else StoredFunction)(listing)
    names = ("states", "observations", "inputs", "angles", "rotations", "bounds", "dt")
    priors = {name: distributions.rebuilt(v, arrays) for name, v in own["parameters"].items()}
    ss = StateSpace(
        **{name: given.get(name) for name in ("f", "h", *_OF_MODEL)},  # type: ignore[arg-type]
        **{name: model[name] for name in names},
        **{name: arrays.get(f"model.{name}", given.get(name)) for name in NOISE},  # type: ignore[arg-type]
        parameters=priors,
        deviations=own["deviations"],
        sensors=own["sensors"],
    )
    system = system_of(ss)
    system.seated, system.conditioned = given.get("seated"), given.get("conditioned")
    system.virtual, system.driving = texts(model["virtual"]), texts(own["driving"])
    system.discounted = texts(own["discounted"])
    system.accuracy = {name: float(value) for name, value in own["accuracy"].items()}
    system.columns = dict(zip(own["columns"], texts([*own["columns"].values()]), strict=True))
    return ss
