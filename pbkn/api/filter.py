"""The fitted filter that users hold."""

import os
from collections.abc import Callable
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

from pbkn.api import learned, results
from pbkn.calibration.conformal import Regions, gaussian_radius
from pbkn.calibration.faults import warn_of_faults
from pbkn.common import limits
from pbkn.common.errors import PbknError, check_count
from pbkn.common.files import PathLike, replacing
from pbkn.data import layout
from pbkn.data.geodetic import Origin
from pbkn.data.tracks import Tracks
from pbkn.data.values import Floats
from pbkn.export.c.files import write_c
from pbkn.export.step import ExportedStep, exported_step
from pbkn.filters.base import KalmanMethod
from pbkn.filters.scan import estimates
from pbkn.inference.ensemble.moments import moment_layout
from pbkn.inference.ensemble.runs import Ensemble, filtered, forecasts, smoothed
from pbkn.inference.program.guide import draw_members, isolated
from pbkn.inference.program.model import Batch, PredictiveProgram
from pbkn.runtime import chunked
from pbkn.runtime.backends import Backends, BestScans
from pbkn.runtime.familiar import warn_if_unfamiliar
from pbkn.runtime.stream import Tracker
from pbkn.statespace.model import StateSpace
from pbkn.storage.contents import from_bytes, to_bytes
from pbkn.storage.fitted import Fitted

_SITES = ("member_estimate", "member_covariance", "state_draw")
_VALUES_AT_ONCE = 2_000_000  # of those sites, in one call of `Predictive`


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

    def __init__(self, fitted: Fitted, backends: Backends | None = None) -> None:
        self._fitted, self._backends = fitted, backends or Backends(fitted.method)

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
    def sensors(self) -> tuple[str, ...]:
        """The sensors' names, in the order of a result's ``fault``."""
        return self._fitted.method.sensors

    @property
    def origin(self) -> tuple[float, float, float] | None:
        """Latitude, longitude and altitude of the training data's origin, if it had one."""
        return Origin.in_attrs(self._fitted.origin)

    @property
    def history(self) -> xr.Dataset:
        """The loss at each training step, and the validation scores where they were taken."""
        return self._fitted.history.copy(deep=True)

    @property
    def parameters(self) -> xr.Dataset:
        """Draws of the model's `parameters`, for ``arviz.summary``. Each fold is a chain."""
        saved = self._fitted.saved
        return saved.parameters.copy(deep=True) if saved else learned.parameters(self._fitted)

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
            return _lazily(self.predict, data, members, seed, level, backend)
        radius, ensemble = self._radius(level), self._ensemble(backend, members, seed)
        found = warn_of_faults(self._estimates(data, partial(filtered, ensemble)))
        return found.assign(radius=radius).assign_attrs(level=float(level))

    def smooth(
        self,
        data: xr.Dataset,
        *,
        members: int = 20,
        seed: int = 0,
        level: float = 0.95,
        backend: str = "auto",
    ) -> xr.Dataset:
        """As `predict`, but each estimate rests on all rows of its trajectory.

        Examples
        --------
        >>> import pbkn
        >>> ss = pbkn.models.constant_velocity(["x"], Q=0.01, R=4.0)
        >>> data = pbkn.simulate(ss, trajectories=5, steps=50)
        >>> filt = pbkn.fit(ss, data, method="ekf")
        >>> smoothed, filtered = filt.smooth(data), filt.predict(data)
        >>> bool(pbkn.score(smoothed, data).rmse < pbkn.score(filtered, data).rmse)
        True
        """
        if not isinstance(self._fitted.method, KalmanMethod):
            old = " as release 1 saved it" if self.method in ("bkn", "ekf_tuned") else ""
            raise PbknError(
                f"The method {self.method!r}{old} keeps no Kalman filter's matrices, so it cannot "
                "smooth. Fit bkn, ekf_tuned or ekf with this release."
            )
        layout.check_is_dataset(data)
        if chunked.is_chunked(data):
            return _lazily(self.smooth, data, members, seed, level, backend)
        left_out, ensemble = self._fitted.left_out, self._ensemble(backend, members, seed)
        radius, saved = gaussian_radius(level, self._dimensions), self._fitted.saved
        if saved and saved.radii:
            radius = saved.radii.smoothed(level)
        if left_out is not None:
            radius = left_out.smoothing.radius(level, self._dimensions)
        found = warn_of_faults(self._estimates(data, partial(smoothed, ensemble)))
        return found.assign(radius=radius).assign_attrs(level=float(level), smoothed=1)

    def forecast(
        self,
        data: xr.Dataset,
        *,
        ahead: int,
        members: int = 20,
        seed: int = 0,
        level: float = 0.95,
        backend: str = "auto",
    ) -> xr.Dataset:
        """As `predict`, but row t rests on the observations up to row t − `ahead`.

        The inputs of the rows between are used. A trajectory's first `ahead` rows are NaN, unless
        it has an initial state.
        """
        ahead = check_count("ahead", ahead, least=0)
        layout.check_is_dataset(data)
        if chunked.is_chunked(data):
            return _lazily(partial(self.forecast, ahead=ahead), data, members, seed, level, backend)
        radius, ensemble = self._radius(level, ahead), self._ensemble(backend, members, seed)
        found = self._estimates(data, partial(forecasts, ensemble, ahead=ahead), ahead)
        return found.assign(radius=radius).assign_attrs(level=float(level), ahead=ahead)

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
        batch, m = Batch.of(method, tracks, data.sizes["step"]), method.m
        shapes = dict(zip(_SITES, ((m,), (m, m), (m,)), strict=True))
        values = data["time"].size * m * (m + 2)
        limits.check_memory("The ensemble", draws * values, "Take fewer draws or trajectories.")
        sites = {name: np.empty((draws, *data["time"].shape, *shapes[name])) for name in _SITES}
        by_step = bool(method.site_shape(1))
        networks = {} if by_step else draw_members(method, draws, seed)  # those of `predict`
        # With sites by step, one draw is a whole ensemble with its masks.
        at_once = max(1, _VALUES_AT_ONCE // (values * (100 if by_step else 1)))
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
        memory: float = 0.0,
    ) -> Tracker:
        """A tracker whose ``step(y, dt=, controls=, context=)`` gives what `predict` would.

        It keeps `memory` seconds of rows, so that ``revise`` can take in a late observation.
        """
        ensemble, fitted = self._ensemble(backend, members, seed), self._fitted
        radius = lru_cache(maxsize=16)(partial(self._radius, level))
        return Tracker(ensemble, fitted.context, fitted.loss, radius, initial_state, memory)

    def calibrate(self, held_out: xr.Dataset | list[xr.Dataset]) -> "Filter":
        """A new filter whose ``radius`` comes from its errors on labelled data it has not seen.

        The regions are conformal, with the trajectory as the unit. They are measured with the
        default `members` and `seed` of `predict`, and are guaranteed for those.
        """
        parts = list(layout.batches(held_out))
        plain = self._with(regions=None)
        found = [plain.predict(part).compute() for part in parts]
        parts = [layout.checked(self.ss, part, context=self.context) for part in parts]
        is_labelled = self._fitted.method.system.space.spread_out(
            self._fitted.method.scales.labelled
        )
        labelled = np.array(self.ss.states)[is_labelled.numpy()]
        return self._with(regions=Regions.from_estimates(found, parts, labelled.tolist()))

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, whole or not at all. `pbkn.load` reads it."""
        with replacing(path) as scratch:
            scratch.write_bytes(to_bytes(self._fitted))

    def export_onnx(
        self, path: PathLike, *, members: int = 20, seed: int = 0, level: float = 0.95
    ) -> None:
        """Write the step of `stream` as an ONNX model with explicit state."""
        from pbkn.export.onnx.model import write_onnx  # needs an extra

        write_onnx(self._exported("ONNX", members, seed, level), path)

    def export_c(
        self,
        path: PathLike,
        *,
        members: int = 20,
        seed: int = 0,
        level: float = 0.95,
        precision: str = "double",
    ) -> None:
        """Write the step of `stream` as C99: `path`, which ends in ``.c``, and a header beside it.

        Parameters
        ----------
        path
            Its name is the prefix of the functions: ``tracker.c`` has ``tracker_step``.
        precision
            ``"double"``, or ``"single"`` for processors without fast doubles. That is refused if
            a trial run strays from double by more than 0.05 standard deviations.
        """
        write_c(partial(self._exported, "C", members, seed, level), path, precision)

    def _exported(self, language: str, members: int, seed: int, level: float) -> ExportedStep:
        compiled = partial(self._ensemble, "compiled", members, seed)
        method, radius = self._fitted.method, self._radius(level)
        return exported_step(language, self.method, method, self.context, radius, compiled)

    def batch(self, data: xr.Dataset) -> Batch:
        """The argument of `model` and `guide`. It never carries the truth."""
        data, tracks = self._tracks(data)
        return Batch.of(self._fitted.method, tracks, data.sizes["step"])

    def model(self, batch: Batch) -> Tensor:
        """The Pyro model. It has the network's latent sites, and the three that `sample` gives."""
        return self._program.model(_checked_batch(batch))

    def guide(self, batch: Batch) -> None:
        """The Pyro guide: the learned distribution of the network's latent sites."""
        self._program.guide(_checked_batch(batch))

    def __str__(self) -> str:
        saved = self._fitted.saved
        return saved.printed if saved else learned.described(self._fitted)

    def __repr__(self) -> str:
        method = self._fitted.method
        guide = f", guide={method.guide!r}" if method.is_bayesian else ""
        return f"Filter(method={self.method!r}{guide}, ss={self.ss!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Other processes, such as Dask's workers, get the saved form."""
        needs_code = self._fitted.method.system.recipe is None or callable(self.ss.Q)
        return _restored, (to_bytes(self._fitted), self.ss if needs_code else None)

    @cached_property
    def _program(self) -> PredictiveProgram:
        method = self._fitted.method
        return PredictiveProgram(method, BestScans(method)(estimates(method)), self._fitted.loss)

    def _with(self, **changes: Any) -> "Filter":
        return Filter(replace(self._fitted, **changes), self._backends)

    def _estimates(
        self, data: xr.Dataset, run: Callable[[Tracks], Floats], ahead: int = 0
    ) -> xr.Dataset:
        fitted, (data, tracks) = self._fitted, self._tracks(data)
        values = data["time"].size * moment_layout(fitted.method).size
        limits.check_memory("The estimates", values, "Predict in batches, or chunk with Dask.")
        warn_if_unfamiliar(fitted.method, tracks.rows, tracks.track_of_row, fitted.loss is not None)
        return results.estimates(fitted, data, tracks, run(tracks), ahead)

    def _tracks(self, data: xr.Dataset) -> tuple[xr.Dataset, Tracks]:
        data = layout.checked(self.ss, data, context=self.context, truth=False)
        return data, Tracks.of(self.ss, data, self._fitted.method.reads_variance)

    def _ensemble(self, backend: str, members: int, seed: int) -> Ensemble:
        members = check_count("members", members, most=limits.MEMBERS)
        return self._backends.ensemble(backend, members, check_count("seed", seed, least=0))

    @cached_property
    def _dimensions(self) -> int:
        """Of a region: the labelled states, with three for a rotation."""
        return int(self._fitted.method.scales.labelled.sum())

    def _radius(self, level: float, ahead: float = 0) -> float:
        regions, left_out = self._fitted.regions, self._fitted.left_out
        if regions is not None and not ahead:
            return regions.radius(level)
        if (saved := self._fitted.saved) and saved.radii:
            return saved.radii.filtered(level, ahead)
        if left_out is not None and self.method == "bkn":
            return left_out.forecast_radius(level, self._dimensions, ahead)
        return gaussian_radius(level, self._dimensions)


def _lazily(
    run: Callable[..., xr.Dataset],
    data: xr.Dataset,
    members: int,
    seed: int,
    level: float,
    backend: str,
) -> xr.Dataset:
    each = partial(run, members=members, seed=seed, level=level, backend=backend)
    return chunked.lazily(each, data)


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
