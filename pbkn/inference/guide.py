"""The guide: the learned distribution of the network's latent sites."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch
from torch.distributions import Distribution

from pbkn.filters.base import Method
from pbkn.networks.layers import Draw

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


def sample_sites(method: Method, shape: tuple[int, ...]) -> Draw:
    """Sample every site, `shape` times over. The regulariser stands in for their densities."""
    return {
        layer.site: pyro.sample(
            layer.site, layer.posterior().expand(shape).to_event(len(shape)).mask(False)
        )
        for layer in method.latents()
    }


def draw_members(method: Method, members: int, seed: int, part: int = 0, steps: int = 0) -> Draw:
    """The networks that `seed` stands for. Sites that change by step come `steps` at a time."""
    if not method.is_bayesian:
        return {}
    with isolated(seed, part), torch.no_grad():
        return sample_sites(method, (members, *method.site_shape(steps)))
