"""What a filter's run over labelled data shows about the filter, and about the data."""

import numpy as np
import torch

from pbkn.data.tracks import Tracks
from pbkn.filters.base import Method, Scan, Survey
from pbkn.inference.ensemble import Moments, ScanEnsemble
from pbkn.statespace.angles import wrap

BLOCK = 200  # rows; errors further apart count as independent


def survey(method: Method, scan: Scan, tracks: Tracks, labels: int, seed: int) -> Survey:
    """`tracks` is a sample of training data that has `labels` labels in all."""
    found = Moments.unpack(ScanEnsemble(method, scan, 1, seed).run(tracks), method.m)
    channels = np.isfinite(tracks.rows[:, : method.n]).sum(axis=1)
    nis = found.nis / channels.clip(min=1)
    nis = nis[np.isfinite(nis)]
    typical = nis.clip(max=np.quantile(nis, 0.99)).mean() if nis.any() else 1.0

    # The variance of the errors' sum over a block, against that of independent errors.
    error = wrap(torch.from_numpy(tracks.truth - found.x), method.ss._state_is_angle).numpy()
    with np.errstate(all="ignore"):
        z = np.nan_to_num((error / np.sqrt(found.covariance.diagonal(0, 1, 2))).clip(-3, 3))
    blocks = np.union1d(tracks.offsets[:-1], np.arange(0, len(z), BLOCK))
    redundancy = np.square(np.add.reduceat(z, blocks)).sum() / max(np.square(z).sum(), 1e-300)
    independent = labels / max(float(redundancy), 1.0)

    covariances = found.covariance[np.isfinite(found.covariance).all(axis=(1, 2))]
    order = np.argsort(covariances.diagonal(0, 1, 2) @ method.scales.error.numpy() ** -2)
    usual = covariances[order[len(order) // 4 : len(order) - len(order) // 4]].mean(axis=0)
    return Survey(float(typical), independent, torch.tensor(usual), torch.tensor(found.probe))
