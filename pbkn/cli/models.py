"""What ``--model`` names: a built-in model, a rig, or a StateSpace in the user's own file."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import xarray as xr

from pbkn import models
from pbkn.cli.messages import USER_MODULE, place_in_user_code
from pbkn.common.errors import PbknError, suggest
from pbkn.data.logs.recording import Recording
from pbkn.data.tables.naming import Naming, listing
from pbkn.data.tables.sheet import Sheet
from pbkn.statespace.model import StateSpace
from pbkn.statespace.rigs.file import rig

_WITH_AXES = ("constant_velocity", "constant_acceleration")


@dataclass(frozen=True)
class ModelChoice:
    name: str
    angles: Sequence[str]
    dt: float | None

    @property
    def own(self) -> str | None:
        """The user's own model, which a saved filter may not hold."""
        return self.name if ".py" in self.name else None

    def declared(self) -> StateSpace | None:
        """A model from a file. A built-in one is only checked: its axes come from the table."""
        is_file = self.own or is_rig(self.name)
        if self.name not in models.__all__ and not is_file:
            raise PbknError(
                f"Unknown model {self.name!r}.{suggest(self.name, models.__all__)} Choose one of: "
                f"{', '.join(models.__all__)}; or give your own, as robot.yaml or robot.py:ss."
            )
        if self.angles and self.name not in _WITH_AXES:
            raise PbknError(
                f"--angle is for {' and '.join(_WITH_AXES)}. Other models name their own angles, "
                "with StateSpace(..., angles=[...])."
            )
        if is_rig(self.name):
            return rig(Path(self.name), dt=self.dt)
        if is_file and self.dt is not None:
            raise PbknError("--dt is for built-in models. Give yours StateSpace(..., dt=...).")
        return load_model(self.name) if is_file else None

    def built_in(self, source: Sheet | xr.Dataset | Recording, naming: Naming) -> StateSpace:
        arguments: dict[str, Any] = {} if self.dt is None else {"dt": self.dt}
        if self.name in _WITH_AXES:
            axes = _axes(source, naming)
            spelling = {axis.lower(): axis for axis in axes}
            angles = [spelling.get(angle.lower(), angle) for angle in self.angles]
            arguments |= {"axes": axes, "angles": angles}
        if self.name == "attitude":
            arguments["magnetometer"] = "mx" in _axes(source, naming)
        return getattr(models, self.name)(**arguments)


def _axes(source: Sheet | xr.Dataset | Recording, naming: Naming) -> list[str]:
    if isinstance(source, xr.Dataset):
        if "observation" not in source.coords:
            raise PbknError("The Dataset has no coordinate 'observation' to name the axes. Add it.")
        return source["observation"].to_numpy().astype(str).ravel().tolist()
    if axes := naming.observations(source.header):
        return axes
    if isinstance(source, Recording):
        raise source.missing("obs_x", "obs_x")
    raise PbknError(
        f"{source.source} has no column such as 'obs_x', from which the model takes its axes. Its "
        f"columns are: {listing(source.header)}. Rename them, or pass --column obs_x=NAME for each."
    )


def is_rig(spec: str) -> bool:
    return spec.lower().endswith((".yaml", ".yml"))


def model_file(spec: str) -> Path:
    return Path(spec if is_rig(spec) else spec.rpartition(":")[0]).expanduser()


def load_model(spec: str) -> StateSpace:
    """Run the user's file, as ``python`` would but not as ``__main__``, and take one name."""
    if is_rig(spec):
        return rig(Path(spec))
    path, name = model_file(spec), spec.rpartition(":")[2]
    if path.suffix != ".py" or not name.isidentifier():
        raise PbknError(
            f"--model {spec} does not name a StateSpace in a file. Write it as robot.py:ss."
        )
    if not path.is_file():
        raise PbknError(f"Cannot read the model file {path}: there is no such file.")
    module = sys.modules[USER_MODULE] = ModuleType(USER_MODULE)
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))  # so that it can import its neighbours
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        kind = "" if isinstance(error, PbknError) else f"{type(error).__name__}: "
        raise PbknError(f"{place_in_user_code(error) or path}: {kind}{error}") from error
    found = {key: value for key, value in vars(module).items() if isinstance(value, StateSpace)}
    if name not in found:
        raise PbknError(
            f"{path} has no pbkn.StateSpace named {name!r}. Those that it assigns at its top "
            f"level are: {listing(found)}."
        )
    return found[name]
