"""What each method is trained on: labels, the observations' own likelihood, or both."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pbkn.data.tracks import Tracks
from pbkn.filters.base import Method
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.inference.program.losses import Objective
from pbkn.stepping.scales import Scales

# Beside labels, the observations' likelihood tells white noise from drift, and blackouts show how
# errors grow. Without labels they are all there is.
WITH_TRUTH = Objective("nll", observed=0.3, hidden=0.05, is_tempered=True)
WITHOUT_TRUTH = Objective("nll", observed=1.0, hidden=0.3, is_tempered=True, has_labels=False)
# With no drift to tell apart, that likelihood only has to set `nis`, and must not bend the gain.
OBSERVED_WITHOUT_DRIFT = 0.03


def objective_of(method: Method, loss: str) -> Objective:
    if not method.scales.structure.has_truth:
        return WITHOUT_TRUTH
    if isinstance(method, AugmentedFilter) and (method.is_bayesian or stated_parts(method)):
        observed = WITH_TRUTH.observed if method.drift.count else OBSERVED_WITHOUT_DRIFT
        return WITH_TRUTH._replace(loss=loss, observed=observed)
    return Objective(loss)


def stated_parts(method: Method) -> set[str]:
    """A stated accuracy needs the drift, which holds what the white noise leaves of it."""
    return {"drift"} if method.scales.structure.accuracy.isfinite().any() else set()


def with_targets(tracks: Tracks, channels: int) -> Tracks:
    """The observations follow the truth, as targets that no blackout hides."""
    return replace(tracks, truth=np.hstack([tracks.truth, tracks.rows[:, :channels]]))


def judged_rows(scales: Scales, tracks: Tracks) -> NDArray[np.bool_]:
    """Those with a label; without any truth, those with an observation."""
    columns = slice(len(scales.centre)) if scales.structure.has_truth else slice(None)
    return np.asarray(np.isfinite(tracks.truth[:, columns]).any(axis=1))
