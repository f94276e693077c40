"""The guide: the learned distribution of a method's latent sites."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution

from pbkn.stepping.method import Draw, Latent, Stepping

_LOCK = threading.RLock()  # torch's random state and Pyro's handlers belong to the process


@contextmanager
def _without_validation() -> Iterator[None]:
    """Pyro's own switch ends by setting torch's to Pyro's value, whatever torch's was before."""
    before = Distribution._validate_args
    try:
        with pyro.validation_enabled(False):
            yield
    finally:
        Distribution.set_default_validate_args(before)


@contextmanager
def isolated(*seed: int) -> Iterator[None]:
    """Seeded, and apart from the caller's random state, Pyro handlers and inference mode."""
    with (
        _LOCK,
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
        pyro.poutine.block(),
        _without_validation(),
    ):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(seed).generate_state(1)[0]))
        yield


def sample_sites(method: Stepping, shape: tuple[int, ...], fold: Tensor | None = None) -> Draw:
    """Sample every site from the guide, `shape` times over; or all but a `fold` that is given."""
    draw: Draw = {}
    for latent in method.latents():
        if latent.site == "fold" and fold is not None:
            draw["fold"] = fold
        else:
            draw[latent.site] = _sample(latent, latent.posterior(draw), shape)
    return draw


def sample_priors(method: Stepping, shape: tuple[int, ...]) -> Draw:
    """The model's side of `sample_sites`."""
    return {latent.site: _sample(latent, latent.prior(), shape) for latent in method.latents()}


def _sample(latent: Latent, distribution: TorchDistribution, shape: tuple[int, ...]) -> Tensor:
    if shape:
        distribution = distribution.expand(shape).to_event(len(shape))
    return pyro.sample(latent.site, distribution)


def draw_members(
    method: Stepping,
    members: int,
    seed: int,
    part: int = 0,
    steps: int = 0,
    fold: Tensor | None = None,
) -> Draw:
    """The members that `seed` stands for, dealt out evenly over the folds unless `fold` says.

    Sites that change by step come `steps` at a time.
    """
    if not method.is_bayesian:
        return {} if fold is None or method.folds == 1 else {"fold": fold.expand(members)}
    with isolated(seed, part), torch.no_grad():
        fold = torch.arange(members) % method.folds if fold is None else fold.expand(members)
        return sample_sites(method, (members, *method.site_shape(steps)), fold)
