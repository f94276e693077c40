"""What torch's operators mean, in terms of scalars. Anything else is decomposed into these."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbkn.compiler import formulas
from pbkn.compiler.graph import Scalar

Scalars = NDArray[np.object_]


def _primitive(op: str) -> Callable[..., Scalar]:
    return lambda x, *others: x.apply(op, *others)


ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{op: _primitive(op) for op in ("mul", "sqrt", "exp", "log", "sigmoid", "tanh")},
    **{op: _primitive(op) for op in ("sin", "cos", "atan2", "floor", "fmod", "detach")},
    "add": lambda a, b, alpha=1.0: a + b * alpha,
    "sub": lambda a, b, alpha=1.0: a - b * alpha,
    "rsub": lambda a, b, alpha=1.0: b - a * alpha,
    "div": formulas.divide,
    "neg": lambda x: -1.0 * x,  # which turns the sign of a zero too
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.apply("sqrt"),
    "pow": formulas.power,
    "hypot": formulas.hypot,
    "log1p": formulas.log1p,
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "expm1": formulas.expm1,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "atan": lambda x: x.apply("atan2", 1.0),
    "asin": lambda x: x.apply("atan2", formulas.other_leg(x)),
    "acos": lambda x: formulas.other_leg(x).apply("atan2", x),
    "sinh": lambda x: x.apply("tanh") * formulas.cosh(x),
    "cosh": formulas.cosh,
    "asinh": formulas.asinh,
    "atanh": lambda x: 0.5 * (formulas.log1p(x) - formulas.log1p(-x)),
    "abs": formulas.absolute,
    "sign": formulas.sign,
    "sgn": formulas.sign,
    "ceil": formulas.ceil,
    "trunc": formulas.trunc,
    "round": formulas.nearest,
    "remainder": formulas.remainder,
    "floor_divide": lambda a, b: formulas.divide(a, b, "floor"),
    "lerp": formulas.lerp,
    "signbit": formulas.is_negative,
    "copysign": lambda a, b: formulas.is_negative(b).select(-1.0, 1.0) * formulas.absolute(a),
    "relu": formulas.relu,
    "maximum": formulas.maximum,
    "minimum": formulas.minimum,
    "clamp": formulas.clamp,
    "clamp_min": formulas.maximum,
    "clamp_max": formulas.minimum,
    "where": _primitive("select"),
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": lambda a, b: (a < b) + a.apply("equal", b),
    "ge": lambda a, b: (a > b) + a.apply("equal", b),
    "eq": _primitive("equal"),
    "ne": lambda a, b: 1.0 - a.apply("equal", b),
    "isnan": lambda x: 1.0 - x.apply("equal", x),
    "logical_not": lambda x: x.select(0.0, 1.0),
    "logical_and": lambda a, b: a.select(formulas.truth(b), 0.0),
    "logical_or": lambda a, b: a.select(1.0, formulas.truth(b)),
    "logical_xor": lambda a, b: a.select(b.select(0.0, 1.0), formulas.truth(b)),
}


def _reduction(combine: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Scalars]:
    def rule(x: Scalars, dim: Any = None, keepdim: bool = False, **_: Any) -> Scalars:
        dims = range(x.ndim) if dim in (None, [], ()) else np.atleast_1d(dim)
        fold = np.frompyfunc(combine, 2, 1)
        return reduce(lambda part, axis: fold.reduce(part, axis, keepdims=True), dims, x)

    return rule


_sum = _reduction(Scalar.__add__)


def _mean(x: Scalars, *args: Any, **kwargs: Any) -> Scalars:
    total = _sum(x, *args, **kwargs)
    return total * (total.size / x.size)


def _norm(x: Scalars, order: float = 2, *args: Any, **kwargs: Any) -> Scalars:
    if order != 2:
        raise NotImplementedError
    return np.frompyfunc(_primitive("sqrt"), 1, 1)(_sum(x * x, *args, **kwargs))


def _cholesky(A: Scalars, upper: bool = False, **_: Any) -> tuple[Scalars, None]:
    L = A * 0.0
    for j in range(A.shape[-1]):
        column = A[..., j:, j]
        for k in range(j):
            column = column - L[..., j:, k] * L[..., j : j + 1, k]
        pivot = np.frompyfunc(_primitive("sqrt"), 1, 1)(column[..., :1])
        L[..., j : j + 1, j], L[..., j + 1 :, j] = pivot, column[..., 1:] * (1.0 / pivot)
    return (L.mT if upper else L), None


def _solve_triangular(
    A: Scalars, B: Scalars, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Scalars:
    if not left or unitriangular:
        raise NotImplementedError
    order = range(A.shape[-1])[:: -1 if upper else 1]
    rows: dict[int, Scalars] = {}
    for i in order:
        row = B[..., i, :]
        for k, solved in rows.items():
            row = row - A[..., i, k : k + 1] * solved
        rows[i] = row * (1.0 / A[..., i, i : i + 1])
    return np.stack([rows[i] for i in sorted(rows)], axis=-2)


def _searchsorted(
    edges: Scalars, x: Any, *, right: bool = False, side: str | None = None, **_: Any
) -> Scalars:
    """Counts the edges that x is past; NaN is past all. A count needs no `sorter`."""
    is_before = ELEMENTWISE["lt" if right or side == "right" else "le"]
    is_past = np.frompyfunc(lambda edge, value: 1.0 - is_before(edge.lift(value), edge), 2, 1)
    edges = edges if edges.ndim == 1 else edges[..., None, :]
    return _sum(is_past(edges, np.asarray(x, object)[..., None]), -1)


# Results need only have the right size: the tracer gives them their shape.
ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "prod": _reduction(Scalar.__mul__),
    "amax": _reduction(formulas.maximum),
    "amin": _reduction(formulas.minimum),
    "any": _reduction(ELEMENTWISE["logical_or"]),
    "all": _reduction(ELEMENTWISE["logical_and"]),
    "linalg_vector_norm": _norm,
    "cumsum": lambda x, dim, **_: np.cumsum(x, dim),
    "searchsorted": _searchsorted,
    "bucketize": lambda x, edges, **options: _searchsorted(edges, x, **options),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}

# Operators whose result shows the sign of a zero.
SIGNED = {"atan2", "signbit", "copysign"}

# Operators that only move values about, or fill with zeros: they are run on the nodes' numbers.
MOVES = {
    "cat",
    "stack",
    "clone",
    "_unsafe_view",
    "repeat",
    "flip",
    "roll",
    "tril",
    "triu",
    "diag_embed",
    "select_backward",
    "slice_backward",
    "diagonal_backward",
    "select_scatter",
    "slice_scatter",
}

# Operators that read only the shape of their argument.
SHAPE_ONLY = {
    *(f"{kind}_like" for kind in ("zeros", "ones", "empty", "full")),
    *(f"new_{kind}" for kind in ("zeros", "ones", "empty", "full", "empty_strided")),
    "zero",
    "is_same_size",
}
