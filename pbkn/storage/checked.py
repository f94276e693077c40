"""The listings in a file of format 3 or 4. They are all checked here, before any of them runs."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pbkn.common import limits
from pbkn.common.outline import Outline, layout_of_row
from pbkn.common.packing import Floats
from pbkn.compiler.listing import Listing
from pbkn.runtime.kernel import Kernel
from pbkn.storage.container import Arrays, require, texts
from pbkn.storage.listings import Sizes, from_arrays

USUAL_MEMBERS, USUAL_SEED = 20, 0  # the file holds their draws, so that they need no torch
FLAGS = ("is_kalman", "names_faults", "reads_variance", "finishes")
WITH_MATRICES = ("step", "step_back")  # the other listings are run without any


def _outline(description: dict[str, Any]) -> Outline:
    # The model has the last word on its names, since the sizes of results follow from them.
    given = description["outline"] | description["model"] | {"context": description["context"]}
    given["sensors"] = description["outline"]["sensors"]
    keys = ("states", "observations", "inputs", "context", "sensors")
    names = {key: texts(given[key]) for key in keys}
    states, observations = names["states"], names["observations"]
    require(0 < len(states) <= limits.STATES and len(observations) > 0, "it has no model")
    require(max(map(len, names.values())) <= 2 * limits.CHANNELS, "it has too many names")
    steps = {key: float(given[key]) for key in ("dt", "usual_step")}
    longest = math.inf if given["longest_step"] is None else float(given["longest_step"])
    is_valid = all(0 < dt < math.inf for dt in steps.values()) and longest > 0
    require(is_valid, "its steps are not valid")
    fields: dict[str, Any] = names | steps | {key: bool(given[key]) for key in FLAGS}
    sizes = len(observations), len(names["inputs"]), len(names["context"])
    row = layout_of_row(*sizes, fields["reads_variance"])
    outline = Outline(
        **fields,
        rotations=tuple(map(texts, given["rotations"])),
        longest_step=longest,
        changes={name: float(size) for name, size in given["changes"].items()},
        required=range(len(states) + 1)[given["required"]],
        virtual=range(len(observations))[len(given["virtual"])],
        extends=description["step"].get("row", row.size) != row.size,
    )
    turns = outline.rotations_among(states) + outline.rotations_among(observations)
    fits = all(len(own) == 4 for own in turns) and {*outline.changes} <= {*observations}
    require(fits, "its names do not fit")
    return outline


def _interfaces(outline: Outline, step: dict[str, Any]) -> dict[str, tuple[Sizes, Sizes]]:
    """The sizes of each listing's inputs and outputs, as the runtime takes them."""
    m, n, row = len(outline.states), len(outline.observations), step.get("row", outline.row.size)
    d = m - len(outline.rotations_among(outline.states))
    channels = n - len(outline.rotations_among(outline.observations))
    state, expected = sum(step["state"].values()), {"expected": n + channels**2}
    is_valid = step["state"].get("x", m) == m and min(step["state"].values()) >= 0
    require(is_valid, "its state is not valid")
    given = {"member": step["member"], "role": 4 + ("row" in step), "state": state, "row": row}
    moments = {name: math.prod(shape) for name, shape in outline.moments.shapes.items()}
    results = {"next_state": state, **moments, "own": m + d * d}
    link = {"link": step["link"]} if step.get("link") else {}
    if "row" in step:  # format 3 has none of these
        results |= {"own_state": state} | ({"own_expected": n + channels**2} if link else {})
    found: dict[str, tuple[Sizes, Sizes]] = {
        "member": (step["sites"], {"member": step["member"]}),
        "origin": ({"start": m, "row": row}, {"origin": m}),
        "begin": ({"origin": m, "row": row}, {"state": state}),
        "step": (given, results | expected if outline.is_kalman else results),
    }
    if outline.is_kalman:
        later = step["later"]
        found["step_back"] = given | {"later": later}, moments | {"earlier": later} | link
        found["measure"] = expected | {"candidate": n}, {"distance": 1}
    for name, calls in (step.get("calls") or {}).items():
        inputs, outputs = map(dict, found[name])
        for number, (call, arguments, size) in enumerate(calls):
            inputs[f"called{number} {call}"], outputs[f"call{number}"] = size, arguments
        found[name] = inputs, outputs
    return found


class CheckedListings:
    """The `Listings` of a file, with the members that it holds."""

    starts_in_torch = False
    method: Any  # the listings as a method in torch, which a subclass builds

    def __init__(self, description: dict[str, Any], arrays: Arrays) -> None:
        self.description, self.arrays = description, arrays
        self.outline, step = _outline(description), description["step"]
        self.moments, self.row = self.outline.moments, self.outline.row
        self.is_interpreted = step.get("calls") is not None
        require(self.is_interpreted or not self.outline.extends, "its rows do not fit")
        self.hypothesis_count = range(1, limits.MEMBERS)[step.get("hypotheses", 1) - 1]
        self.folds = range(1, limits.FOLDS + 1)[step["folds"] - 1]
        self.matrices = [arrays[f"matrices.{number}"] for number in range(step["matrices"])]
        for W in self.matrices:
            fits = W.ndim == 3 and len(W) == self.folds and W.dtype == np.float64
            require(fits and W.size > 0, "a matrix does not fit")
        require(sum(W.nbytes for W in self.matrices) <= limits.FILTER_BYTES, "it is too large")
        shapes = [W.shape[1:] for W in self.matrices]
        self._listings = {}
        for name, sizes in _interfaces(self.outline, step).items():
            allowed = shapes if name in WITH_MATRICES else None
            self._listings[name] = from_arrays(arrays, f"listings.{name}.", *sizes, allowed)
        unit = arrays.get("repair_unit", np.ones(len(self.outline.states)))
        require(unit.shape == (len(self.outline.states),), "its units do not fit")
        self._draws = {site: arrays[f"draws.{site}"] for site in step["sites"]}
        for site, values in self._draws.items():
            shape = USUAL_MEMBERS, step["sites"][site]
            require(values.shape == shape and values.dtype == np.float64, "its members do not fit")
        folds = self._draws.get("fold", np.zeros((1, 1)))
        has_folds = folds.shape[1] == 1 and np.isin(folds, range(self.folds)).all()
        require(has_folds, "a fold is missing")

    def listing(self, name: str) -> Listing:
        return self._listings[name]

    def draws(self, members: int, seed: int, fold: int | None) -> dict[str, Floats]:
        return self._draws

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self)
