"""A listing as a file's arrays, and back. The kernels check no index, so the reader checks all."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbkn.compiler.graph import MOST_NODES
from pbkn.compiler.listing import KINDS, Code, Listing, Shapes
from pbkn.storage.container import Arrays, require

Sizes = Mapping[str, int]
_CONST, _INPUT = KINDS.index("const"), KINDS.index("input")
_TOTAL, _DENSE, _PICK = map(KINDS.index, ("total", "dense", "pick"))
_OPERANDS = {"const": 0, "input": 0, "select": 3}
_OPERANDS |= dict.fromkeys(("add", "sub", "mul", "div", "less", "equal", "atan2", "fmod"), 2)
_COUNTS = np.array([_OPERANDS.get(kind, 1) for kind in KINDS], np.int32)


def to_arrays(listing: Listing, prefix: str) -> Arrays:
    nodes = {"operands": listing.operands}
    nodes |= {f"inputs.{name}": own for name, own in listing.inputs.items()}
    nodes |= {f"outputs.{name}": own for name, own in listing.outputs.items()}
    smallest = np.min_scalar_type(len(listing.kinds))
    arrays = {name: own.astype(smallest) for name, own in nodes.items()}
    arrays["kinds"] = listing.kinds
    arrays["details"] = listing.details[np.isin(listing.kinds, (_CONST, _DENSE, _PICK))]
    return {prefix + name: array for name, array in arrays.items()}


def _numbers(array: Any, end: int) -> Code:
    require(array.ndim == 1 and array.dtype.kind == "u", "a list of nodes holds other things")
    require(array.max(initial=0) < end, "it names a node or an operation that does not exist")
    return array.astype(np.int32)


def from_arrays(
    arrays: Arrays, prefix: str, inputs: Sizes, outputs: Sizes, shapes: Shapes | None = None
) -> Listing:
    """Only a step has `shapes`, and may use matrices and sums over the members."""
    kinds = _numbers(arrays[f"{prefix}kinds"], _TOTAL if shapes is None else _PICK + 1)
    size, is_dense, is_pick = len(kinds), kinds == _DENSE, kinds == _PICK
    require(0 < size <= MOST_NODES, "a graph is empty or too large")
    details, has_detail = np.zeros(size), is_dense | is_pick | (kinds == _CONST)
    stored = arrays[f"{prefix}details"]
    is_whole = stored.dtype == np.float64 and stored.shape == (has_detail.sum(),)
    require(is_whole, "a constant is missing")
    details[has_detail] = stored

    rows, columns = np.array(shapes or (), np.int64).reshape(-1, 2).T
    require(np.isin(details[is_dense], 2 * np.arange(len(rows))).all(), "a layer has no matrix")
    matrix, counts, height = details[is_dense].astype(int) // 2, _COUNTS[kinds], np.zeros(size)
    counts[is_dense], height[is_dense] = columns[matrix], rows[matrix]
    operands = _numbers(arrays[f"{prefix}operands"], size)
    require(len(operands) == counts.sum(dtype=np.int64), "an operation lacks an operand")
    reader = np.repeat(np.arange(size), counts)
    require((operands < reader).all(), "a value is read before it is worked out")
    require((is_dense[operands] == is_pick[reader]).all(), "a layer is mistaken for a value")
    row, most = details[is_pick], height[operands[is_pick[reader]]]
    require(((row >= 0) & (row < most) & (row == row.round())).all(), "a layer lacks a row")

    def named(side: str, sizes: Sizes) -> dict[str, Code]:
        found = {name: _numbers(arrays[f"{prefix}{side}.{name}"], size) for name in sizes}
        for name, own in found.items():
            require(len(own) == sizes[name] and not is_dense[own].any(), f"{name!r} does not fit")
        return found

    given, wanted = named("inputs", inputs), named("outputs", outputs)
    listed = np.sort(np.concatenate([np.empty(0, np.int32), *given.values()]))
    require(np.array_equal(listed, (kinds == _INPUT).nonzero()[0]), "its inputs are mixed up")
    return Listing(kinds.astype(np.uint8), counts, operands, details, given, wanted)
