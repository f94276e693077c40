"""What `fit` takes over from the filter that is its `prior`."""

from typing import NamedTuple

import torch

from pbkn.api.filter import Filter
from pbkn.common.errors import PbknError, check_choice
from pbkn.filters import METHODS
from pbkn.filters.robust.model import LayeredModel
from pbkn.inference.earlier import Earlier
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales
from pbkn.storage import learned
from pbkn.storage.container import refusing
from pbkn.storage.fitted import Fitted, Standalone
from pbkn.storage.radii import RadiusTable

LAYERED = ("bkn", "ekf_robust", "ekf_tuned")


class Inherited(NamedTuple):
    fitted: Fitted | Standalone
    earlier: Earlier

    @classmethod
    def of(cls, prior: object, ss: StateSpace, method: str | None) -> "Inherited":
        if not isinstance(prior, Filter):
            raise PbknError(
                f"prior must be a fitted filter, not a {type(prior).__name__}. For a file, pass "
                "pbkn.load(path)."
            )
        if method is not None:
            check_choice("method", method, METHODS)
        for name in (prior.method, method or prior.method):
            if name not in LAYERED:
                raise PbknError(
                    f"A prior holds the constants of {', '.join(LAYERED)}, and the method "
                    f"{name!r} has none. Fit without a prior."
                )
        for key in ("states", "observations", "inputs"):
            if getattr(ss, key) != getattr(prior.ss, key):
                raise PbknError(
                    f"The prior is for another model: its {key} are {getattr(prior.ss, key)}, and "
                    f"this model's are {getattr(ss, key)}. Pass prior.ss, or fit without a prior."
                )
        fitted = prior._fitted
        if isinstance(fitted.method, LayeredModel):
            return cls(fitted, Earlier.of(fitted.method))
        assert fitted.saved is not None
        if "learned" not in (description := fitted.saved.description):
            raise PbknError(
                f"The prior was saved in format {description['format_version']}, which does not "
                "hold a filter's posterior. Fit once on the old logs with this release: that "
                "filter can then be the prior of every later fit."
            )
        with refusing("The prior"):
            return cls(fitted, learned.rebuilt(description["learned"], fitted.saved.arrays))

    def model(self, ss: StateSpace) -> StateSpace:
        """A rig stays as its first data showed it to be mounted, unless it was declared anew."""
        own = self.fitted.method.ss
        old, new = system_of(own), system_of(ss)
        is_same = old.places == new.places and old.accuracy == new.accuracy and own.dt == ss.dt
        return own if new.adapted and old.declared and is_same else ss

    def scales(self, measured: Scales, has_accuracy: bool) -> tuple[Scales, Earlier]:
        """The old ones, which its networks are used to, unless the new data says more."""
        old, new = self.earlier.scales, measured.structure
        known = old.labelled & old.structure.has_truth
        is_restated = has_accuracy and not torch.equal(
            old.structure.accuracy.nan_to_num(0), new.accuracy.nan_to_num(0)
        )
        if is_restated or (new.has_truth and (measured.labelled & ~known).any()):
            return measured, self.earlier._replace(weights={})
        structure = old.structure._replace(tracks=old.structure.tracks + new.tracks)
        return old._replace(structure=structure), self.earlier

    def radii(self, method: LayeredModel) -> tuple[RadiusTable, float] | None:
        """Its own, and their share of all that the newer method knows."""
        radii = self.fitted.radii
        assert isinstance(radii, RadiusTable)
        if radii.dimensions != method.scales.labelled.sum():
            return None
        return radii, min(self.earlier.independent / float(method.independent), 1.0)
