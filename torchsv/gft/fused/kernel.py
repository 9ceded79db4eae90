"""The inverse GFT and its backward pass, eight matrices at a time, with no eigendecomposition.

Newton's method takes the Jacobian, the integral of exp(sA) * exp((1-s)A) over s, by Boole's rule, from
matrices that the squaring leaves anyway. The backward pass refines that rule's error away.
"""

from typing import Any

import numpy as np

from torchsv.compiled import kernel
from torchsv.gft.fused.algebra import apply, factorise, multiply, solve
from torchsv.gft.fused.exponential import (
    CHAIN,
    MAX_NORM,
    SLOTS,
    differentiate,
    exponentiate,
    slot,
    squared_norm,
    squarings,
)
from torchsv.gft.fused.lanes import (
    WIDTH,
    absolute,
    aligned,
    exp,
    fma,
    helper,
    larger,
    largest,
    numbers,
    offset,
    rough_log,
    splat,
    where,
)

MAX_ITERATIONS = 2000
_LOGARITHM, _JACOBIAN, _DIRECTION, _GRADIENT, _VECTORS = range(SLOTS, SLOTS + 5)
_SHIFT, _WITHIN, _LEFT, _RESIDUAL, _STEP, _SAFE, _E, _W, _PULL = range(9)


@kernel
def scratch(p: int) -> Any:
    return np.empty(WIDTH * (_VECTORS * p * p + (_PULL + 2) * p + 1))


@helper
def _vector(work: Any, index: int, size: Any) -> Any:
    return offset(slot(work, _VECTORS, size), index * len(size))


@helper
def _load(vectors: Any, stride: int, rows: Any, start: int) -> None:
    """Lanes past the end of the batch repeat its last row."""
    target = numbers(vectors)
    for lane in range(WIDTH):
        row = min(start + lane, len(rows) - 1)
        for k in range(rows.shape[1]):
            target[k * stride * WIDTH + lane] = rows[row, k]


@helper
def _store(rows: Any, start: int, vectors: Any, stride: int, good: Any) -> None:
    source = numbers(vectors)
    for k in range(rows.shape[1]):
        vectors[k * stride] = where(good, vectors[k * stride], np.nan)
    for lane in range(min(WIDTH, len(rows) - start)):
        for k in range(rows.shape[1]):
            rows[start + lane, k] = source[k * stride * WIDTH + lane]


@helper
def _load_system(work: Any, q: Any, shift: Any, start: int, size: Any) -> Any:
    p, a, packed = len(size), slot(work, _LOGARITHM, size), slot(work, _DIRECTION, size)
    _load(packed, 1, q, start)
    _load(_vector(work, _SHIFT, size), 1, shift, start)
    k = 0
    for column in range(p):
        a[column * p + column] = splat(0.0)
        for row in range(column + 1, p):
            a[row * p + column] = a[column * p + row] = packed[k]
            k += 1
    return a


@helper
def _evaluate(work: Any, sizes: Any, reach: float, size: Any) -> int:
    """The left side of each equation. Returns where exp(A/2) stands in the chain."""
    p, a = len(size), slot(work, _LOGARITHM, size)
    left, within = _vector(work, _LEFT, size), _vector(work, _WITHIN, size)
    count = squarings(a, reach, 2, size)
    half = exponentiate(work, a, 1.0 / (1 << count), count - 1, size)
    for i in range(p):
        total = splat(0.0)
        if sizes[i] > 1:
            total = (sizes[i] - 1) * exp(a[i * p + i] - _vector(work, _SHIFT, size)[i])
        within[i] = total
        for k in range(p):
            total = fma(half[i * p + k], half[i * p + k], total)
        left[i] = total
    return count - 1


@helper
def _factorise_jacobian(work: Any, level: int, size: Any) -> Any:
    p, jacobian = len(size), slot(work, _JACOBIAN, size)
    quarter, half = slot(work, CHAIN + level - 1, size), slot(work, CHAIN + level, size)
    left, within = _vector(work, _LEFT, size), _vector(work, _WITHIN, size)
    multiply(jacobian, quarter, half, False, size)
    for i in range(p):
        for k in range(i * p, i * p + i + 1):
            jacobian[k] = 64 / 90 * quarter[k] * jacobian[k] + 12 / 90 * half[k] * half[k]
        jacobian[i * p + i] += 14 / 90 * left[i] + 76 / 90 * within[i]
    factorise(jacobian, size)
    return jacobian


@helper
def _reach(tol: float) -> float:
    """The norm up to which the polynomial's error, x^10 / 10!, stays well under `tol` after squaring."""
    return min(0.75, max(0.12, (tol * 4e4) ** 0.1))


@helper
def _iterate(work: Any, sizes: Any, tol: float, reach: float, size: Any) -> tuple[Any, Any, Any]:
    """Solve for the diagonal. Returns exp(A/2), the lanes that converged, and their numbers of steps."""
    p, a = len(size), slot(work, _LOGARITHM, size)
    left, residual = _vector(work, _LEFT, size), _vector(work, _RESIDUAL, size)
    step, safe = _vector(work, _STEP, size), _vector(work, _SAFE, size)
    steps, ceiling, converged, level = splat(0.0), splat(np.inf), splat(0.0), 0
    for iteration in range(MAX_ITERATIONS):
        level = _evaluate(work, sizes, reach if iteration else 1.5, size)
        converged, objective = splat(1.0 if iteration else 0.0), splat(0.0)
        for i in range(p):
            residual[i] = rough_log(left[i] * (1 / sizes[i]))
            converged *= absolute(residual[i]) <= tol
            objective += left[i] - sizes[i] * a[i * p + i]
        sane = squared_norm(a, size) <= MAX_NORM**2
        converged *= sane
        better = sane * (objective <= ceiling)
        # A Newton step that raised the convex objective is replaced by a fixed-point step, which never does.
        going = (1.0 - converged) * larger(better, ceiling <= 1e300)
        if largest(going) == 0 or iteration == MAX_ITERATIONS - 1:
            break
        if iteration:
            for i in range(p):
                step[i] = left[i] * residual[i]
            solve(_factorise_jacobian(work, level, size), step, size)
            ceiling = where(better, objective + 10 * tol * absolute(objective), np.inf)
        for i in range(p):
            z = a[i * p + i]
            moved = where(better, z - (step[i] if iteration else residual[i]), safe[i])
            a[i * p + i], safe[i] = where(going, moved, z), z - residual[i]
        steps += going
    return slot(work, CHAIN + level, size), converged, steps


@kernel
def forward(
    q: Any,
    shift: Any,
    e: Any,
    sizes: Any,
    exponent: float,
    tol: float,
    value: Any,
    z: Any,
    steps: Any,
    memory: Any,
    size: Any,
) -> None:
    """`value` gets exp(exponent A), or exp(-A/2) e if `e` has columns; `steps` is negative on failure."""
    p, work, reach = len(size), aligned(memory), _reach(tol)
    for start in range(0, len(q), WIDTH):
        a = _load_system(work, q, shift, start, size)
        result, converged, count = _iterate(work, sizes, tol, reach, size)
        if e.shape[1]:
            white = _vector(work, _W, size)
            _load(white, 1, e, start)
            factorise(result, size)
            solve(result, white, size)
            for i in range(p):
                converged *= (result[i * p + i] >= 0.0) * (result[i * p + i] <= 1e12)
            result = white
        elif exponent == 1:
            multiply(slot(work, _GRADIENT, size), result, result, False, size)
            result = slot(work, _GRADIENT, size)
        elif exponent != 0.5:
            halvings = squarings(a, reach / abs(exponent), 0, size)
            result = exponentiate(work, a, exponent / (1 << halvings), halvings, size)
        _store(value, start, result, 1, converged)
        _store(z, start, a, p + 1, converged)
        a[0] = where(converged, count, -1.0 - count)
        _store(steps, start, a, 1, splat(1.0))


@helper
def _free_gradient(
    work: Any, e: Any, grad: Any, grad_e: Any, start: int, exponent: float, reach: float, size: Any
) -> None:
    """The gradient in A as if its diagonal were free, and that in e."""
    p, a, direction = len(size), slot(work, _LOGARITHM, size), slot(work, _DIRECTION, size)
    halvings = squarings(a, reach / abs(exponent), 0, size)
    scale = exponent / (1 << halvings)
    power = exponentiate(work, a, scale, halvings, size)
    if e.shape[1]:
        vector, cotangent = _vector(work, _E, size), _vector(work, _W, size)
        _load(vector, 1, e, start)
        _load(cotangent, 1, grad, start)
        for i in range(p):
            for j in range(p):
                direction[i * p + j] = cotangent[i] * vector[j]
        apply(vector, power, cotangent, size)
        _store(grad_e, start, vector, 1, splat(1.0))
    else:
        _load(direction, 1, grad, start)
    for i in range(p):
        for j in range(i + 1):
            mean = scale / 2 * (direction[i * p + j] + direction[j * p + i])
            direction[i * p + j] = direction[j * p + i] = mean
    slope, gradient = differentiate(work, direction, halvings, size), slot(work, _GRADIENT, size)
    for k in range(p * p):
        gradient[k] = slope[k]


@kernel
def backward(
    q: Any,
    shift: Any,
    e: Any,
    sizes: Any,
    exponent: float,
    tol: float,
    z: Any,
    grad: Any,
    grad_z: Any,
    grad_q: Any,
    grad_shift: Any,
    grad_e: Any,
    memory: Any,
    size: Any,
) -> None:
    """Gradients by the implicit function theorem, to the relative accuracy `tol`."""
    p, work, reach = len(size), aligned(memory), _reach(tol / 10)
    direction, gradient = slot(work, _DIRECTION, size), slot(work, _GRADIENT, size)
    pull, step = _vector(work, _PULL, size), _vector(work, _STEP, size)
    within, held = _vector(work, _WITHIN, size), _vector(work, _SAFE, size)
    for start in range(0, len(q), WIDTH):
        _load(_load_system(work, q, shift, start, size), p + 1, z, start)
        _load(pull, 1, grad_z, start)
        _free_gradient(work, e, grad, grad_e, start, exponent, reach, size)
        level = _evaluate(work, sizes, reach, size)
        jacobian, enough = _factorise_jacobian(work, level, size), splat(0.0)
        for i in range(p):
            held[i] = splat(0.0)
            enough += tol * absolute(gradient[i * p + i] + pull[i])
        for _ in range(MAX_ITERATIONS):
            error = splat(0.0)
            for i in range(p):
                step[i] = gradient[i * p + i] + pull[i] - held[i]
                error += absolute(step[i])
            if largest(1e-300 + enough <= error) == 0:
                break
            solve(jacobian, step, size)
            for k in range(p * p):
                direction[k] = splat(0.0)
            for i in range(p):
                direction[i * p + i] = step[i] * (0.5 / (1 << level))
                held[i] += within[i] * step[i]
            slope = differentiate(work, direction, level + 1, size)
            for k in range(p * p):
                gradient[k] -= slope[k]
        k = 0
        for column in range(p):
            for row in range(column + 1, p):
                direction[k] = 2.0 * gradient[row * p + column]
                k += 1
        _store(grad_q, start, direction, 1, splat(1.0))
        _store(grad_shift, start, held, 1, splat(1.0))
