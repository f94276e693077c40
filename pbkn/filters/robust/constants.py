"""A filter's learned constants as one vector, in units in which the prior is about N(0, I)."""

import re
from collections.abc import Collection, Sequence
from itertools import chain, combinations
from typing import NamedTuple

import torch
from torch import Tensor

MOST_OF_A_KIND = 24  # each costs a run of the filter, so more entries than this share constants
# Entries that are named as two level axes, such as vx and vy, are probably alike: their logarithms
# differ by about TWINS. That is, unless the first guesses are UNLIKE, as in different units.
_AXIS = re.compile(r"(?<![a-z]{2})[xy](?![a-z])|east|north", re.IGNORECASE)
TWINS, UNLIKE = 0.2, 2.0


class Kind(NamedTuple):
    """Its entries are `first` + `width` · the constant at `places`; where that is −1, `first`."""

    first: Tensor
    width: Tensor
    places: Tensor


class Constants:
    """The layers declare theirs in turn. `alike` has groups of names that share a constant."""

    def __init__(self, alike: Collection[Collection[str]]) -> None:
        self.alike, self.kinds = alike, dict[str, Kind]()
        self.names: list[str] = []
        self.layers: list[str] = []
        self._twins: list[tuple[int, int, float]] = []

    def declare(
        self,
        name: str,
        entries: Sequence[str],
        first: Tensor | float,
        width: Tensor | float,
        where: Tensor | bool = True,
        is_signed: bool = False,
    ) -> None:
        """`name` is the layer's and the kind's, as in "noise.q". Only entries `where` are learned.

        Sizes may be alike. An entry that `is_signed`, such as an offset, stands alone.
        """
        first, width, where = (
            torch.as_tensor(each, dtype=torch.float64).expand(len(entries)).clone()
            for each in (first, width, where)
        )
        places = torch.full((len(entries),), -1)
        groups = where.nonzero().tolist() if is_signed else self._groups(entries, first, where)
        for own in groups:
            places[own] = len(self.names)
            self.names.append(f"{name}.{entries[own[0]]}".removesuffix("."))
            self.layers.append(name.partition(".")[0])
            if not is_signed and any(entries[own[0]] in group for group in self.alike):
                first[own] = first[own].mean()
        for a, b in combinations((own[0] for own in groups if len(own) == 1 and not is_signed), 2):
            are_twins = _AXIS.sub("·", entries[a]) == _AXIS.sub("·", entries[b])
            if are_twins and abs(first[a] - first[b]) < UNLIKE and width[a] == width[b]:
                first[[a, b]] = (first[a] + first[b]) / 2
                self._twins.append((int(places[a]), int(places[b]), float(width[a]) / TWINS))
        self.kinds[name] = Kind(first, width, places)

    def _groups(self, entries: Sequence[str], first: Tensor, where: Tensor) -> list[list[int]]:
        groups: dict[object, list[int]] = {}
        for i in where.nonzero()[:, 0].tolist():
            key = next((group for group in self.alike if entries[i] in group), i)
            groups.setdefault(key, []).append(i)
        if len(groups) <= MOST_OF_A_KIND:
            return list(groups.values())
        by_size = torch.tensor(sorted(chain(*groups.values()), key=lambda i: float(first[i])))
        return [own.tolist() for own in by_size.tensor_split(MOST_OF_A_KIND // 3)]

    def values(self, raw: Tensor) -> dict[str, Tensor]:
        """Each kind's entries, from vectors of constants."""
        raw = torch.nn.functional.pad(raw, (0, 1))
        return {name: k.first + k.width * raw[..., k.places] for name, k in self.kinds.items()}

    def of_layers(self, layers: Collection[str]) -> Tensor:
        """Which constants belong to these."""
        return torch.tensor([layer in layers for layer in self.layers], dtype=torch.bool)

    def of_kind(self, kind: str, entries: Tensor | None = None) -> Tensor:
        """Which constants set the entries of this kind, or those that the mask `entries` picks."""
        places = self.kinds[kind].places
        return torch.isin(
            torch.arange(len(self.names)), places if entries is None else places[entries]
        )

    def precision(self) -> Tensor:
        """Of the prior, whose mean is zero."""
        ties = torch.zeros(len(self._twins), len(self.names), dtype=torch.float64)
        for tie, (a, b, strength) in zip(ties, self._twins, strict=True):
            tie[a], tie[b] = strength, -strength
        return torch.eye(len(self.names), dtype=torch.float64) + ties.T @ ties
