"""The CPU kernels of `ops.spectrum`, with one matrix in each lane.

A batch of matrices is an array `(n, p * p)`, and one of vectors `(n, p)`. Each kernel's last argument is scratch
memory of `scratch_length`.
"""

from typing import Any

from torchsv.ops.cpu.compiling import borrowing_kernel
from torchsv.ops.cpu.lanes import WIDTH, absolute, anywhere, fma, fnma, helper, splat, sqrt, where
from torchsv.ops.cpu.memory import aligned, load, offset, store

_MOST_SWEEPS = 30  # convergence is quadratic, and takes under ten


def scratch_length(p: int) -> int:
    return WIDTH * (3 * p * p + 4 * p + 1)


@borrowing_kernel
def decompose(matrices: Any, values: Any, vectors: Any, scratch: Any) -> None:
    p, a = values.shape[1], aligned(scratch)
    v, diagonal = offset(a, p * p), offset(a, 2 * p * p)
    for start in range(0, len(matrices), WIDTH):
        load(a, matrices, start)
        diagonalise(a, v, diagonal, p)
        store(values, start, diagonal)
        store(vectors, start, v)


@borrowing_kernel
def compose(values: Any, vectors: Any, matrices: Any, scratch: Any) -> None:
    p, v = values.shape[1], aligned(scratch)
    scaled, out, diagonal = offset(v, p * p), offset(v, 2 * p * p), offset(v, 3 * p * p)
    for start in range(0, len(values), WIDTH):
        load(diagonal, values, start)
        load(v, vectors, start)
        for i in range(p):
            for j in range(p):
                scaled[i * p + j] = v[i * p + j] * diagonal[j]
        _symmetric_product(out, scaled, v, p, p, 1)
        store(matrices, start, out)


@borrowing_kernel
def pull_back(
    values: Any,
    images: Any,
    slopes: Any,
    vectors: Any,
    gradient: Any,
    in_matrix: Any,
    in_images: Any,
    tolerance: float,
    scratch: Any,
) -> None:
    p, v = values.shape[1], aligned(scratch)
    g, half, x = offset(v, p * p), offset(v, 2 * p * p), offset(v, 3 * p * p)
    f, slope, diagonal = offset(x, p), offset(x, 2 * p), offset(x, 3 * p)
    for start in range(0, len(values), WIDTH):
        load(x, values, start)
        load(f, images, start)
        load(slope, slopes, start)
        load(v, vectors, start)
        load(g, gradient, start)
        for i in range(p):
            for j in range(i):
                g[i * p + j] = g[j * p + i] = (g[i * p + j] + g[j * p + i]) * 0.5
        _congruence(g, v, half, p, 1, p)
        for i in range(p):
            diagonal[i], g[i * p + i] = g[i * p + i], splat(0.0)
            for j in range(i):
                tied = absolute(f[i] - f[j]) <= tolerance * (absolute(f[i]) + absolute(f[j]))
                difference = where(tied, (slope[i] + slope[j]) * 0.5, (f[i] - f[j]) / (x[i] - x[j]))
                g[i * p + j] = g[j * p + i] = g[i * p + j] * difference
        _congruence(g, v, half, p, p, 1)
        store(in_matrix, start, g)
        store(in_images, start, diagonal)


@borrowing_kernel
def product(left: Any, right: Any, out: Any, p: int, scratch: Any) -> None:
    a = aligned(scratch)
    b, c = offset(a, p * p), offset(a, 2 * p * p)
    for start in range(0, len(left), WIDTH):
        load(a, left, start)
        load(b, right, start)
        multiply(c, a, b, scratch[:p])
        store(out, start, c)


@helper
def multiply(out: Any, left: Any, right: Any, size: Any) -> None:
    """Set `out` to `left right`. `size` is anything of length p: with a tuple, the compiler knows that length."""
    p = len(size)
    for i in range(p):
        for j in range(p):
            total = splat(0.0)
            for k in range(p):
                total = fma(left[i * p + k], right[k * p + j], total)
            out[i * p + j] = total


@helper
def diagonalise(a: Any, v: Any, values: Any, p: int) -> None:
    """Fill in the eigenvectors and values by Jacobi rotations of `a` (Golub and Van Loan, 2013, section 8.5)."""
    poison = _begin(a, v, p)
    for _ in range(_MOST_SWEEPS):
        if not _sweep(a, v, p):
            break
    for i in range(p):
        values[i] = a[i * p + i] + poison


@helper
def _begin(a: Any, v: Any, p: int) -> Any:
    """Mirror the lower triangle of `a`, and set `v` to the identity. Return zero, or NaN unless `a` is finite."""
    poison = splat(0.0)
    for i in range(p):
        for j in range(i + 1):
            a[j * p + i] = a[i * p + j]
            v[i * p + j] = v[j * p + i] = splat(1.0 if i == j else 0.0)
            poison = fma(a[i * p + j], 0.0, poison)
    return poison


@helper
def _sweep(a: Any, v: Any, p: int) -> bool:
    """Rotate each entry off the diagonal to zero in turn, and return whether any was not negligible.

    An entry is judged against its own diagonal entries, so that small eigenvalues come out as accurately as large
    ones. A lane that has converged is left exactly as it is, and so does not depend on the others.
    """
    moved = False
    for j in range(p):
        for i in range(j):
            entry = a[j * p + i]
            due = entry * entry >= fma(absolute(a[i * p + i] * a[j * p + j]), 1e-30, 1e-300)
            if anywhere(due):
                _rotate(a, v, i, j, due, p)
                moved = True
    return moved


@helper
def _rotate(a: Any, v: Any, i: int, j: int, due: Any, p: int) -> None:
    entry, first, second = a[j * p + i], a[i * p + i], a[j * p + j]
    gap = (second - first) * 0.5
    root = sqrt(fma(gap, gap, entry * entry))
    tangent = where(due, entry / where(gap >= 0.0, gap + root, gap - root), 0.0)
    cosine = 1.0 / sqrt(fma(tangent, tangent, 1.0))
    sine = tangent * cosine
    for k in range(p):
        x, y = v[k * p + i], v[k * p + j]
        v[k * p + i], v[k * p + j] = fnma(sine, y, cosine * x), fma(sine, x, cosine * y)
        if k != i and k != j:
            x, y = a[k * p + i], a[k * p + j]
            a[k * p + i] = a[i * p + k] = fnma(sine, y, cosine * x)
            a[k * p + j] = a[j * p + k] = fma(sine, x, cosine * y)
    a[i * p + i], a[j * p + j] = fnma(tangent, entry, first), fma(tangent, entry, second)
    a[i * p + j] = a[j * p + i] = where(due, 0.0, entry)


@helper
def _congruence(matrix: Any, v: Any, half: Any, p: int, down: int, across: int) -> None:
    """Replace a symmetric matrix X by `W X W'`. With the strides `(p, 1)` W is `v`, and with `(1, p)` its transpose."""
    for i in range(p):
        for j in range(p):
            total = splat(0.0)
            for k in range(p):
                total = fma(v[i * down + k * across], matrix[j * p + k], total)
            half[i * p + j] = total
    _symmetric_product(matrix, half, v, p, down, across)


@helper
def _symmetric_product(out: Any, left: Any, v: Any, p: int, down: int, across: int) -> None:
    """Set `out` to `left W'`, which is known to be symmetric, with W as in `_congruence`."""
    for i in range(p):
        for j in range(i + 1):
            total = splat(0.0)
            for k in range(p):
                total = fma(left[i * p + k], v[j * down + k * across], total)
            out[i * p + j] = out[j * p + i] = total
