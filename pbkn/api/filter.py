"""The fitted filter that users hold."""

import os
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from pyro.infer import Predictive
from torch import Tensor

from pbkn.api import results
from pbkn.calibration.conformal import Regions, gaussian_radius
from pbkn.common import limits
from pbkn.common.errors import PbknError, check_count
from pbkn.common.files import PathLike, replacing
from pbkn.data import layout
from pbkn.data.tracks import Tracks
from pbkn.filters import METHODS
from pbkn.inference.ensemble import Ensemble, Moments
from pbkn.inference.guide import draw_members, isolated
from pbkn.inference.model import Batch, Prediction
from pbkn.runtime import chunked
from pbkn.runtime.backends import Backends, best_scan
from pbkn.runtime.kernel import CompiledEnsemble
from pbkn.runtime.stream import Tracker
from pbkn.statespace.model import StateSpace
from pbkn.storage.contents import from_bytes, to_bytes
from pbkn.storage.fitted import Fitted

_SITES = ("member_estimate", "member_covariance", "state_draw")


class Filter:
    """A fitted filter. `fit` and `load` make one, and nothing changes it afterwards.

    Examples
    --------
    >>> import pbkn
    >>> ss = pbkn.models.canonical(Q=1.0, R=1.0)
    >>> data = pbkn.simulate(ss, trajectories=3, steps=5)
    >>> filt = pbkn.fit(ss, data, method="ekf")
    >>> filt.predict(data).covariance.dims
    ('trajectory', 'step', 'state', 'state_bis')
    >>> filt.stream().step([0.3, -0.1]).estimate.round(2)
    array([ 0.3, -0.1])
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._backends = fitted, Backends(fitted.method)

    @property
    def ss(self) -> StateSpace:
        """The state-space model."""
        return self._fitted.method.ss

    @property
    def method(self) -> str:
        """The method's name, as `fit` takes it."""
        return self._fitted.name

    @property
    def context(self) -> tuple[str, ...]:
        """The context features that the filter reads, in the order that `stream` takes them."""
        return self._fitted.context

    @property
    def history(self) -> xr.Dataset:
        """The loss at each training step, and the validation scores where they were taken."""
        return self._fitted.history.copy(deep=True)

    def predict(
        self,
        data: xr.Dataset,
        *,
        members: int = 20,
        seed: int = 0,
        level: float = 0.95,
        backend: str = "auto",
    ) -> xr.Dataset:
        """Filter every trajectory. This reads neither the truth nor any later row.

        Parameters
        ----------
        data
            If it is chunked by trajectory with Dask, the result is lazy.
        members, seed
            The size of the ensemble, and which networks it holds. Other methods ignore them.
        level
            The probability of the region that `radius` describes.
        backend
            ``"compiled"``, ``"torch"``, or ``"auto"`` for the first where it can be had.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``covariance``, its part ``epistemic``, ``nis`` and ``radius``. They are
            NaN before a trajectory's start and after its end.
        """
        layout.check_is_dataset(data)
        if chunked.is_chunked(data):
            each = partial(self.predict, members=members, seed=seed, level=level, backend=backend)
            return chunked.lazily(each, data)
        radius, ensemble = self._radius(level), self._ensemble(backend, members, seed)
        data, tracks = self._tracks(data)
        values = data["time"].size * Moments.size(len(self.ss.states))
        limits.check_memory("The estimates", values, "Predict in batches, or chunk with Dask.")
        found = results.estimates(self._fitted, data, tracks, ensemble.run(tracks))
        return found.assign(radius=radius).assign_attrs(level=float(level))

    def sample(self, data: xr.Dataset, *, draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Draw from the posterior predictive distribution, with Pyro's ``Predictive``.

        Returns
        -------
        xarray.Dataset
            ``member_estimate``, ``member_covariance`` and ``state_draw`` (a draw from that
            member's Gaussian), with the leading dimensions chain and draw.
        """
        draws, seed = check_count("draws", draws, most=limits.MEMBERS), check_count("seed", seed, 0)
        method, (data, tracks) = self._fitted.method, self._tracks(data)
        batch, m = Batch.of(tracks, data.sizes["step"]), method.m
        shapes = dict(zip(_SITES, ((m,), (m, m), (m,)), strict=True))
        values = data["time"].size * m * (m + 2)
        limits.check_memory("The ensemble", draws * values, "Take fewer draws or trajectories.")
        sites = {name: np.empty((draws, *data["time"].shape, *shapes[name])) for name in _SITES}
        by_step = bool(method.site_shape(1))
        networks = {} if by_step else draw_members(method, draws, seed)  # those of `predict`
        at_once = max(1, 2_000_000 // (values * (100 if by_step else 1)))
        with isolated(seed, 1), torch.no_grad():
            for first in range(0, draws, at_once):
                part = slice(first, min(first + at_once, draws))
                found = Predictive(
                    self.model,
                    {site: value[part] for site, value in networks.items()} or None,
                    self.guide if by_step else None,
                    num_samples=part.stop - first,
                    return_sites=_SITES,
                    parallel=True,
                )(batch)
                for name in _SITES:
                    sites[name][part] = found[name].numpy()
        return results.ensemble(self._fitted, data, sites)

    def stream(
        self,
        *,
        initial_state: ArrayLike | None = None,
        members: int = 20,
        seed: int = 0,
        level: float = 0.95,
        backend: str = "auto",
    ) -> Tracker:
        """A tracker whose ``step(y, dt=, controls=, context=)`` gives what `predict` would."""
        ensemble, fitted = self._ensemble(backend, members, seed), self._fitted
        return Tracker(ensemble, fitted.context, fitted.loss, self._radius(level), initial_state)

    def calibrate(self, held_out: xr.Dataset | list[xr.Dataset]) -> "Filter":
        """A new filter whose ``radius`` comes from its errors on labelled data it has not seen.

        The regions are conformal, with the trajectory as the unit. They are measured with the
        default `members` and `seed` of `predict`, and are guaranteed for those.
        """
        parts = list(layout.batches(held_out))
        plain = self._with(None)
        found = [plain.predict(part).compute() for part in parts]
        parts = [layout.checked(self.ss, part, context=self.context) for part in parts]
        labelled = np.array(self.ss.states)[self._fitted.method.scales.labelled.numpy()]
        return self._with(Regions.from_estimates(found, parts, labelled.tolist()))

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, whole or not at all. `pbkn.load` reads it."""
        with replacing(path) as scratch:
            scratch.write_bytes(to_bytes(self._fitted))

    def export_onnx(
        self, path: PathLike, *, members: int = 20, seed: int = 0, level: float = 0.95
    ) -> None:
        """Write the step of `stream` as an ONNX model with explicit state."""
        from pbkn.runtime.onnx.export import export  # needs an extra

        if not self._fitted.method.is_exportable or self._fitted.method.extends_rows:
            able = ", ".join(name for name, kind in METHODS.items() if kind.is_exportable)
            raise PbknError(
                f"ONNX export is for the methods {able}, and needs ekf's Q as a matrix. This "
                f"filter is {self.method!r}. Fit one of those, or use stream."
            )
        ensemble = self._ensemble("compiled", members, seed)
        assert isinstance(ensemble, CompiledEnsemble)
        with replacing(path) as scratch:
            scratch.write_bytes(export(ensemble, self.context, self._radius(level)))

    def batch(self, data: xr.Dataset) -> Batch:
        """The argument of `model` and `guide`. It never carries the truth."""
        data, tracks = self._tracks(data)
        return Batch.of(tracks, data.sizes["step"])

    def model(self, batch: Batch) -> Tensor:
        """The Pyro model. It has the network's latent sites, and the three that `sample` gives."""
        return self._program.model(_checked_batch(batch))

    def guide(self, batch: Batch) -> None:
        """The Pyro guide: the learned distribution of the network's latent sites."""
        self._program.guide(_checked_batch(batch))

    def __repr__(self) -> str:
        method = self._fitted.method
        guide = f", guide={method.guide!r}" if method.is_bayesian else ""
        return f"Filter(method={self.method!r}{guide}, ss={self.ss!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Other processes, such as Dask's workers, get the saved form."""
        needs_code = self.ss._recipe is None or callable(self.ss.Q)
        return _restored, (to_bytes(self._fitted), self.ss if needs_code else None)

    @cached_property
    def _program(self) -> Prediction:
        method = self._fitted.method
        return Prediction(method, best_scan(method)[0], self._fitted.loss)

    def _with(self, regions: Regions | None) -> "Filter":
        other = Filter(replace(self._fitted, regions=regions))
        other._backends = self._backends
        return other

    def _tracks(self, data: xr.Dataset) -> tuple[xr.Dataset, Tracks]:
        data = layout.checked(self.ss, data, context=self.context, truth=False)
        return data, Tracks.of(self.ss, data)

    def _ensemble(self, backend: str, members: int, seed: int) -> Ensemble:
        members = check_count("members", members, most=limits.MEMBERS)
        return self._backends.ensemble(backend, members, check_count("seed", seed, least=0))

    def _radius(self, level: float) -> float:
        if self._fitted.regions is not None:
            return self._fitted.regions.radius(level)
        return gaussian_radius(level, int(self._fitted.method.scales.labelled.sum()))


def _checked_batch(batch: object) -> Batch:
    if not isinstance(batch, Batch):
        raise PbknError(f"Pass filt.batch(data) to the model, not a {type(batch).__name__}.")
    return batch


@lru_cache(maxsize=4)
def _restored(content: bytes, ss: StateSpace | None) -> Filter:
    return Filter(from_bytes(content, ss, "The filter"))


def load(path: PathLike, ss: StateSpace | None = None) -> Filter:
    """Read a filter that `Filter.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    ss
        Needed if f and h are your own. It must be the model that the filter was fitted with.
    """
    if not isinstance(path, str | os.PathLike):
        raise PbknError(f"load takes the file's path first, not a {type(path).__name__}.")
    try:
        file = Path(path).expanduser()
        if file.exists() and (not file.is_file() or file.stat().st_size > limits.FILTER_BYTES):
            raise PbknError(f"{path} is not a saved pbkn filter: it is a folder, or far too large.")
        content = file.read_bytes()
    except OSError as error:
        raise PbknError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return Filter(from_bytes(content, ss, str(path)))
