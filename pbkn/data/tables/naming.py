"""What columns are called, and which of them a reading may need."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from pbkn.common import errors
from pbkn.common.errors import PbknError
from pbkn.data.geodetic import LOCAL

KEYS = ("sequence", "track", "time")
PREFIXES = {
    "observed": "obs_",
    "variance": "var_",
    "truth": "true_",
    "controls": "u_",
    "initial_state": "start_",
}
_GEODETIC = re.compile(
    r"(|.*[_.]|gps|gnss)(?:(lat|latitude)|(lon|lng|long|longitude)|(alt|altitude|ele|elevation))"
    r"(?:_?[\[(_](?:deg|degrees|°|m)[\])]?)?"
)


def fold(name: str) -> str:
    """A header without its letter case and its stray spaces."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_]+", "_", plain.strip()).lower()


def listing(names: Iterable[str]) -> str:
    """Of a file's own names: there may be many, and a cell taken for one may be long."""
    return errors.listing((name[:40] for name in names if name), most=30)


def how_to_map(name: str, column: str) -> str:
    return f"columns={{{name!r}: {column!r}}} (on the command line, --column {name}={column})"


def geodetic_part(header: str) -> tuple[str, int] | None:
    """A column's prefix, and 0, 1 or 2 if it is a latitude, a longitude or an altitude."""
    match = _GEODETIC.fullmatch(fold(header))
    return (match[1], int(match.lastindex or 0) - 2) if match else None


class Naming:
    """The user's names for columns. It needs no model, which may be made from the header.

    `remembered` is the mapping that a filter was fitted with. It yields to `columns`, and an
    entry of it counts only where the source has that column.
    """

    def __init__(
        self,
        context: Sequence[str],
        columns: Mapping[str, str] | None,
        remembered: Mapping[str, str] | None = None,
    ) -> None:
        columns = {} if columns is None else columns
        if not isinstance(columns, Mapping) or not all(
            isinstance(name, str) and isinstance(column, str | int)
            for name, column in columns.items()
        ):
            raise PbknError(
                f"columns must map pbkn's names to the table's, as in {{'obs_x': 'gps_east'}}, "
                f"not {columns!r}."
            )
        self.context = tuple(context)
        self.given = {name: str(column) for name, column in columns.items()}
        replaced = set(map(fold, self.given))
        kept = {k: v for k, v in (remembered or {}).items() if fold(k) not in replaced}
        self.columns = kept | self.given
        self._named = {fold(name) for name in (*KEYS, *context, *self.columns.values())}
        self._observed = {
            fold(column) for name, column in self.columns.items() if fold(name).startswith("obs_")
        }

    def is_observation(self, header: str) -> bool:
        if fold(header).startswith("obs_") or fold(header) in self._observed:
            return True
        part = geodetic_part(header)
        local = {prefix + axis for prefix in ("", part[0]) for axis in LOCAL} if part else set()
        return bool(local & self._observed)

    def has_observation(self, header: Iterable[str]) -> bool:
        return any(map(self.is_observation, header))

    def kept(self, header: Sequence[str]) -> list[int]:
        """The places of the columns that some model could read."""
        return [
            index
            for index, name in enumerate(map(fold, header))
            if name in self._named
            or name.startswith(tuple(PREFIXES.values()))
            or geodetic_part(name)
        ]

    def observations(self, header: Sequence[str]) -> list[str]:
        """The names after ``obs_``, in the header's order, once columns are mapped."""
        mapped = {fold(column): name for name, column in self.columns.items()}
        names = [fold(mapped.get(fold(column), column)) for column in header]
        found = [name for name in (*names, *map(fold, self.columns)) if name.startswith("obs_")]
        return list(dict.fromkeys(name.removeprefix("obs_") for name in found if name != "obs_"))
