"""A file of format 3 or 4 as a filter's only backend."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from pbkn.common.errors import PbknError, check_choice
from pbkn.common.packing import Floats
from pbkn.runtime.ensemble import BACKENDS, ensembles
from pbkn.storage.checked import USUAL_MEMBERS, USUAL_SEED, CheckedListings
from pbkn.storage.container import Arrays, refusing

if TYPE_CHECKING:
    from pbkn.statespace.model import StateSpace
    from pbkn.stepping.runs import Ensemble
    from pbkn.stepping.scan import Scan
    from pbkn.storage.method import StoredMethod


class StoredListings(CheckedListings):
    def __init__(
        self, description: dict[str, Any], arrays: Arrays, ss: "StateSpace | None", source: str
    ) -> None:
        super().__init__(description, arrays)
        self._ss, self._source = ss, source

    def draws(self, members: int, seed: int, fold: int | None) -> dict[str, Floats]:
        if not self._draws or (members, seed, fold) == (USUAL_MEMBERS, USUAL_SEED, None):
            return self._draws
        from pbkn.runtime.listings import flat_draws

        with refusing(self._source):
            return flat_draws(self.method, members, seed, fold)

    @cached_property
    def method(self) -> "StoredMethod":
        from pbkn.storage.interpreted import InterpretedMethod
        from pbkn.storage.method import StoredMethod, stored_method
        from pbkn.storage.model import model_of

        with refusing(self._source):
            ss = self._ss or model_of(self.description, self.arrays, None, (), self._source)
            kind = InterpretedMethod if self.is_interpreted else StoredMethod
            return stored_method(kind, self, ss)

    @cached_property
    def _ensembles(self) -> Any:
        return ensembles(self.kernel)

    def ensemble(self, backend: str, members: int, seed: int) -> "Ensemble":
        check_choice("backend", backend, BACKENDS)
        members = members if self._draws else min(members, self.hypothesis_count)
        if not self.is_interpreted:
            return self._ensembles(members, seed, None)
        if backend == "compiled":
            raise PbknError(
                "The filter cannot be compiled or exported: its model could not be traced, or is "
                "too large. With backend='auto', it runs without the compiler."
            )
        from pbkn.storage.interpreted import interpreted_ensemble

        return interpreted_ensemble(self.method, members, self.draws(members, seed, None))

    def scan(self) -> "Scan":
        return self.method.scan()
