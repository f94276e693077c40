"""torch's elementwise functions in terms of the graph's primitives.

They agree with torch at NaN and infinity too, and keep their digits near zero. A branch that is
not chosen must have a finite derivative, because the gradient multiplies it by zero.
"""

import math
import sys

from pbkn.compiler.graph import Scalar

# Beyond this, repeated squaring is less exact than a logarithm.
LARGEST_SQUARED_POWER = 1024


def sign(x: Scalar) -> Scalar:
    return (x > 0.0) - (x < 0.0)


def absolute(x: Scalar) -> Scalar:
    return x.select(x * sign(x), 0.0)  # which is not −0.0


def truth(x: Scalar) -> Scalar:
    return x.select(1.0, 0.0)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return b.apply("equal", b).select((a < b).select(b, a), b)  # NaN wins, on either side


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return b.apply("equal", b).select((a > b).select(b, a), b)


def clamp(x: Scalar, low: Scalar | None = None, high: Scalar | None = None) -> Scalar:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def relu(x: Scalar) -> Scalar:
    return (x < sys.float_info.min).select(0.0, x)  # NaN passes, and the slope at 0 is 0


def ceil(x: Scalar) -> Scalar:
    return -1.0 * (-1.0 * x).apply("floor")


def trunc(x: Scalar) -> Scalar:
    return (x < 0.0).select(ceil(x), x.apply("floor"))


def _is_odd(whole: Scalar) -> Scalar:
    return whole > 2.0 * (0.5 * whole).apply("floor")


def nearest(x: Scalar) -> Scalar:
    """Ties go to the even number."""
    down = (size := absolute(x)).apply("floor")
    up = (size - down).apply("equal", 0.5).select(_is_odd(down), size - down > 0.5)
    return x.select(sign(x) * (down + up), x)


def _is_across(rest: Scalar, divisor: Scalar) -> Scalar:
    """Whether the rest of a division has the other sign than the divisor."""
    return (divisor < 0.0).select(rest > 0.0, rest < 0.0)


def remainder(a: Scalar, b: Scalar) -> Scalar:
    rest = a.apply("fmod", b)
    return _is_across(rest, b).select(rest + b, rest)


def divide(a: Scalar, b: Scalar, rounding_mode: str | None = None) -> Scalar:
    if rounding_mode != "floor":
        return trunc(a / b) if rounding_mode else a / b
    rest = a.apply("fmod", b)  # exact, where a / b may round up to a whole number
    return b.select(nearest((a - rest) / b - _is_across(rest, b)), a / b)


def lerp(a: Scalar, b: Scalar, weight: Scalar) -> Scalar:
    """Exact at both ends."""
    return (absolute(weight) < 0.5).select(a + weight * (b - a), b - (b - a) * (1.0 - weight))


def is_negative(x: Scalar) -> Scalar:
    """As −0.0 is."""
    return x.select(x, 1.0 / x) < 0.0


def _whole_power(x: Scalar, exponent: int) -> Scalar:
    if exponent < 2:
        return x if exponent else x.lift(1.0)
    half = _whole_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def power(x: Scalar, exponent: Scalar) -> Scalar:
    value = x.graph.constants.get(exponent.index, math.nan)
    if abs(value) <= LARGEST_SQUARED_POWER and (2 * value).is_integer():
        result = _whole_power(x, int(abs(value))) * (x.apply("sqrt") if value % 1 else 1.0)
        return result if value >= 0 else 1.0 / result
    is_zero, is_flat = x.apply("equal", 0.0), exponent.apply("equal", 0.0)
    logarithm = is_zero.select(1.0, absolute(x)).apply("log")
    size = (exponent * logarithm).apply("exp")
    is_whole = exponent.apply("equal", exponent.apply("floor"))
    negative = is_whole.select(_is_odd(exponent).select(-1.0, 1.0), math.nan)
    result = (x < 0.0).select(negative, 1.0) * size
    at_zero = (exponent < 0.0).select(math.inf, (exponent > 0.0).select(0.0, math.nan))
    is_one = absolute(x).apply("equal", 1.0) * (1.0 - (absolute(exponent) < math.inf))
    is_one = is_one * (x > 0.0).select(1.0, is_whole)
    # 0⁰, inf⁰ and 1 to the power of inf or NaN are 1, which the logarithm cannot give.
    is_one = is_one + is_flat * (is_zero + 1.0 - (absolute(x) < math.inf))
    return is_one.select(1.0, is_zero.select(at_zero, result))


def hypot(a: Scalar, b: Scalar) -> Scalar:
    """Rescaled where the squares would leave the range of float64."""
    square = a * a + b * b
    scale = (square > 1e300).select(2.0**-600, (square < 1e-300).select(2.0**600, 1.0))
    a, b = a * scale, b * scale
    return (a * a + b * b).apply("sqrt") / scale


def log1p(x: Scalar) -> Scalar:
    """The logarithm of the rounded sum, plus what the rounding lost."""
    total = 1.0 + x
    return total.apply("log") + (x < 1.0).select(x - (total - 1.0), 0.0).apply("detach")


def expm1(x: Scalar) -> Scalar:
    return (0.5 * x).apply("tanh") * (x.apply("exp") + 1.0)


def cosh(x: Scalar) -> Scalar:
    return 0.5 * (x.apply("exp") + (-x).apply("exp"))


def asinh(x: Scalar) -> Scalar:
    side = (x < 0.0).select(-1.0, 1.0)
    size = side * x
    is_huge = size > 1e17  # then it is ln 2x, and the square might overflow
    square = _whole_power(is_huge.select(0.0, size), 2)
    logarithm = log1p(size + square / (1.0 + (1.0 + square).apply("sqrt")))
    return side * (logarithm + is_huge * math.log(2))


def other_leg(x: Scalar) -> Scalar:
    """√(1 − x²), factored so as to be exact near ±1."""
    return ((1.0 - x) * (1.0 + x)).apply("sqrt")
