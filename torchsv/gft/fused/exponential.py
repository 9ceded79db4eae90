"""The matrix exponential and its derivative, by a Taylor polynomial of degree 9 and squaring.

`work` is a run of p by p matrices. Those from `CHAIN` on are exp(B), exp(2B), exp(4B), ...
"""

import math
from typing import Any

from torchsv.gft.fused.algebra import multiply
from torchsv.gft.fused.lanes import fma, helper, larger, largest, offset, splat, where

MAX_SQUARINGS = 12
B, B2, B3, HIGH, MIDDLE, DB2, DB3, DHIGH, DMIDDLE, CHAIN = range(10)
SLOTS = CHAIN + MAX_SQUARINGS + 1
MAX_NORM = 1000.0

_C = tuple(1 / math.factorial(n) for n in range(10))


@helper
def slot(work: Any, index: int, size: Any) -> Any:
    return offset(work, index * len(size) * len(size))


@helper
def squared_norm(a: Any, size: Any) -> Any:
    p = len(size)
    total = splat(0.0)
    for i in range(p):
        row = 0.5 * a[i * p + i] * a[i * p + i]
        for j in range(i):
            row += a[i * p + j] * a[i * p + j]
        total += row
    return 2.0 * total


@helper
def squarings(a: Any, reach: float, fewest: int, size: Any) -> int:
    """How often to halve `a` for its norm to be within `reach`, in every lane that is not hopeless."""
    norms = squared_norm(a, size)
    norm = largest(larger(where(norms <= MAX_NORM**2, norms, 0.0), 0.0))
    count = fewest
    while count < MAX_SQUARINGS and norm > (reach * (1 << count)) ** 2:
        count += 1
    return count


@helper
def _combine(out: Any, first: Any, second: Any, third: Any, power: int, constant: bool, size: Any) -> None:
    """The lower triangle of the three terms from `power` on; those of the top group end with a fourth."""
    p = len(size)
    linear, square = _C[power + 1], _C[power + 2]
    for i in range(p):
        for j in range(i + 1):
            value = fma(linear, first[i * p + j], square * second[i * p + j])
            if power == 6:
                value = fma(_C[9], third[i * p + j], value)
                out[j * p + i] = value
            out[i * p + j] = value
        if constant:
            out[i * p + i] += _C[power]


@helper
def exponentiate(work: Any, a: Any, scale: float, count: int, size: Any) -> Any:
    """Fill the chain for B = `scale * a`, as far as `count` squarings, and return its last matrix."""
    b, b2, b3 = slot(work, B, size), slot(work, B2, size), slot(work, B3, size)
    high, middle, power = slot(work, HIGH, size), slot(work, MIDDLE, size), slot(work, CHAIN, size)
    for i in range(len(size) * len(size)):
        b[i] = scale * a[i]
    multiply(b2, b, b, False, size)
    multiply(b3, b2, b, False, size)
    _combine(high, b, b2, b3, 6, True, size)
    _combine(middle, b, b2, b3, 3, True, size)
    multiply(middle, high, b3, True, size)
    _combine(power, b, b2, b3, 0, True, size)
    multiply(power, middle, b3, True, size)
    for _ in range(count):
        square = slot(power, 1, size)
        multiply(square, power, power, False, size)
        power = square
    return power


@helper
def differentiate(work: Any, direction: Any, count: int, size: Any) -> Any:
    """The derivative of the chain's matrix `count` as B moves along `direction`, after `exponentiate`."""
    b, b2, b3 = slot(work, B, size), slot(work, B2, size), slot(work, B3, size)
    db2, db3 = slot(work, DB2, size), slot(work, DB3, size)
    slope, spare = slot(work, DHIGH, size), slot(work, DMIDDLE, size)
    _product_rule(db2, b, direction, b, direction, False, size)
    _product_rule(db3, b2, db2, b, direction, False, size)
    _combine(slope, direction, db2, db3, 6, False, size)
    _combine(spare, direction, db2, db3, 3, False, size)
    _product_rule(spare, slot(work, HIGH, size), slope, b3, db3, True, size)
    _combine(slope, direction, db2, db3, 0, False, size)
    _product_rule(slope, slot(work, MIDDLE, size), spare, b3, db3, True, size)
    for index in range(count):
        power = slot(work, CHAIN + index, size)
        _product_rule(spare, power, slope, power, slope, False, size)
        slope, spare = spare, slope
    return slope


@helper
def _product_rule(out: Any, a: Any, da: Any, b: Any, db: Any, add: bool, size: Any) -> None:
    multiply(out, da, b, add, size)
    multiply(out, a, db, True, size)
