"""All that an export holds, whatever its language."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.common.outline import Outline, roles
from pbkn.common.packing import Floats, Integers
from pbkn.compiler.function import Function
from pbkn.compiler.graph import Graph, Untraceable
from pbkn.export.checks import admission
from pbkn.runtime.ensemble import CompiledEnsemble
from pbkn.runtime.kernel import Listings
from pbkn.stepping.method import Stepping
from pbkn.stepping.runs import Ensemble

# The others repair their covariance outside of the step, or may have none.
EXPORTABLE = ("bkn", "ekf", "ekf_tuned", "ekf_robust", "bkn_published")


@dataclass(frozen=True)
class ExportedStep:
    """A row is admitted, a new track begins, and the members advance through the row's parts.

    All parts but the last have no observation. `advance` takes a member's `constants` and `state`
    and the `row`. It gives `next_state`, and the ensemble's moments under their own names.
    """

    name: str
    method: Stepping
    outline: Outline
    radius: float
    admit: Function
    begin: Function
    advance: Function
    constants: Floats  # (member, entry)
    fold: Integers  # each member's place in `matrices`
    matrices: list[Floats]  # (fold, row, column), of the folds that have a member

    @property
    def members(self) -> int:
        return len(self.fold)


def exported_step(
    language: str,
    name: str,
    method: Stepping,
    outline: Outline,
    radius: float,
    compiled: Callable[[], Ensemble],
) -> ExportedStep:
    """`compiled` makes the members. It takes seconds, so it is called after the checks."""
    if name not in EXPORTABLE:
        raise PbknError(
            f"{language} export is for the methods {', '.join(EXPORTABLE)}. This filter is "
            f"{name!r}. Fit one of those, or use stream."
        )
    if name == "bkn_published" and not method.is_compilable:
        raise PbknError(
            f"{language} export is for a bkn_published whose members run apart, and this one runs "
            "in torch only. Fit it again with the default settings, or use stream."
        )
    if outline.extends:
        raise PbknError(
            f"{language} export is for an ekf whose Q is a matrix, but this model's is a function. "
            "Give Q as a matrix, fit ekf_tuned, or use stream."
        )
    ensemble = compiled()
    assert isinstance(ensemble, CompiledEnsemble)
    listings = ensemble.kernel.listings
    folds, fold = np.unique(ensemble.fold, return_inverse=True)
    role = roles(ensemble.members)[:, : len(listings.listing("step").inputs["role"])]
    return ExportedStep(
        name,
        ensemble.method,
        outline,
        float(radius),
        admission(outline),
        _beginning(listings),
        _advancing(listings),
        np.hstack([ensemble.constants, role]),
        fold,
        [W[folds] for W in listings.matrices],
    )


def _beginning(listings: Listings) -> Function:
    """From the admitted `start` and `row` to `state`."""
    try:
        graph, origin = Graph(), listings.listing("origin")
    except Untraceable as error:
        raise PbknError(
            f"The filter's start cannot be exported: {error}. Write the model's start, f and h "
            "in torch's own operations, or use stream."
        ) from error
    given = origin.new_inputs(graph)
    found = listings.listing("begin").added_to(graph, given | origin.added_to(graph, given))
    return Function.of(graph, given, found)


def _advancing(listings: Listings) -> Function:
    graph, step = Graph(), listings.listing("step")
    given = step.new_inputs(graph)
    found = step.added_to(graph, given, [W.shape[1:] for W in listings.matrices])
    inputs = {
        "constants": given["member"] + given["role"],
        "state": given["state"],
        "row": given["row"],
    }
    outputs = {name: found[name] for name in ("next_state", *listings.moments.shapes)}
    return Function.of(graph, inputs, outputs)
