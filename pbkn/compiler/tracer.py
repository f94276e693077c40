"""Records what a torch function does to its inputs, as a graph.

The function runs on real tensors. Beside each storage that depends on an input lies a shadow of
node numbers, so views and writes in place need no rules of their own. Autograd's operators pass
through here like any others, which is how the Jacobians of f and h reach the graph.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from pbkn.compiler import formulas, indexing, rules
from pbkn.compiler.graph import Graph, Node, Scalar, Untraceable, without_garbage_collection
from pbkn.compiler.indexing import Nodes

_ARITHMETIC = ("add", "sub", "mul", "div")
_PRODUCTS = ("mm", "bmm", "mv", "dot")
_CASTS = ("_to_copy", "convert_element_type", "copy", "fill", "add")  # may give another type


class Tracer(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its own compiler, which takes a second

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.matrices: list[Nodes] = []
        self.calls: list[tuple[str, list[int], list[int]]] = []  # names, arguments and results
        # The tensor is kept alive so that its address is not used again.
        self._shadows: dict[int, tuple[Tensor, Nodes]] = {}
        self._entered: list[ExitStack] = []  # decompositions enter it again

    def __enter__(self) -> "Tracer":
        self._entered.append(stack := ExitStack())
        stack.enter_context(without_garbage_collection())
        stack.enter_context(np.errstate(all="ignore"))  # constants may be NaN
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        with self._entered.pop():
            super().__exit__(*error)

    def watch(self, tensor: Tensor, shared_matrix: bool = False) -> Nodes:
        """Make the entries of `tensor` inputs of the graph.

        A `shared_matrix` W is the same in all lanes, and ``x @ W.T`` becomes one dense node.
        """
        nodes = np.array([self.graph.input() for _ in range(tensor.numel())], dtype=np.int64)
        self._write(tensor, nodes)
        if shared_matrix:
            self.matrices.append(nodes.reshape(-1, *tensor.shape[-2:])[0])  # its first fold
        return nodes

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over all lanes. It is called while tracing."""
        result, graph = tensor.clone(), self.graph
        with _disable_current_modes():
            nodes = self.nodes(tensor).ravel().tolist()
            sums = [node and graph.intern(Node("total", (node,))) for node in nodes]
            self._write(result, np.array(sums, np.int64))
        return result

    def call(self, name: str, arguments: Tensor, size: int) -> Tensor:
        """The results of a function that stays outside of the graph, as new inputs."""
        with _disable_current_modes():
            nodes = self.nodes(arguments).ravel().tolist()
            results = next((own for *call, own in self.calls if call == [name, nodes]), None)
            if results is None:
                results = [self.graph.input() for _ in range(size)]
                self.calls.append((name, nodes, results))
            return self.standing_for(results, *arguments.shape[:-1], size)

    def standing_for(self, nodes: list[int], *shape: int) -> Tensor:
        """A tensor whose entries are these nodes. Its values mean nothing."""
        self._write(tensor := torch.ones(shape, dtype=torch.float64), np.array(nodes, np.int64))
        return tensor

    def nodes(self, tensor: Tensor) -> Nodes:
        if self.varies(tensor):
            return self._shadow(tensor).copy()
        values = np.array(tensor.tolist(), dtype=np.float64).ravel().tolist()
        return np.array([*map(self.graph.const, values)], np.int64).reshape(tensor.shape)

    def varies(self, value: Any) -> bool:
        """Whether a tensor, or any in a list, depends on an input."""
        if not isinstance(value, Tensor):
            return isinstance(value, list | tuple) and any(map(self.varies, value))
        return value.untyped_storage().data_ptr() in self._shadows and value.numel() > 0

    def _shadow(self, tensor: Tensor) -> Nodes:
        whole = self._shadows[tensor.untyped_storage().data_ptr()][1]
        strides = [8 * stride for stride in tensor.stride()]
        return np.ndarray(tensor.shape, np.int64, whole, 8 * int(tensor.storage_offset()), strides)

    def _write(self, tensor: Tensor, nodes: Nodes) -> None:
        if tensor.numel() == 0:
            return
        if not self.varies(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.new_empty(0).set_(tensor.untyped_storage(), 0, (size,), (1,))
            shadow = np.zeros(size, np.int64) if size == tensor.numel() else self.nodes(whole)
            self._shadows[tensor.untyped_storage().data_ptr()] = (tensor, shadow)
        self._shadow(tensor)[...] = np.reshape(nodes, tensor.shape)

    def _operand(self, value: Tensor | float) -> Nodes:
        return self.nodes(value) if isinstance(value, Tensor) else np.array(self.graph.const(value))

    def _scalars(self, value: Tensor | float, is_signed: bool = False) -> rules.Scalars:
        nodes = self._operand(value)
        if is_signed:  # the graph's zero has no sign, so it is taken from the value itself
            own = np.signbit(value.tolist() if isinstance(value, Tensor) else value)
            nodes = np.where((nodes == 0) & own, self.graph.const(-0.0, is_signed), nodes)
        each = np.frompyfunc(partial(Scalar, self.graph), 1, 1)
        return np.asarray(each(nodes), object)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable(f"it draws random numbers ({name})")
        if not self.varies((*args, *kwargs.values())):
            return func(*args, **kwargs)
        if name == "detach":
            func = torch.ops.aten.clone.default  # its own storage, for its own nodes
        elif func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        name = name.removesuffix("_")  # an operator that works in place means the same
        if name.startswith("bitwise_") and all(_is_boolean(arg) for arg in args):
            name = name.replace("bitwise_", "logical_")
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select"):
            raise Untraceable(
                "it branches on a value or turns one into a number (use torch.where instead)"
            )
        try:
            found = self._meaning(name, func, args, kwargs)
        except (NotImplementedError, TypeError):
            with self:
                result = decomposition_table.get(func, func.decompose)(*args, **kwargs)
            if result is NotImplemented:
                raise Untraceable(f"it uses torch's {name!r}, which has no compiled form") from None
            return result
        result = func(*args, **kwargs)
        if name == "zero":
            found = np.zeros(result.shape, np.int64)
        for tensor, nodes in zip(tree_leaves(result), tree_leaves(found), strict=False):
            if nodes is not None:
                is_cast = name in _CASTS and not tensor.is_floating_point()
                self._write(tensor, self._cast(nodes, tensor.dtype) if is_cast else nodes)
        return result

    def _cast(self, nodes: Nodes, dtype: torch.dtype) -> Nodes:
        """Truth values and integers are held as floats."""
        rule = formulas.truth if dtype == torch.bool else formulas.trunc
        return _numbers(np.frompyfunc(lambda i: rule(Scalar(self.graph, i)), 1, 1)(nodes))

    def _meaning(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        """The nodes of each of the operator's results; None for a constant."""
        if name in rules.SHAPE_ONLY:
            return None
        if name in ("_to_copy", "copy_strided", "convert_element_type"):
            return self.nodes(args[0])
        if name in ("copy", "fill"):
            return np.broadcast_to(self._operand(args[1]), args[0].shape)
        if name in rules.MOVES or (name == "constant_pad_nd" and not any(args[2:])):
            # Node 0 is the constant 0.
            numbered = tree_map_only(Tensor, lambda t: torch.from_numpy(self.nodes(t)), args)
            return func(*numbered, **kwargs).numpy()
        if name in indexing.READS + indexing.WRITES:
            return self._indexed(name, args)
        if name in _PRODUCTS:
            return self._product(*map(self.nodes, args))
        if name in _ARITHMETIC and len(args) == 2 and not kwargs:  # most of a step: no `Scalar`
            apply = np.frompyfunc(partial(self.graph.apply, name), 2, 1)
            return np.asarray(apply(*map(self._operand, args)), np.int64)
        if name in rules.ELEMENTWISE:
            operands: list[Any] = [
                None if arg is None else self._scalars(arg, name in rules.SIGNED) for arg in args
            ]
            rule: Callable[..., Scalar] = rules.ELEMENTWISE[name]
            return _numbers(np.frompyfunc(partial(rule, **kwargs), len(args), 1)(*operands))
        if name in rules.ON_ARRAYS:
            found = rules.ON_ARRAYS[name](*tree_map_only(Tensor, self._scalars, args), **kwargs)
            return [part if part is None else _numbers(part) for part in tree_leaves(found)]
        raise NotImplementedError

    def _product(self, left: Nodes, right: Nodes) -> Nodes:
        left, columns = np.atleast_2d(left), right[None] if right.ndim == 1 else right.mT
        if left.shape[:-1] == (1,):
            for number, matrix in enumerate(self.matrices):
                if np.array_equal(matrix, columns):
                    return np.array(self.graph.dense(number, False, left[0].tolist(), len(matrix)))
        batches = (
            part.reshape(math.prod(left.shape[:-2]), *part.shape[-2:]) for part in (left, columns)
        )
        pairs = zip(*(batch.tolist() for batch in batches), strict=True)
        return np.array([self.graph.inner(a, b) for A, B in pairs for a in A for b in B], np.int64)

    def _indexed(self, name: str, args: Any) -> Nodes:
        def computed(index: Tensor) -> Nodes | None:
            return self.nodes(index) if self.varies(index) else None

        table = self.nodes(args[0])
        where = indexing.positions(self.graph, name, args, computed)
        if name in indexing.READS:
            return indexing.read(self.graph, table, where)
        if name == "scatter_add":
            values = self.nodes(args[3])[tuple(map(slice, where.shape[:-1]))]
            return indexing.write(self.graph, table, where, values, accumulate=True)
        values = self.nodes(args[2])[(0,) * max(0, args[2].ndim + 1 - where.ndim)]
        values = np.broadcast_to(values, where.shape[:-1])
        return indexing.write(self.graph, table, where, values, accumulate=any(args[3:]))


def _is_boolean(value: Any) -> bool:
    return value.dtype == torch.bool if isinstance(value, Tensor) else isinstance(value, bool)


def _numbers(scalars: Any) -> Nodes:
    scalars = np.asarray(scalars, object)
    return np.array([scalar.index for scalar in scalars.flat], np.int64).reshape(scalars.shape)
