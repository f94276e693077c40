"""What is asked of a source: a model's columns, and how to read them."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from pbkn.common.errors import PbknError, warn
from pbkn.data.geodetic import Origin
from pbkn.data.tables.naming import PREFIXES, Naming, fold
from pbkn.statespace.model import StateSpace, system_of


@dataclass(frozen=True)
class Request:
    ss: StateSpace
    naming: Naming
    truth: bool = True  # False leaves the true states unread
    align_truth: bool = False
    origin: Origin | None = None
    step: float | None = None  # the longest between the rows of a log, if not `ss.dt`
    variance: bool = True  # False leaves the reported variances unread

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """For each variable of the Dataset, the columns along its last axis."""
        ss = self.ss
        read = [name for name in ss.observations if name not in system_of(ss).virtual]
        axes = {"observed": read, "variance": read, "controls": ss.inputs}
        names = {
            what: [prefix + name for name in axes.get(what, ss.states)]
            for what, prefix in PREFIXES.items()
        }
        return names | {"context": list(self.naming.context)}

    @property
    def required(self) -> list[str]:
        return self.names["observed"] + self.names["controls"] + self.names["context"]

    @property
    def optional(self) -> list[str]:
        return (self.names["truth"] if self.truth else []) + self.names["initial_state"]

    @property
    def variances(self) -> list[str]:
        """The ``var_`` columns to look for. One that is read under another name stays that."""
        columns = self.naming.columns
        mapped = {fold(c) for name, c in columns.items() if not fold(name).startswith("var_")}
        taken = set(map(fold, self.naming.context)) | (mapped - set(map(fold, columns)))
        return [n for n in self.names["variance"] if self.variance and fold(n) not in taken]

    @property
    def mappable(self) -> list[str]:
        """What a column may be mapped to, whether or not it is read this time."""
        return list(dict.fromkeys(name for names in self.names.values() for name in names))

    @property
    def angles(self) -> set[str]:
        return {prefix + name for prefix in ("obs_", "true_", "start_") for name in self.ss.angles}

    def check_context(self) -> None:
        columns = self.naming.columns
        labels = {fold(columns.get(name, name)) for name in self.names["truth"]}
        for name in self.naming.context:
            if fold(columns.get(name, name)) in labels:
                raise PbknError(
                    f"The context {name!r} is ground truth, which a filter in service never has. "
                    "Leave it out of the context."
                )

    def has_start(self, found: Collection[str], source: str) -> bool:
        """A few ``start_`` columns may be there for another purpose, so they are no error."""
        names = dict(zip(self.names["initial_state"], self.ss.states, strict=True))
        given = [name for name in names if name in found and name not in self.naming.context]
        optional = system_of(self.ss).optional_start
        absent = [n for n, state in names.items() if n not in found and state not in optional]
        if given and absent:
            warn(
                f"{source} has {given[0]} but lacks {', '.join(absent)}, so it gives no initial "
                "state. Add those columns, or drop that one."
            )
        return bool(given and not absent)
