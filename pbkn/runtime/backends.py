"""Which of the two backends runs a method: the compiled one if it can, else torch."""

import math
import os
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import torch

from pbkn.common import limits
from pbkn.common.errors import PbknError, check_choice, warn
from pbkn.common.outline import Outline
from pbkn.compiler.graph import Untraceable
from pbkn.filters.trainable import Trainable
from pbkn.runtime.ensemble import BACKENDS, ensembles
from pbkn.runtime.kernel import Kernel
from pbkn.runtime.listings import TracedListings
from pbkn.runtime.scan import CompiledScan
from pbkn.runtime.sweep import CompiledSweep
from pbkn.runtime.tracing import TracedStep
from pbkn.stepping.eager import EagerEnsemble, eager_sweep
from pbkn.stepping.method import Stepping
from pbkn.stepping.runs import Ensemble
from pbkn.stepping.scan import Probe, Scan, Sweep, estimates, torch_scan

# Scalar code grows with the products in F P Fᵀ. Past these, torch's matrix products are faster.
MOST_WORK_IN_TRAINING = 16**3
MOST_WORK_IN_PREDICTION = 24**3
MATRICES_IN_A_ROW = 150  # of the states' size, that torch keeps for the gradient; measured
MOST_WORK_IN_A_FILE = 32**3  # a file with a larger step is run without the compiler

Compiled = TypeVar("Compiled")


def _work(method: Stepping) -> int:
    """The states' cube; less where F is mostly zeros, and more where many channels are factored."""
    if method.system.f.is_trusted:  # a rig is so many small operations that torch is always slower
        return 0
    d, n = method.system.space.dimension, method.system.channels.dimension
    if method.is_kalman and not method.reads_noise:
        return d * (int(method.scales.structure.drives.sum()) + d + d * min(n, d) // 4)
    return max(d, n // 3 if method.is_kalman or not method.scales.linear else 0) ** 3


def check_trainable(method: Stepping, rows: int, steps: int | None) -> None:
    """Refuse at once a fit in torch that would take hours, or more memory than the machine has."""
    if _work(method) <= MOST_WORK_IN_TRAINING:
        return
    d, way_out = method.system.space.dimension, "Split the model into independent parts"
    if steps is None and d > limits.TRAINED_STATES:
        raise PbknError(
            f"A fit of {d} states would take hours; the limit is {limits.TRAINED_STATES}. "
            f"{way_out}, use method='ekf' with your own Q and R, or ask for a few `steps`."
        )
    batch_rows = method.schedule.batch_rows * method.folds if isinstance(method, Trainable) else 0
    batch = min(2 * rows, batch_rows)
    needed = 8 * MATRICES_IN_A_ROW * d**2 * batch
    has_count = hasattr(os, "sysconf")  # which Windows lacks
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if has_count else math.inf
    if needed > memory:
        raise PbknError(
            f"A fit of {d} states on this data would take about {needed / 2**30:.0f} GB, and the "
            f"machine has {memory / 2**30:.0f} GB. {way_out}, or give folds=1 or fewer rows."
        )


def _compiled(method: Stepping, build: Callable[[Stepping], Compiled]) -> Compiled | str:
    """The compiled form, or why there is none."""
    if not method.is_compilable:
        return "this method runs in torch only"
    try:
        return build(method)
    except Untraceable as error:
        return str(error)


def _warn_once(method: Stepping, reason: str) -> None:
    if method.is_compilable and not method.system.warned_untraceable:
        method.system.warned_untraceable = True
        warn(f"The model cannot be compiled: {reason}. It runs in torch, which is much slower.")


class BestScans:
    """The fastest time loops with gradients. They share one trace of the step."""

    def __init__(self, method: Stepping) -> None:
        self.method, self.step = method, None
        if _work(method) <= MOST_WORK_IN_TRAINING:
            step = _compiled(method, lambda method: TracedStep(method, trainable=True))
            if isinstance(step, str):
                _warn_once(method, step)
            else:
                self.step = step
        self.is_compiled = self.step is not None

    def __call__(self, readout: Probe) -> Scan:
        if self.step is None:
            return torch_scan(self.method, readout)
        return CompiledScan(self.step, readout)

    def sweep(self, readout: Probe) -> Sweep:
        if self.step is None:
            return eager_sweep(torch_scan(self.method, readout))
        return CompiledSweep(self.step, readout)


class Backends:
    """Makes ensembles of a fitted method. It compiles once, when first asked."""

    def __init__(self, method: Stepping) -> None:
        self.method = method

    @cached_property
    def kernel(self) -> Kernel | str:
        return _compiled(self.method, lambda method: Kernel(TracedListings(method)))

    @cached_property
    def _ensembles(self) -> Callable[[int, int, int | None], Ensemble]:
        assert isinstance(self.kernel, Kernel)
        return ensembles(self.kernel)

    def for_saving(self) -> Kernel | None:
        if _work(self.method) > MOST_WORK_IN_A_FILE or isinstance(self.kernel, str):
            return None
        return self.kernel

    def scan(self) -> Scan:
        return BestScans(self.method)(estimates(self.method))

    def ensemble(self, backend: str, members: int, seed: int, fold: int | None = None) -> Ensemble:
        """The members are of all folds, or of one."""
        check_choice("backend", backend, BACKENDS)
        method, members = self.method.with_members(members)
        is_small = _work(method) <= MOST_WORK_IN_PREDICTION
        if backend == "compiled" or (backend == "auto" and is_small):
            if not isinstance(self.kernel, str):
                return self._ensembles(members, seed, fold)
            if backend == "compiled":
                raise PbknError(
                    f"The filter cannot be compiled or exported: {self.kernel}. "
                    "With backend='auto', it runs in torch."
                )
            _warn_once(method, self.kernel)
        return EagerEnsemble(method, members, seed, None if fold is None else torch.tensor(fold))


def outline_of(method: Stepping, context: tuple[str, ...], loss: str | None) -> Outline:
    ss, system, scales = method.ss, method.system, method.scales
    sizes = scales.channel_change.maximum(scales.noise).tolist()
    changes = zip(system.channels.tangent_names, sizes, system.channels.is_circular, strict=True)
    trial, repaired = method.finished(torch.eye(method.m).double(), loss)
    width = method.n * (1 + method.reads_variance) + 2 + len(scales.side_centre)
    return Outline(
        states=ss.states,
        observations=ss.observations,
        inputs=ss.inputs,
        context=context,
        sensors=method.sensors,
        rotations=ss.rotations,
        dt=ss.dt,
        usual_step=float(scales.dt),
        longest_step=float(method.longest_step),
        changes={name: size for name, size, is_circular in changes if loss and not is_circular},
        required=len(system.required_start),
        virtual=len(system.virtual),
        is_kalman=method.is_kalman,
        names_faults=method.names_faults,
        reads_variance=bool(method.reads_variance),
        finishes=repaired is not None or bool(trial.isnan().any()),
        extends=method.extended(torch.full((1, width), ss.dt).double()).shape[1] > width,
    )
