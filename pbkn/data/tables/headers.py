"""Which column of a header serves which name of a model."""

import difflib
import re
from collections import Counter

from pbkn.common.errors import PbknError, suggest, warn
from pbkn.data.tables.naming import KEYS, Naming, fold, how_to_map, listing
from pbkn.data.tables.request import Request
from pbkn.data.tables.sheet import Sheet

# Were such a column passed over in silence, the result would be wrong and yet look right.
_LOOKALIKES = {
    "time": (
        r"t|ts|t_?\W.*|t_[mun]?s|secs?|seconds|date|.*stamp.*|(date|gps|utc|unix)?_?time([^a-z].*)?",
        "the rows are taken to be one dt apart",
    ),
    "track": (
        r"id|(track|traj|trajectory|object|run|trip)s?_?(id|name|no|number)?",
        "the rows of a recording are taken to be one track",
    ),
}


def locate(sheet: Sheet, request: Request) -> dict[str, int]:
    """The place in the header of each name found. Unread truth may be mapped, but is not sought."""
    naming, required = request.naming, request.required
    names = list(dict.fromkeys([*KEYS, *required, *request.optional, *request.variances]))
    mapped, remembered = mapping(naming, [*KEYS, *request.mappable])
    places: dict[str, list[int]] = {}
    for index, column in enumerate(sheet.header):
        places.setdefault(fold(column), []).append(index)
    held = {n: c for n, c in remembered.items() if fold(c) in places or fold(n) not in places}
    sought = {name: (held | mapped).get(name, name).strip() for name in names}
    spellings = Counter(map(fold, set(sought.values())))
    found = {}
    for name, column in sought.items():
        # Letter case counts only where the model itself tells names apart by it.
        matches = [
            index
            for index in places.get(fold(column), [])
            if spellings[fold(column)] == 1 or sheet.header[index] == column
        ]
        if len(matches) > 1 and name in request.variances and name not in mapped:
            warn(f"{sheet.source} has several columns {column!r}, so it gives no such variance.")
            continue
        if len(matches) > 1:
            raise PbknError(
                f"{sheet.source} has {column!r} as both column {matches[0] + 1} and column "
                f"{matches[1] + 1}. Rename or delete one of them."
            )
        if matches:
            found[name] = matches[0]
    spare = [column for index, column in enumerate(sheet.header) if index not in found.values()]
    for name in (*mapped, *required):
        if name in names and name not in found:
            raise _missing(sheet, name, sought[name], spare)
    for name in names:
        if name not in found:
            _warn_of_lookalike(sheet.source, name, spare)
    return found


def mapping(naming: Naming, names: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """The user's mapping and the remembered one, keyed by the model's own spelling of a name."""
    spellings = {fold(name): name for name in names}
    remembered = {
        key if key in names else spellings[fold(key)]: column
        for key, column in naming.columns.items()
        if key not in naming.given and fold(key) in spellings
    }
    mapped = {}
    for given, column in naming.given.items():
        name = given if given in names else spellings.get(fold(given))
        if name is None:
            swapped = fold(column) in spellings
            hint = f" Did you mean {how_to_map(column, given)}?" if swapped else ""
            raise PbknError(
                f"A column is mapped to {given!r}, which is not read."
                f"{hint or suggest(given, names)} The names read are: {listing(names)}."
            )
        mapped[name] = column
    return mapped, remembered


def _missing(sheet: Sheet, name: str, column: str, spare: list[str]) -> PbknError:
    by_fold = {fold(other): other for other in spare}
    bare = fold(column).partition("_")[2]
    near = [bare] if bare and bare in by_fold else difflib.get_close_matches(fold(column), by_fold)
    hint = f" Did you mean {by_fold[near[0]]!r}?" if near else ""
    return PbknError(
        f"{sheet.source} has no column {column!r}.{hint} Its columns are: {listing(sheet.header)}."
        f" Rename one, or pass {how_to_map(name, by_fold[near[0]] if near else 'NAME')}."
    )


def _warn_of_lookalike(source: str, name: str, spare: list[str]) -> None:
    if name == "sequence" or name.startswith(("start_", "var_")):
        return
    state = re.escape(fold(name).removeprefix("true_"))
    label = rf"(truth|ture|gt|ground_?truth)_{state}|true{state}|{state}_(true|truth|gt)"
    pattern, effect = _LOOKALIKES.get(
        name, (rf"{label}|true_{state}_?\W.*", "that state has no labels")
    )
    for column in spare:
        if re.fullmatch(pattern, fold(column)):
            warn(
                f"{source} has no column {name!r}, so {effect}."
                f" To use {column!r}, pass {how_to_map(name, column)}; otherwise drop that column."
            )
            return
