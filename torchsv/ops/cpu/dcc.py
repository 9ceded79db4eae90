"""The CPU kernels of `ops.dcc`, with one chain in each lane, since each day waits for the one before.

    P = F F' = V diag(values) V',    H = P^(phi/2),    C C' = H scale H,    next F = C L,    U = diag(sds) F

Paths are `(n, T, m)`, with the lower triangle of a day's matrix in its `m` columns. `size` is a tuple of length p, so
that the compiler knows p. `tape`, `(groups, T, tape_length, WIDTH)`, holds what the backward pass needs of each day.
`in_a` names the gradient with respect to `a`.
"""

from typing import Any

from torchsv.ops.cpu.compiling import borrowing_kernel
from torchsv.ops.cpu.lanes import WIDTH, absolute, exp, fma, fnma, helper, log, splat, sqrt, where
from torchsv.ops.cpu.memory import aligned, gather, load, offset, scatter, store
from torchsv.ops.cpu.spectrum import diagonalise, multiply

_TIED = 1e-5  # under this gap between two log eigenvalues, a mean of two slopes beats their divided difference


def tape_length(p: int) -> int:
    return 3 * p * p + 4 * p


def scratch_length(p: int) -> int:
    return WIDTH * (8 * p * p + 2 * p + 1)


@borrowing_kernel
def forward(noise: Any, scales: Any, phis: Any, factors: Any, sds: Any, tape: Any, scratch: Any, size: Any) -> None:
    """Fill in U and the square roots of the diagonal of `inv(P)`, given the Bartlett factors L as `noise`."""
    p, scale = len(size), aligned(scratch)
    h, a, b = offset(scale, p * p), offset(scale, 2 * p * p), offset(scale, 3 * p * p)
    for start in range(0, len(noise), WIDTH):
        load(scale, scales, start)
        half_phi = 0.5 * gather(phis, start, 0)
        for i in range(p * p):
            h[i] = splat(1.0 if i % (p + 1) == 0 else 0.0)
        for t in range(noise.shape[1]):
            c, f, v, values, logs, powers, sd = _day(tape[start // WIDTH, t], size)
            multiply(a, h, scale, size)
            multiply(c, a, h, size)
            _cholesky(c, size)
            _load_lower(b, noise[:, t], start, size)
            multiply(f, c, b, size)
            multiply(a, f, _transposed(b, f, size), size)
            diagonalise(a, v, values, p)
            for i in range(p):
                logs[i] = 2.0 * log(sqrt(values[i]))  # NaN for a value that rounding has made negative
                powers[i] = exp(half_phi * logs[i])
                a[i] = 1.0 / values[i]
            for i in range(p):
                variance = splat(0.0)
                for k in range(p):
                    variance = fma(v[i * p + k] * v[i * p + k], a[k], variance)
                sd[i] = sqrt(variance)
                for j in range(i + 1):
                    scatter(factors[:, t], start, i * (i + 1) // 2 + j, sd[i] * f[i * p + j])
            store(sds[:, t], start, sd)
            _compose(h, powers, v, a, size)


@borrowing_kernel
def backward(
    noise: Any,
    scales: Any,
    phis: Any,
    in_factors: Any,
    in_noise: Any,
    in_scales: Any,
    in_phis: Any,
    tape: Any,
    scratch: Any,
    size: Any,
) -> None:
    """Fill in the gradients in L, the scale and phi, given that in U, from the last day to the first."""
    p, scale = len(size), aligned(scratch)
    in_scale, in_m, in_f = offset(scale, p * p), offset(scale, 2 * p * p), offset(scale, 3 * p * p)
    h, a, b = offset(scale, 4 * p * p), offset(scale, 5 * p * p), offset(scale, 6 * p * p)
    g, in_variances, inverses = offset(scale, 7 * p * p), offset(scale, 8 * p * p), offset(scale, 8 * p * p + p)
    for start in range(0, len(noise), WIDTH):
        load(scale, scales, start)
        half_phi, in_phi = 0.5 * gather(phis, start, 0), splat(0.0)
        for i in range(p * p):
            in_scale[i] = in_m[i] = splat(0.0)
        for t in range(noise.shape[1] - 1, -1, -1):
            c, f, v, values, logs, powers, sd = _day(tape[start // WIDTH, t], size)

            # The next day's M = H scale H, whose gradient `in_m` is symmetric. That in H is the symmetric part of 2 g.
            _compose(h, powers, v, a, size)
            multiply(a, in_m, h, size)
            multiply(b, h, a, size)
            for i in range(p * p):
                in_scale[i] += b[i]
            multiply(g, a, scale, size)

            # H and the sds are functions of P, which are simple in its eigenbasis.
            multiply(a, g, v, size)
            multiply(g, _transposed(b, v, size), a, size)
            _load_lower(in_f, in_factors[:, t], start, size)
            for i in range(p):
                in_sd = splat(0.0)
                for j in range(i + 1):
                    in_sd = fma(in_f[i * p + j], f[i * p + j], in_sd)
                    in_f[i * p + j] *= sd[i]
                in_variances[i], inverses[i] = 0.5 * in_sd / sd[i], 1.0 / values[i]
                in_phi = fma(g[i * p + i], powers[i] * logs[i], in_phi)
            _compose(in_m, in_variances, b, a, size)  # the gradient in inv(P), in the eigenbasis
            for i in range(p):
                for j in range(i + 1):
                    slope = 0.5 * half_phi * fma(powers[i], inverses[i], powers[j] * inverses[j])
                    tied = absolute(logs[i] - logs[j]) <= _TIED
                    slope = where(tied, slope, (powers[i] - powers[j]) / (values[i] - values[j]))
                    through_h = (g[i * p + j] + g[j * p + i]) * slope
                    g[i * p + j] = g[j * p + i] = fnma(in_m[i * p + j], inverses[i] * inverses[j], through_h)
            multiply(a, g, b, size)
            multiply(g, v, a, size)

            # P = F F' and F = C L. Only the lower triangles of these gradients are read.
            multiply(a, g, f, size)
            for i in range(p):
                for j in range(i + 1):
                    in_f[i * p + j] = fma(2.0, a[i * p + j], in_f[i * p + j])
            multiply(a, _transposed(b, c, size), in_f, size)
            for i in range(p):
                for j in range(i + 1):
                    scatter(in_noise[:, t], start, i * (i + 1) // 2 + j, a[i * p + j])
            _load_lower(a, noise[:, t], start, size)
            multiply(in_m, in_f, _transposed(b, a, size), size)
            _cholesky_backward(in_m, c, size)
        for i in range(p * p):
            in_scale[i] += in_m[i]  # on the first day H is the identity
        store(in_scales, start, in_scale)
        scatter(in_phis, start, 0, in_phi)


@helper
def _day(page: Any, size: Any) -> tuple[Any, ...]:
    """Return a day's C, F and V, its eigenvalues with their logs and their powers, and its sds."""
    p, c = len(size), aligned(page)
    values = offset(c, 3 * p * p)
    matrices = c, offset(c, p * p), offset(c, 2 * p * p)
    return *matrices, values, offset(values, p), offset(values, 2 * p), offset(values, 3 * p)


@helper
def _load_lower(out: Any, rows: Any, start: int, size: Any) -> None:
    p = len(size)
    for i in range(p):
        for j in range(p):
            out[i * p + j] = gather(rows, start, i * (i + 1) // 2 + j) if j <= i else splat(0.0)


@helper
def _transposed(out: Any, matrix: Any, size: Any) -> Any:
    p = len(size)
    for i in range(p):
        for j in range(p):
            out[i * p + j] = matrix[j * p + i]
    return out


@helper
def _compose(out: Any, diagonal: Any, v: Any, spare: Any, size: Any) -> None:
    """Set `out` to `v diag(diagonal) v'`."""
    p = len(size)
    for i in range(p):
        for j in range(p):
            spare[i * p + j] = diagonal[i] * v[j * p + i]
    multiply(out, v, spare, size)


@helper
def _cholesky(c: Any, size: Any) -> None:
    """Replace a positive definite matrix by its lower Cholesky factor, column by column."""
    p = len(size)
    for j in range(p):
        for k in range(j):
            for i in range(j, p):
                c[i * p + j] = fnma(c[i * p + k], c[j * p + k], c[i * p + j])
        c[j * p + j] = pivot = sqrt(c[j * p + j])
        inverse = 1.0 / pivot
        for i in range(j + 1, p):
            c[i * p + j], c[j * p + i] = c[i * p + j] * inverse, splat(0.0)


@helper
def _cholesky_backward(g: Any, c: Any, size: Any) -> None:
    """Replace the gradient in the factor `c` by the symmetric one in `c c'`, undoing the steps of `_cholesky`."""
    p = len(size)
    for j in range(p - 1, -1, -1):
        inverse = 1.0 / c[j * p + j]
        for i in range(j + 1, p):
            g[i * p + j] *= inverse
            g[j * p + j] = fnma(g[i * p + j], c[i * p + j], g[j * p + j])
        g[j * p + j] *= 0.5 * inverse
        for k in range(j):
            for i in range(j, p):
                g[i * p + k] = fnma(g[i * p + j], c[j * p + k], g[i * p + k])
                g[j * p + k] = fnma(g[i * p + j], c[i * p + k], g[j * p + k])
        for i in range(j + 1, p):
            g[i * p + j] = g[j * p + i] = 0.5 * g[i * p + j]
