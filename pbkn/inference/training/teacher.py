"""Labels for training on faults where there is no truth: the filter's own, without the faults."""

from dataclasses import replace

import torch

from pbkn.data.tracks import Tracks
from pbkn.inference.ensemble.moments import moment_layout, tangent_covariance
from pbkn.inference.ensemble.runs import Ensemble, filtered
from pbkn.inference.program.guide import isolated
from pbkn.inference.program.model import StateGaussian


def taught(teacher: Ensemble, tracks: Tracks, seed: int) -> Tracks:
    """Each label is a draw from the teacher's Gaussian. So their likelihood is a cross-entropy."""
    method = teacher.method
    found = moment_layout(method).unpack(filtered(teacher, tracks))
    x, covariance = (
        torch.from_numpy(found["estimate"]),
        tangent_covariance(method.system.space, found),
    )
    with isolated(seed):
        labels = StateGaussian(method, x, covariance).sample()
    targets = tracks.truth.copy()
    targets[:, : method.m] = labels.where(
        method.system.space.spread_out(method.scales.labelled), torch.nan
    )
    return replace(tracks, truth=targets)
