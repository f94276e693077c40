"""Numbers and the places that hold them, as C writes them."""

import math
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

BYTES = {"double": 8, "float": 4, "int": 4}  # widest first, so that a struct needs no padding


class Value(NamedTuple):
    text: str
    type: str
    is_vector: bool = False  # it has a lane for each of the members whose turn it is

    def as_type(self, wanted: str, as_vector: bool = False) -> str:
        if self.is_vector:
            return self.text if self.type == wanted else f"CONVERT(v{wanted}, {self.text})"
        text = self.text if self.type == wanted else f"({wanted}){self.text}"
        return f"SPREAD(v{wanted}, {text})" if as_vector else text

    def within(self, owner: str) -> "Value":
        return self._replace(text=f"{owner}.{self.text}")


class Array:
    """A struct with an array for each type."""

    def __init__(self, of_vectors: bool = False) -> None:
        self._sizes: Counter[str] = Counter()
        self._free: dict[str, list[Value]] = defaultdict(list)
        self._of_vectors = of_vectors

    def take(self, kind: str) -> Value:
        if self._free[kind]:
            return self._free[kind].pop()
        self._sizes[kind] += 1
        return Value(f"{kind[0]}[{self._sizes[kind] - 1}]", kind, self._of_vectors)

    def release(self, slot: Value) -> None:
        self._free[slot.type].append(slot)

    @property
    def arrays(self) -> dict[str, int]:
        """Their lengths, by type. C has no empty structs."""
        return {kind: self._sizes[kind] for kind in BYTES if self._sizes[kind]} or {"int": 1}

    def fields(self, prefix: str = "", suffix: str = "") -> str:
        each = (f"{prefix}{kind} {kind[0]}[{size}]{suffix};" for kind, size in self.arrays.items())
        return " ".join(each)

    @property
    def bytes(self) -> int:
        return sum(BYTES[kind] * size for kind, size in self.arrays.items())


def literal(value: float, kind: str) -> str:
    """The shortest digits that give the value back. Beyond a float's range, it is infinite."""
    with np.errstate(over="ignore"):
        number = np.float32(value) if kind == "float" else np.float64(value)
    if math.isfinite(number):
        return str(number) + "f" * (kind == "float")
    name = "NAN" if math.isnan(number) else "-" * bool(number < 0) + "INFINITY"
    return f"({kind}){name}"


def initialiser(values: Iterable[float], kind: str) -> str:
    numbers = ", ".join(literal(value, kind) for value in values)
    return "{" + "\n     ".join(textwrap.wrap(numbers, 92, break_on_hyphens=False)) + "}"
