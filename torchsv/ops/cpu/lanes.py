"""A Numba type for a SIMD vector of `WIDTH` float64 numbers, with its arithmetic.

A kernel gives each position in the vector, or lane, a problem of its own: one matrix, or one time series. It is
then written as if for a single problem, and every instruction serves `WIDTH` of them. A plain number in an
expression stands for a vector that has it in every lane.

Lanes cannot branch apart. A comparison gives a mask, which is a vector of zeros and ones. `where` chooses by a
mask, a product of masks is their "and", and `anywhere` says whether any lane is set.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

# The width is that of one register: eight lanes in narrower registers spill, and take twice as long. It is read from
# the same features that key Numba's cache, so cached code always has the right one.
WIDTH = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4
DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_ZEROS, _ONES, _MANTISSA_BITS = DOUBLES([0.0] * WIDTH), DOUBLES([1.0] * WIDTH), _INTEGERS([52] * WIDTH)

# A helper can be called from compiled code only, and cannot allocate. Its arithmetic is never reordered.
HELPER_OPTIONS = {
    "error_model": "numpy",
    "fastmath": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
helper = njit(**HELPER_OPTIONS)


class Lanes(types.Type):
    """The type that Numba gives a vector."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes = Lanes()


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES)


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Return a vector as it is, and a number copied to every lane."""
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _lanewise(emit: Callable[..., Any], result: Any = lanes) -> Any:
    """Return a compiled function of vectors or numbers, whose LLVM code `emit(builder, *vectors)` writes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, value, kind) for value, kind in pairs))

    typers = {
        1: lambda _, a: (result(a), generate),
        2: lambda _, a, b: (result(a, b), generate),
        3: lambda _, a, b, c: (result(a, b, c), generate),
    }
    return intrinsic(typers[emit.__code__.co_argcount - 1])


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(DOUBLES, [DOUBLES] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), values)


def _operator(symbols: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    operation = _lanewise(emit)

    def implement(a: Any, b: Any) -> Any:
        return (lambda a, b: operation(a, b)) if lanes in (a, b) else None

    for symbol in symbols:
        overload(symbol, strict=False)(implement)


_operator((operator.add, operator.iadd), lambda b, x, y: b.fadd(x, y))
_operator((operator.sub, operator.isub), lambda b, x, y: b.fsub(x, y))
_operator((operator.mul, operator.imul), lambda b, x, y: b.fmul(x, y))
_operator((operator.truediv,), lambda b, x, y: b.fdiv(x, y))
_operator((operator.le,), lambda b, x, y: b.select(b.fcmp_ordered("<=", x, y), _ONES, _ZEROS))
_operator((operator.ge,), lambda b, x, y: b.select(b.fcmp_ordered(">=", x, y), _ONES, _ZEROS))

# Kernels ask for a fused multiply-add by name: left to itself, LLVM fuses differently in fresh and in cached code.
fma = _lanewise(lambda b, x, y, z: _llvm(b, "fmuladd", x, y, z))  # x y + z
fnma = _lanewise(lambda b, x, y, z: _llvm(b, "fmuladd", b.fneg(x), y, z))  # z - x y
splat = _lanewise(lambda b, x: x)  # a number in every lane
absolute = _lanewise(lambda b, x: _llvm(b, "fabs", x))
sqrt = _lanewise(lambda b, x: _llvm(b, "sqrt", x))
floor = _lanewise(lambda b, x: _llvm(b, "floor", x))
larger = _lanewise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))  # y where either is NaN
where = _lanewise(lambda b, mask, x, y: b.select(b.fcmp_ordered(">", mask, _ZEROS), x, y))
_low_bits_as_exponent = _lanewise(lambda b, x: b.bitcast(b.shl(b.bitcast(x, _INTEGERS), _MANTISSA_BITS), DOUBLES))


def _any_lane(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", mask, _ZEROS), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _exponent_in_low_bits(builder: Any, x: Any) -> Any:
    """Return 2^52 plus the biased exponent of a positive `x`, by bits alone: AVX2 converts no int64."""
    exponent = builder.lshr(builder.bitcast(x, _INTEGERS), _MANTISSA_BITS)
    return builder.bitcast(builder.or_(exponent, builder.bitcast(DOUBLES([2.0**52] * WIDTH), _INTEGERS)), DOUBLES)


anywhere = _lanewise(_any_lane, types.boolean)
_exponent_as_low_bits = _lanewise(_exponent_in_low_bits)


_LN2 = math.log(2)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_ROUNDER = 2.0**52 + 1023  # adding it leaves a whole number, with the exponent's bias, in the lowest bits


@helper
def exp(x: Any) -> Any:
    """Return the exponential, to a few units in the last place. `x` is first clipped to between -700 and 700."""
    x = where(x >= 700.0, 700.0, larger(-700.0, x))
    power = floor(x * (1 / _LN2) + 0.5)
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    total = splat(0.0)
    for coefficient in _TAYLOR:
        total = fma(total, rest, coefficient)
    return total * _low_bits_as_exponent(power + _ROUNDER)


@helper
def split_exponent(x: Any) -> tuple[Any, Any]:
    """Return a mantissa, whose size is within a factor sqrt(2) of 1, and the power of 2 that makes it `x`."""
    power = _exponent_as_low_bits(absolute(x) * math.sqrt(2)) - _ROUNDER
    return x * _low_bits_as_exponent(_ROUNDER - power), power


@helper
def rough_log(x: Any) -> Any:
    """Return the logarithm to within 2e-6, and to rounding near x = 1, which is all that a solver's step needs."""
    mantissa, power = split_exponent(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return power * _LN2 + s * fma(s * s, fma(s * s, 0.4, 2 / 3), 2.0)


@helper
def log(x: Any) -> Any:
    """Return the logarithm of a positive `x`: the rough one, plus two terms of the series for what that leaves."""
    rough = rough_log(x)
    rest = fma(x, exp(0.0 - rough), -1.0)
    return rough + fnma(0.5 * rest, rest, rest)
