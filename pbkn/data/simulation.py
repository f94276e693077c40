"""Data drawn from a state-space model."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from pbkn.common import limits
from pbkn.common.errors import PbknError, check_count
from pbkn.common.packing import Floats
from pbkn.data import layout
from pbkn.statespace import checks
from pbkn.statespace.geometry import Geometry
from pbkn.statespace.model import StateSpace, check_is_model, system_of, tangent_covariance


def simulate(
    ss: StateSpace,
    *,
    trajectories: int,
    steps: int,
    Q: ArrayLike | Tensor | None = None,
    R: ArrayLike | Tensor | None = None,
    initial_state: ArrayLike | Tensor | None = None,
    controls: ArrayLike | Tensor | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Draw labelled trajectories with Gaussian noise, a step of ``ss.dt`` apart.

    Parameters
    ----------
    Q, R
        One covariance, or a stack with one for each trajectory. The default is the model's.
    initial_state
        One state, or one for each trajectory; the default is a draw from N(0, I). It is stored
        in the result. If the model has an ``initial_covariance``, the true start is drawn
        around it.
    controls
        Needed if the model has inputs: shape (steps, inputs) or (trajectories, steps, inputs).

    Examples
    --------
    >>> import pbkn
    >>> ss = pbkn.models.canonical(Q=0.1, R=1.0)
    >>> pbkn.simulate(ss, trajectories=3, steps=5).observed.shape
    (3, 5, 2)
    """
    check_is_model(ss)
    count, steps = check_count("trajectories", trajectories), check_count("steps", steps)
    m, n = len(ss.states), len(ss.observations)
    system = system_of(ss)
    limits.check_memory("The data", count * steps * (m + n + 1), "Simulate it in parts.")
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    dt = torch.tensor([ss.dt], dtype=torch.float64)
    if Q is None and ss.Q is not None:
        Q = system.process_noise(dt)

    def noise(name: str, covariance: Any, geometry: Geometry, steps: int) -> Tensor:
        if covariance is None:
            raise PbknError(f"simulate needs {name}. Pass {name}=... here or to the model.")
        values, vectors = np.linalg.eigh(tangent_covariance(name, covariance, geometry, count))
        root = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT
        return torch.from_numpy(rng.standard_normal((count, steps, geometry.dimension)) @ root)

    space, channels = system.space, system.channels
    start = rng.standard_normal((count, m))
    start[:, len(system.required_start) :] = 0.0
    if initial_state is not None:
        given = checks.numbers("initial_state", initial_state)
        given = np.nan_to_num(layout.with_all_states(ss, given))
        start = _for_each("initial_state", given, (count, m))
    elif ss.rotations or ss.bounds:
        start = space.normalised(torch.from_numpy(start)).numpy()
    if ss.inputs and controls is None:
        raise PbknError(f"The model has the inputs {', '.join(ss.inputs)}. Pass controls=...")
    shape = (count, steps, len(ss.inputs))
    u = np.empty(shape) if controls is None else _for_each("controls", controls, shape)
    w, v = noise("Q", Q, space, steps), noise("R", ss.R if R is None else R, channels, steps)
    x, states = torch.from_numpy(start), []
    if ss.initial_covariance is not None:
        x = space.add(x, noise("initial_covariance", ss.initial_covariance, space, 1)[:, 0])
    with torch.no_grad():
        for step in range(steps):
            x = space.add(system.move(x, torch.from_numpy(u[:, step]), dt), w[:, step], near=x)
            states.append(x)
        truth = torch.stack(states, dim=1)
        observed = channels.add(system.observe(truth, torch.from_numpy(u), dt), v)
    lost = ~torch.cat([truth, observed], dim=-1).isfinite().all(-1)
    if lost.any():
        trajectory, step = lost.nonzero()[0].tolist()
        raise PbknError(
            f"Trajectory {trajectory} stopped being finite at step {step}. Check f and h, "
            "or use less noise or a shorter dt."
        )
    if system.declared and not system.recipe:  # f alone does not keep a rig's books, as of counts
        is_own = torch.arange(m) >= len(system.required_start)
        truth[..., is_own & (space.spread_out(w.abs().amax((0, 1))) == 0)] = torch.nan
    return layout.assemble(
        ss,
        observed=observed.numpy(),
        truth=truth.numpy(),
        time=None,
        controls=u,
        initial_state=start,
    )


def _for_each(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    array = checks.numbers(name, value)
    if array.shape not in (shape, shape[1:]):
        raise PbknError(f"{name} has shape {array.shape}. Give {shape[1:]} or {shape}.")
    return np.broadcast_to(array, shape).copy()
