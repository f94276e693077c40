"""A numba type of twenty float64 values that is computed with vector instructions.

Twenty is the paper's ensemble. It is five AVX2 registers, or two and a half of AVX-512. LLVM maps
the same code to SSE or NEON.
"""

import math
import operator
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import Any

from llvmlite import binding, ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Callers omit an intrinsic's first parameter, which numba's annotations do not allow for.
intrinsic: Any = extending.intrinsic

WIDTH, PARTS = 4, 5
LANES = WIDTH * PARTS
IS_WIDE = "+avx512f" in binding.get_host_cpu_features().flatten()
_SIZES = (8, 8, 4) if IS_WIDE else (WIDTH,) * PARTS  # of the vectors that hold the lanes
SPACING = 1 + IS_WIDE  # wide vectors use every other register, which begins at a cache line
_WHOLE = ir.LiteralStructType([ir.VectorType(ir.DoubleType(), size) for size in _SIZES])
_2_52 = 2.0**52  # added to a small whole number, it leaves that number in the low bits


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pbkn.Lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WHOLE)


_LANES = LanesType()


def _picked(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    order = list(lanes)
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))


def _parts(builder: Any, value: Any) -> list[Any]:
    """The vectors of a Lanes value; a float is repeated."""
    if value.type == _WHOLE:
        return [builder.extract_value(value, i) for i in range(len(_SIZES))]
    one = builder.insert_element(_WHOLE.elements[0](ir.Undefined), value, ir.IntType(32)(0))
    return [_picked(builder, one, [0] * size) for size in _SIZES]


def _like(vector: Any, value: float) -> Any:
    """A constant: a float, or for an int a whole number."""
    kind = ir.IntType(64) if isinstance(value, int) else ir.DoubleType()
    return ir.VectorType(kind, vector.type.count)([value] * vector.type.count)


def _joined(builder: Any, parts: list[Any]) -> Any:
    whole = _WHOLE(ir.Undefined)
    for i, part in enumerate(parts):
        whole = builder.insert_value(whole, part, i)
    return whole


def _lanewise(emit: Callable[..., Any]) -> Any:
    """A numba function of Lanes or floats, from the LLVM code for one vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_parts(builder, arg) for arg in cgutils.unpack_tuple(builder, args[0])]
        return _joined(builder, [emit(builder, *part) for part in zip(*operands, strict=True)])

    def typed(_: Any, *args: Any) -> Any:
        return _LANES(types.StarArgTuple.from_types(args)), generate

    return intrinsic(typed)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        own = args[0].type
        kind = ir.FunctionType(own, [own] * len(args))
        function = cgutils.get_or_insert_function(
            builder.module, kind, f"llvm.{name}.v{own.count}f64"
        )
        return builder.call(function, args)

    return emit


def _bits(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, _like(vector, 0).type)


def _power_of_two(builder: Any, k: Any) -> Any:
    biased = _bits(builder, builder.fadd(k, _like(k, _2_52 + 1023)))
    return builder.bitcast(builder.shl(biased, _like(k, 52)), k.type)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(_bits(builder, x), _like(x, 52))
    large = builder.or_(biased, _bits(builder, _like(x, _2_52)))
    return builder.fsub(builder.bitcast(large, x.type), _like(x, _2_52 + 1023))


def _summed(builder: Any, x: Any) -> Any:
    for step in (1, 2):
        x = builder.fadd(x, _picked(builder, x, (lane ^ step for lane in range(x.type.count))))
    return x


within_parts = _lanewise(_summed)  # each lane gets the sum of its part
splat = _lanewise(lambda b, x: x)
fma = _lanewise(_llvm("fmuladd"))
fms = _lanewise(lambda b, x, y, z: _llvm("fmuladd")(b, b.fneg(x), y, z))  # z − x y
sqrt = _lanewise(_llvm("sqrt"))
floor = _lanewise(_llvm("floor"))
if_less = _lanewise(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
if_equal = _lanewise(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("==", x, y), yes, no))
_two_to = _lanewise(_power_of_two)
_floor_log2 = _lanewise(_exponent)


def _overload(function: Any, instruction: str) -> None:
    compute = _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y))
    overload(function)(lambda x, y: (lambda x, y: compute(x, y)) if _LANES in (x, y) else None)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, args: Any, sizes: Any = ()) -> Any:
    """Where entry args[1] of the array args[0] lies; or the vectors that start there."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    start = builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])
    if not sizes:
        return start
    places = (builder.gep(start, [ir.IntType(32)(at)]) for at in accumulate(sizes[:-1], initial=0))
    kinds = (ir.VectorType(ir.DoubleType(), size).as_pointer() for size in sizes)
    return list(map(builder.bitcast, places, kinds))


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """``array.flat[index]``, without the test for a negative index."""
    return array.dtype(array, index), lambda *call: call[1].load(_address(*call))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _address(context, builder, signature, args, _SIZES)
        return _joined(builder, [builder.load(place, align=8) for place in places])

    return _LANES(array, index), generate


@intrinsic
def load_columns(_: Any, array: Any, index: Any) -> Any:
    """`WIDTH` values, repeated: lane i gets the one at index + i % WIDTH."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (place,) = _address(context, builder, signature, args, [WIDTH])
        own = builder.load(place, align=8)
        return _joined(
            builder, [_picked(builder, own, (i % WIDTH for i in range(n))) for n in _SIZES]
        )

    return _LANES(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _address(context, builder, signature, args, _SIZES)
        for place, part in zip(places, _parts(builder, args[2]), strict=True):
            builder.store(part, place, align=8)

    return types.void(array, index, value), generate


@intrinsic
def store_part(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The first `WIDTH` lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (place,) = _address(context, builder, signature, args, [WIDTH])
        builder.store(_picked(builder, _parts(builder, args[2])[0], range(WIDTH)), place, align=8)

    return types.void(array, index, value), generate


def _folded(builder: Any, x: Any, y: Any) -> Any:
    """x·y, summed over the parts."""
    pairs = list(zip(_parts(builder, x), _parts(builder, y), strict=True))
    total = builder.fmul(*pairs[0])
    for a, b in pairs[1:]:
        if a.type != total.type:
            halves = (_picked(builder, total, range(at, at + WIDTH)) for at in (0, WIDTH))
            total = builder.fadd(*halves)
        total = _llvm("fmuladd")(builder, a, b, total)
    return total


@intrinsic
def add_product(_: Any, array: Any, index: Any, x: Any, y: Any) -> Any:
    """Add x·y, summed over the parts, to `WIDTH` partial sums that start at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (place,) = _address(context, builder, signature, args, [WIDTH])
        total = builder.fadd(builder.load(place, align=8), _folded(builder, args[2], args[3]))
        builder.store(total, place, align=8)

    return types.void(array, index, x, y), generate


@intrinsic
def dot(_: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_summed(builder, _folded(builder, *args)), ir.IntType(32)(0))

    return types.float64(x, y), generate


_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(11, 0, -1))
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_HALF_PI_LOW = 6.123233995736766e-17  # what the double nearest to π / 2 lacks
_LOG_SERIES = tuple(2 / k for k in range(17, 0, -2))
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094172e-06  # k times the first is exact


@njit(forceinline=True)
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    total = splat(coefficients[0])
    for i in range(1, len(coefficients)):
        total = fma(total, x, coefficients[i])
    return total


@njit(forceinline=True)
def _reduced(x: Any, low: float, high: float) -> Any:
    """k and eʳ − 1, to 1e-14, where x = k·ln 2 + r and |r| ≤ ln 2 / 2. x is clamped first."""
    x = if_less(x, low, low, if_less(high, x, high, x))
    k = floor(fma(x, 1 / math.log(2.0), 0.5))
    r = fms(k, _LN2_LOW, fms(k, _LN2_HIGH, x))
    return k, r * _polynomial(_EXP_SERIES, r)


@njit(forceinline=True)
def exp(x: Any) -> Any:
    """2ᵏ is applied in two halves, so that the product overflows and underflows as it should."""
    k, rest = _reduced(x, -750.0, 750.0)
    half = floor(k * 0.5)
    return (rest + 1.0) * _two_to(half) * _two_to(k - half)


@njit(forceinline=True)
def sigmoid(x: Any) -> Any:
    k, rest = _reduced(0.0 - x, -700.0, 709.6)  # from 709.5 on, 2ᵏ is infinite
    return 1.0 / fma(rest + 1.0, _two_to(k), 1.0)


@njit(forceinline=True)
def tanh(x: Any) -> Any:
    """From e²ˣ − 1, worked out so that a small x keeps its digits."""
    k, rest = _reduced(x + x, -40.0, 40.0)
    power = _two_to(k)
    less_one = fma(rest, power, power - 1.0)
    return less_one / (less_one + 2.0)


@njit(forceinline=True)
def sine(x: Any, quarters: float) -> Any:
    """sin(x + `quarters` · π / 2), to the last digit or so while |x| < 1e6."""
    k = floor(fma(x, 2 / math.pi, 0.5))
    r = fms(k, _HALF_PI_LOW, fms(k, math.pi / 2, x))
    square, k = r * r, k + quarters
    quadrant = fms(floor(k * 0.25), 4.0, k)
    odd = fma(r * square, _polynomial(_SINE_SERIES, square), r)
    value = if_equal(floor(k * 0.5) * 2.0, k, odd, _polynomial(_COSINE_SERIES, square))
    return if_equal(x, 0.0, if_equal(k, 0.0, x, value), if_less(quadrant, 2.0, value, 0.0 - value))


@njit(forceinline=True)
def log(x: Any) -> Any:
    """k·ln 2 + ln m with √½ ≤ m < √2, by the series of 2·atanh((m − 1) / (m + 1))."""
    shift = if_less(x, 1e-300, 64.0, if_less(1e300, x, -64.0, 0.0))  # away from the range's ends
    scaled = x * _two_to(shift)
    k = _floor_log2(scaled * math.sqrt(2.0))
    m = scaled * _two_to(0.0 - k)
    s = (m - 1.0) / (m + 1.0)
    value = fma(k - shift, math.log(2.0), s * _polynomial(_LOG_SERIES, s * s))
    return if_less(0.0, x, if_less(x, math.inf, value, x), if_equal(x, 0.0, -math.inf, math.nan))
