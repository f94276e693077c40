"""Records what a torch function does to its inputs, as a graph.

The function runs on real tensors. Beside each storage that depends on an input lies a shadow of
node numbers, so views and writes in place need no rules of their own. Autograd's operators pass
through here like any others, which is how the Jacobians of f and h reach the graph.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from pbkn.runtime.compiler import rules
from pbkn.runtime.compiler.graph import Graph, Scalar, Untraceable
from pbkn.statespace.watching import taken_out

Nodes = NDArray[np.int64]


class _StaysInTorch(TorchFunctionMode):
    """Calls such as `numpy` reach no operator, so their results would be recorded as constants."""

    def __init__(self, varies: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.varies = varies

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if any(map(self.varies, taken_out(func, args, kwargs))):
            raise Untraceable(f"it takes values out of torch (with {func.__name__})")
        return func(*args, **kwargs)


class Tracer(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its own compiler, which takes a second

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.matrices: list[Nodes] = []
        # The tensor is kept alive so that its address is not used again.
        self._shadows: dict[int, tuple[Tensor, Nodes]] = {}
        self._guard = _StaysInTorch(self._varies)

    def __enter__(self) -> "Tracer":
        self._guard.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._guard.__exit__(*error)

    def watch(self, tensor: Tensor, shared_matrix: bool = False) -> Nodes:
        """Make the entries of `tensor` inputs of the graph.

        A `shared_matrix` W is the same in all lanes, and ``x @ W.T`` becomes one dense node.
        """
        nodes = np.array([self.graph.input() for _ in range(tensor.numel())], dtype=np.int64)
        self._write(tensor, nodes)
        if shared_matrix:
            self.matrices.append(nodes.reshape(tensor.shape))
        return nodes

    def nodes(self, tensor: Tensor) -> Nodes:
        if self._varies(tensor):
            return self._shadow(tensor).copy()
        values = np.array(tensor.tolist(), dtype=np.float64).reshape(tensor.shape)
        return np.array([*map(self.graph.const, values.flat)], np.int64).reshape(values.shape)

    def _varies(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self._shadows

    def _shadow(self, tensor: Tensor) -> Nodes:
        whole = self._shadows[tensor.untyped_storage().data_ptr()][1]
        strides = [8 * stride for stride in tensor.stride()]
        start = whole[int(tensor.storage_offset()) :]
        return np.lib.stride_tricks.as_strided(start, tuple(tensor.shape), strides)

    def _write(self, tensor: Tensor, nodes: Nodes) -> None:
        if tensor.numel() == 0:
            return
        if not self._varies(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.new_empty(0).set_(tensor.untyped_storage(), 0, (size,), (1,))
            shadow = np.zeros(size, np.int64) if size == tensor.numel() else self.nodes(whole)
            self._shadows[tensor.untyped_storage().data_ptr()] = (tensor, shadow)
        self._shadow(tensor)[...] = np.reshape(nodes, tensor.shape)

    def _scalars(self, value: Tensor | float) -> rules.Scalars:
        nodes = self.nodes(value) if isinstance(value, Tensor) else self.graph.const(value)
        return np.asarray(np.frompyfunc(lambda i: Scalar(self.graph, i), 1, 1)(nodes), object)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable(f"it draws random numbers ({name})")
        if not any(map(self._varies, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        if name == "detach":
            func = torch.ops.aten.clone.default  # its own storage, for its own nodes
        elif func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        name = name.removesuffix("_")  # an operator that works in place means the same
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
                self._write(tensor, nodes)
        return result

    def _meaning(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        """The nodes of each of the operator's results; None for a constant."""
        if name in rules.SHAPE_ONLY:
            return None
        if name == "_to_copy":
            wanted = kwargs.get("dtype") or args[0].dtype
            if wanted.is_floating_point or wanted == args[0].dtype or args[0].dtype == torch.bool:
                return self.nodes(args[0])
        if name in ("copy", "fill"):
            return np.broadcast_to(_numbers(self._scalars(args[1])), args[0].shape)
        # These two only move values unless their last argument says to add, or to pad with more.
        plain = {"index_put": 3, "constant_pad_nd": 2}
        if name in rules.MOVES or (name in plain and not any(args[plain[name] :])):
            return self._moved(name, func, args, kwargs)
        if name == "mm" and len(args[0]) == 1:
            right = self.nodes(args[1])
            for number, matrix in enumerate(self.matrices):
                if np.array_equal(matrix, right.T):
                    operands = self.nodes(args[0])[0].tolist()
                    return np.array(self.graph.dense(number, False, operands, len(matrix)))
        if name in rules.ELEMENTWISE:
            operands = [None if arg is None else self._scalars(arg) for arg in args]
            rule: Callable[..., Scalar] = rules.ELEMENTWISE[name]
            each = np.frompyfunc(lambda *scalars: rule(*scalars, **kwargs), len(args), 1)
            return _numbers(each(*operands))
        if name in rules.ON_ARRAYS:
            found = rules.ON_ARRAYS[name](*tree_map_only(Tensor, self._scalars, args), **kwargs)
            return [part if part is None else _numbers(part) for part in tree_leaves(found)]
        raise NotImplementedError

    def _moved(self, name: str, func: Any, args: Any, kwargs: Any) -> Nodes:
        def numbered(tensor: Tensor) -> Tensor:
            return torch.from_numpy(self.nodes(tensor))  # node 0 is the constant 0

        # Which argument, if any, holds positions instead of values.
        positions = {"index": 1, "index_put": 1, "index_select": 2, "gather": 2}.get(name)
        if positions is not None and any(map(self._varies, tree_leaves(args[positions]))):
            raise Untraceable("it indexes by a computed value (use torch.where instead)")
        moved = [
            arg if i == positions else tree_map_only(Tensor, numbered, arg)
            for i, arg in enumerate(args)
        ]
        return func(*moved, **kwargs).numpy()


def _numbers(scalars: Any) -> Nodes:
    return np.vectorize(lambda scalar: scalar.index, otypes=[np.int64])(scalars)
