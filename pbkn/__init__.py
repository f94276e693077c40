"""Bayesian KalmanNet: a learned Kalman filter with error bars that can be trusted.

The names in ``__all__`` are the public interface. Every subpackage is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pbkn.common.errors import PbknError, PbknWarning

if TYPE_CHECKING:
    from pbkn import models, plots, rotations, sensors
    from pbkn.api.comparing import compare
    from pbkn.api.filter import Filter, load
    from pbkn.api.fit import fit
    from pbkn.api.program import Training
    from pbkn.calibration.containers import to_arviz
    from pbkn.calibration.scores import score
    from pbkn.data.arrays import dataset
    from pbkn.data.logs.reading import read_log
    from pbkn.data.reading import read_batches, read_table
    from pbkn.data.simulation import simulate
    from pbkn.data.splits import split
    from pbkn.reporting.report import report
    from pbkn.statespace.interpolation import interpolate
    from pbkn.statespace.model import StateSpace
    from pbkn.statespace.rigs.file import rig

__version__ = "0.4.0"
__all__ = [
    "Filter",
    "PbknError",
    "PbknWarning",
    "StateSpace",
    "Training",
    "compare",
    "dataset",
    "fit",
    "interpolate",
    "load",
    "models",
    "plots",
    "read_batches",
    "read_log",
    "read_table",
    "report",
    "rig",
    "rotations",
    "score",
    "sensors",
    "simulate",
    "split",
    "to_arviz",
]

# Names load on first use, so that `pbkn --help` answers without importing torch.
_HOMES = {
    "Filter": "api.filter",
    "StateSpace": "statespace.model",
    "Training": "api.program",
    "compare": "api.comparing",
    "dataset": "data.arrays",
    "fit": "api.fit",
    "interpolate": "statespace.interpolation",
    "load": "api.filter",
    "read_batches": "data.reading",
    "read_log": "data.logs.reading",
    "read_table": "data.reading",
    "report": "reporting.report",
    "rig": "statespace.rigs.file",
    "score": "calibration.scores",
    "simulate": "data.simulation",
    "split": "data.splits",
    "to_arviz": "calibration.containers",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"pbkn.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"pbkn.{name}")
    raise AttributeError(f"module 'pbkn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
