"""All that an export holds, whatever its language."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.data.tracks import Integers
from pbkn.data.values import Floats
from pbkn.export.beginning import beginning
from pbkn.export.checks import admission
from pbkn.export.function import Function
from pbkn.filters.base import Method
from pbkn.inference.ensemble.moments import moment_layout, roles
from pbkn.inference.ensemble.runs import Ensemble
from pbkn.runtime.ensemble import CompiledEnsemble

# The others repair their covariance outside of the step, or run in torch only.
EXPORTABLE = ("bkn", "ekf", "ekf_tuned")


@dataclass(frozen=True)
class ExportedStep:
    """A row is admitted, a new track begins, and the members advance through the row's parts.

    All parts but the last have no observation. `advance` takes a member's `constants` and `state`
    and the `row`. It gives `next_state`, and the ensemble's moments under their own names.
    """

    name: str
    method: Method
    context: tuple[str, ...]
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
    method: Method,
    context: tuple[str, ...],
    radius: float,
    compiled: Callable[[], Ensemble],
) -> ExportedStep:
    """`compiled` makes the members. It takes seconds, so it is called after the checks."""
    if name not in EXPORTABLE:
        raise PbknError(
            f"{language} export is for the methods {', '.join(EXPORTABLE)}. This filter is "
            f"{name!r}. Fit one of those, or use stream."
        )
    if name == "ekf" and callable(method.ss.Q):
        raise PbknError(
            f"{language} export is for an ekf whose Q is a matrix, but this model's is a function. "
            "Give Q as a matrix, fit ekf_tuned, or use stream."
        )
    ensemble = compiled()
    assert isinstance(ensemble, CompiledEnsemble)
    kernel, step = ensemble.kernel, ensemble.kernel.step
    inputs = {"constants": step.member + kernel.role, "state": step.state, "row": step.row}
    moments = {part: kernel.moments[own] for part, own in moment_layout(method).slices.items()}
    folds, fold = np.unique(ensemble.fold, return_inverse=True)
    matrices = [W.detach().numpy().reshape(-1, *W.shape[-2:])[folds] for W in step.matrices]
    return ExportedStep(
        name,
        method,
        context,
        float(radius),
        admission(method),
        beginning(method),
        Function.of(step.graph, inputs, {"next_state": step.new_state, **moments}),
        np.hstack([ensemble.constants, roles(ensemble.members)]),
        fold,
        matrices,
    )
