"""The fitted filter that users hold.

torch, Pyro and xarray take seconds to import, and a saved filter streams without them. So the
methods that need them import them.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbkn.api.saving import from_bytes, needs_model, to_bytes
from pbkn.common import limits
from pbkn.common.errors import PbknError, check_count, check_flag
from pbkn.common.files import PathLike, replacing
from pbkn.runtime.bank import Bank
from pbkn.runtime.live import LiveFilter
from pbkn.runtime.stream import Tracker
from pbkn.storage.fitted import Fitted, Saved, Standalone, Summary

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike
    from torch import Tensor

    from pbkn.api.trials import Trials
    from pbkn.export.step import ExportedStep
    from pbkn.inference.program.model import Batch, PredictiveProgram
    from pbkn.statespace.model import StateSpace
    from pbkn.stepping.runs import Ensemble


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

    def __init__(self, fitted: Fitted | Standalone, backends: Any = None) -> None:
        self._fitted = fitted
        self._backends: Any = backends or fitted.backends()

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
        return self._fitted.outline.sensors

    @property
    def origin(self) -> tuple[float, float, float] | None:
        """Latitude, longitude and altitude of the training data's origin, if it had one."""
        from pbkn.data.geodetic import Origin

        return Origin.in_attrs(self._fitted.origin)

    @property
    def history(self) -> xr.Dataset:
        """The loss at each training step, and the validation scores where they were taken."""
        from pbkn.storage.weights import history_of

        if isinstance(self._fitted, Standalone):
            return history_of(self._fitted.saved.description, self._fitted.saved.arrays)
        return self._fitted.history.copy(deep=True)

    @property
    def parameters(self) -> xr.Dataset:
        """Draws of the model's `parameters`, for ``arviz.summary``. Each fold is a chain."""
        from pbkn.api import learned, results

        if (saved := self._fitted.saved) is not None:
            return results.parameters(saved.summary.parameters)
        assert isinstance(self._fitted, Fitted)
        return results.parameters(learned.parameter_draws(self._fitted))

    @property
    def noise(self) -> xr.Dataset:
        """The learned ``Q``, for one step of the model's `dt`, and ``R``, for a plain filter.

        A method with a network gives those of the ``ekf_tuned`` that it was compared with.
        ``ekf_robust`` adds the errors that last to its white noise.
        """
        from pbkn.api import results

        return results.noise(self._fitted)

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
        return self._estimates(data, members, seed, level, backend)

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
        if not self._fitted.outline.is_kalman:
            old = " as pbkn 0.1 saved it" if self.method in ("bkn", "ekf_tuned") else ""
            raise PbknError(
                f"The method {self.method!r}{old} keeps no Kalman filter's matrices, so it cannot "
                "smooth. Fit bkn, ekf_robust, ekf_tuned or ekf with this release."
            )
        return self._estimates(data, members, seed, level, backend, smooths=True)

    def forecast(
        self,
        data: xr.Dataset,
        *,
        ahead: int,
        extend: bool = False,
        members: int = 20,
        seed: int = 0,
        level: float = 0.95,
        backend: str = "auto",
    ) -> xr.Dataset:
        """As `predict`, but row t rests on the observations up to row t − `ahead`.

        The inputs of the rows between are used. A trajectory's first `ahead` rows are NaN, unless
        it has an initial state. With `extend`, each trajectory gets `ahead` more rows, which rest
        on all of its observations and keep its last inputs.

        Examples
        --------
        >>> import pbkn
        >>> ss = pbkn.models.constant_velocity(["x"], Q=0.01, R=4.0)
        >>> data = pbkn.simulate(ss, trajectories=1, steps=50)
        >>> pbkn.fit(ss, data, method="ekf").forecast(data, ahead=10, extend=True).sizes["step"]
        60
        """
        ahead = check_count("ahead", ahead, least=0)
        check_flag("extend", extend)
        settings = members, seed, level, backend
        if not extend:
            return self._estimates(data, *settings, ahead=ahead)
        from pbkn.api import results
        from pbkn.data.layout import check_is_dataset

        check_is_dataset(data)
        data, is_new = results.extended(self._fitted, data, ahead)
        found, onwards = (self._estimates(data, *settings, ahead=rows) for rows in (ahead, 0))
        for name, own in list(found.items()):
            if "step" in own.dims:
                found[name] = own.where(~is_new, onwards[name])
        return found

    def sample(
        self, data: xr.Dataset, *, draws: int = 200, seed: int = 0, paths: bool = False
    ) -> xr.Dataset:
        """Draw from the posterior predictive distribution, with Pyro's ``Predictive``.

        Parameters
        ----------
        paths
            Also draw whole paths from the smoothing distribution, for intervals on what depends
            on many rows, such as a length or a peak.

        Returns
        -------
        xarray.Dataset
            ``member_estimate``, ``member_covariance`` and ``state_draw`` (a draw from that
            member's Gaussian, row by row), with the leading dimensions chain and draw. Without
            truth in the data, also ``member_observation`` and ``member_observation_variance``.
            With `paths`, also ``path_draw`` (draw, trajectory, step, state).

        Examples
        --------
        >>> import pbkn
        >>> ss = pbkn.models.constant_velocity(["x"], Q=0.01, R=4.0)
        >>> data = pbkn.simulate(ss, trajectories=2, steps=50)
        >>> ensemble = pbkn.fit(ss, data, method="ekf").sample(data, paths=True)
        >>> ensemble.path_draw.sel(state="x").max("step").quantile([0.025, 0.975], "draw").shape
        (2, 2)
        """
        from pbkn.api import results
        from pbkn.api.sampling import sampled, sampled_paths

        draws = check_count("draws", draws, most=limits.MEMBERS)
        seed = check_count("seed", seed, least=0)
        check_flag("paths", paths)
        more = {}
        if paths:
            ensemble = self._ensemble("auto", 20, seed)
            more["path_draw"] = sampled_paths(self._fitted, ensemble, data, draws, seed)
        sites = sampled(self._fitted, self._program, self.batch(data), data, draws, seed)
        return results.ensemble(self._fitted, data, sites | more)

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
        return Tracker(self._live(backend, members, seed, level, False), initial_state, memory)

    def tracks(
        self, members: int = 20, seed: int = 0, level: float = 0.95, *, backend: str = "auto"
    ) -> Bank:
        """An empty bank of tracks. Each gets the numbers that a tracker of its own would give.

        Examples
        --------
        >>> import pbkn
        >>> ss = pbkn.models.constant_velocity(["x"], Q=0.1, R=1.0)
        >>> bank = pbkn.fit(ss, pbkn.simulate(ss, trajectories=3, steps=5), method="ekf").tracks()
        >>> bank.add([[0.0], [50.0]])
        array([0, 1])
        >>> bank.distances([[49.0], [1.0], [200.0]]).argmin(axis=1)
        array([1, 0])
        >>> bank.step([[1.0], [float("nan")]]).estimate.shape
        (2, 2)
        """
        return Bank(self._live(backend, members, seed, level, True))

    def try_faults(
        self, data: xr.Dataset | Sequence[xr.Dataset], *, members: int = 20, seed: int = 0
    ) -> xr.Dataset:
        """Lay the usual faults over a sound log, one at a time, and see what the filter does.

        Returns
        -------
        xarray.Dataset
            Along ``sensor`` and ``fault``, over the rows with the fault: ``error``, the RMS
            distance from the truth, or else from the sound run; ``inside``, the share within the
            95% radius; and ``named``, the share on which the sensor is called faulty. They are
            NaN where a fault does not apply. ``description`` and ``verdict`` say it in words.

        Examples
        --------
        >>> import pbkn
        >>> ss = pbkn.models.constant_velocity(["x", "y"], Q=0.01, R=1.0)
        >>> data = pbkn.simulate(ss, trajectories=2, steps=200)
        >>> pbkn.fit(ss, data, method="ekf").try_faults(data).verdict.sel(fault="jump").item()
        'misses'
        """
        from pbkn.api.trials import tried

        return tried(self._trials(data, members, seed), seed)

    def _trials(self, data: Any, members: int, seed: int) -> Trials:
        from pbkn.api.trials import Trials

        return Trials(self._fitted, self._ensemble("auto", members, seed), data, self._radius(0.95))

    def calibrate(self, held_out: xr.Dataset | list[xr.Dataset]) -> Filter:
        """A new filter whose ``radius`` comes from its errors on labelled data it has not seen.

        The regions are conformal, with the trajectory as the unit. They are measured with the
        default `members` and `seed` of `predict`, and are guaranteed for those.
        """
        from pbkn.api import results

        predict = self._with(regions=None).predict
        return self._with(regions=results.regions(self._fitted, predict, held_out))

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, whole or not at all. `pbkn.load` reads it."""
        with replacing(path) as scratch:
            scratch.write_bytes(to_bytes(self._fitted, self._saved))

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
        from pbkn.export.c.files import write_c

        write_c(partial(self._exported, "C", members, seed, level), path, precision)

    def _exported(self, language: str, members: int, seed: int, level: float) -> ExportedStep:
        from pbkn.export.step import exported_step

        compiled = partial(self._ensemble, "compiled", members, seed)
        fitted, radius = self._fitted, self._radius(level)
        return exported_step(language, self.method, fitted.method, fitted.outline, radius, compiled)

    def batch(self, data: xr.Dataset) -> Batch:
        """The argument of `model` and `guide`. It never carries the truth."""
        from pbkn.api.sampling import batch_of

        return batch_of(self._fitted, partial(self._ensemble, "auto", 20, 0), data)

    def model(self, batch: Batch) -> Tensor:
        """The Pyro model. It has the network's latent sites, and the three that `sample` gives."""
        from pbkn.api.sampling import checked_batch

        return self._program.model(checked_batch(batch))

    def guide(self, batch: Batch) -> None:
        """The Pyro guide: the learned distribution of the network's latent sites."""
        from pbkn.api.sampling import checked_batch

        self._program.guide(checked_batch(batch))

    def __str__(self) -> str:
        if self._fitted.saved is not None:
            return self._fitted.saved.summary.printed
        from pbkn.api.learned import described

        assert isinstance(self._fitted, Fitted)
        return described(self._fitted)

    def __repr__(self) -> str:
        method = self._fitted.method
        guide = f", guide={method.guide!r}" if method.is_bayesian else ""
        return f"Filter(method={self.method!r}{guide}, ss={self.ss!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Other processes, such as Dask's workers, get the saved form."""
        ss = self.ss if needs_model(self._saved.description) else None
        return _restored, (to_bytes(self._fitted, self._saved), ss)

    @cached_property
    def _saved(self) -> Saved:
        if self._fitted.saved is not None:
            return self._fitted.saved
        from pbkn.api import learned, results
        from pbkn.storage.writing import saved_form

        assert isinstance(self._fitted, Fitted)
        summary = Summary(
            str(self), learned.parameter_draws(self._fitted), results.notes(self._fitted)
        )
        return saved_form(self._fitted, self._backends, summary)

    @cached_property
    def _program(self) -> PredictiveProgram:
        from pbkn.inference.program.model import PredictiveProgram

        return PredictiveProgram(self._fitted.method, self._backends.scan(), self._fitted.loss)

    def _with(self, **changes: Any) -> Filter:
        return Filter(replace(self._fitted, **changes), self._backends)

    def _estimates(
        self,
        data: xr.Dataset,
        members: int,
        seed: int,
        level: float,
        backend: str,
        *,
        ahead: int | None = None,
        smooths: bool = False,
    ) -> xr.Dataset:
        from pbkn.api import results
        from pbkn.data.layout import check_is_dataset
        from pbkn.runtime import chunked

        check_is_dataset(data)
        if chunked.is_chunked(data):
            settings: Any = {"members": members, "seed": seed, "level": level, "backend": backend}
            of_chunk = partial(self._estimates, **settings, ahead=ahead, smooths=smooths)
            return chunked.lazily(of_chunk, data)
        radius = self._fitted.radii.smoothed(level) if smooths else self._radius(level, ahead or 0)
        ensemble = self._ensemble(backend, members, seed)
        found = results.estimates(self._fitted, ensemble, data, ahead, smooths)
        return found.assign(radius=radius).assign_attrs(level=float(level))

    def _seconds_ahead(
        self, data: xr.Dataset, seconds: float, members: int, seed: int
    ) -> xr.Dataset:
        from pbkn.api import results

        ensemble = self._ensemble("auto", members, seed)
        return results.seconds_ahead(self._fitted, ensemble, data, seconds)

    def _ensemble(self, backend: str, members: int, seed: int) -> Ensemble:
        members = check_count("members", members, most=limits.MEMBERS)
        return self._backends.ensemble(backend, members, check_count("seed", seed, least=0))

    def _live(self, backend: str, members: int, seed: int, level: float, many: bool) -> LiveFilter:
        fitted, ensemble = self._fitted, self._ensemble(backend, members, seed)
        radius: Callable[[float], float] = lru_cache(maxsize=16)(partial(self._radius, level))
        recipe = Filter._live, (self, backend, members, seed, level, many)
        return LiveFilter(fitted.outline, ensemble, fitted.loss, radius, many, recipe)

    def _radius(self, level: float, ahead: float = 0) -> float:
        if (regions := self._fitted.regions) is not None and not ahead:
            return regions.radius(level)
        return self._fitted.radii.filtered(level, ahead)


@lru_cache(maxsize=4)
def _restored(content: bytes, ss: StateSpace | None) -> Filter:
    return Filter(from_bytes(content, ss, "The filter"))


def load(path: PathLike, ss: StateSpace | None = None) -> Filter:
    """Read a filter that `Filter.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    ss
        Needed only if your own f and h cannot be compiled, or the file is from pbkn 0.1 or 0.2. It
        must be the model that the filter was fitted with.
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
