"""Reading and writing a tensor at positions, which may themselves be computed.

The machine has no addressing, so a computed position chooses among all entries along its axis.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pbkn.compiler.graph import Graph, Scalar, Untraceable

Nodes = NDArray[np.int64]
Position = Sequence[Scalar]  # a coordinate for each axis

LONGEST_TABLE = 4096  # entries that one computed position chooses among
READS = ("index", "index_select", "gather")
WRITES = ("index_put", "scatter_add")


def positions(
    graph: Graph, name: str, args: Any, computed: Callable[[Tensor], Nodes | None]
) -> Nodes:
    """(..., axis): the coordinates of each entry that the operator reads or writes.

    torch lays them out, by indexing tables that hold the coordinates instead of the values.
    """
    shape, is_list = list(args[0].shape), name in ("index", "index_put")
    indices = list(args[1]) if is_list else [args[2]]
    along = [[graph.const(i) for i in range(length)] for length in shape]
    axis = 0 if is_list else args[1] % len(shape)
    choices = 1
    for i, index in enumerate(indices):
        is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
        if (nodes := computed(index)) is not None:
            if is_mask:
                raise Untraceable("it indexes by a computed mask (use torch.where instead)")
            choices *= shape[axis]
            along[axis], shape[axis] = nodes.ravel().tolist(), nodes.size
            indices[i] = torch.arange(nodes.size).view(nodes.shape)
        axis += index.ndim if is_mask else 1
    if choices > LONGEST_TABLE:
        raise Untraceable(f"it indexes more than {LONGEST_TABLE:,} entries by a computed value")
    read = {"index_put": "index", "scatter_add": "gather"}.get(name, name)
    given = (indices,) if is_list else (args[1], indices[0])
    tables = (
        torch.tensor(nodes).view(-1, *[1] * (len(shape) - 1 - axis)).expand(shape)
        for axis, nodes in enumerate(along)
    )
    return np.stack([getattr(torch.ops.aten, read)(t, *given).numpy() for t in tables], axis=-1)


def read(graph: Graph, table: Nodes, where: Nodes) -> Nodes:
    if graph.constants.keys() >= set(where.ravel().tolist()):  # the usual case, and quicker
        coordinates = np.array([graph.constants[node] for node in where.ravel().tolist()], np.int64)
        return table[tuple(np.moveaxis(coordinates.reshape(where.shape), -1, 0))]
    found = [_entry(graph, table, position).index for position in _each(graph, where, table.shape)]
    return np.array(found, np.int64).reshape(where.shape[:-1])


def write(graph: Graph, table: Nodes, where: Nodes, values: Nodes, accumulate: bool) -> Nodes:
    table = table.copy()
    for position, value in zip(_each(graph, where, table.shape), values.flat, strict=True):
        for place, is_hit in _candidates(graph, position, table.shape):
            old = int(table[place])
            otherwise = graph.zero if accumulate else old
            chosen = graph.apply("select", is_hit.index, int(value), otherwise)
            table[place] = graph.apply("add", old, chosen) if accumulate else chosen
    return table


def _each(graph: Graph, where: Nodes, shape: tuple[int, ...]) -> Iterator[Position]:
    """The positions, with negative coordinates counted from the end."""
    for nodes in where.reshape(-1, len(shape)).tolist():
        coordinates = (Scalar(graph, node) for node in nodes)
        yield [i + (i < 0.0) * length for i, length in zip(coordinates, shape, strict=True)]


def _entry(graph: Graph, table: Nodes, position: Position) -> Scalar:
    """NaN outside of the table, where torch would raise."""
    if not position:
        return Scalar(graph, int(table))
    i, rest = position[0], position[1:]
    if i.index in graph.constants:
        return _entry(graph, table[int(graph.constants[i.index])], rest)

    def among(first: int, end: int) -> Scalar:
        if end - first == 1:
            return _entry(graph, table[first], rest)
        middle = (first + end) // 2
        return (i < middle).select(among(first, middle), among(middle, end))

    return ((i > -1.0) * (i < len(table))).select(among(0, len(table)), math.nan)


def _candidates(
    graph: Graph, position: Position, shape: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], Scalar]]:
    """Each place that the position can be, and whether it is."""
    if not position:
        yield (), Scalar(graph, graph.one)
        return
    known = graph.constants.get(position[0].index)
    for i in range(shape[0]) if known is None else [int(known)]:
        for rest, is_hit in _candidates(graph, position[1:], shape[1:]):
            yield (i, *rest), position[0].apply("equal", i) * is_hit
