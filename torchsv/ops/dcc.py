"""The path of Wishart matrices that drives a `dcc` model, as a function of its innovations. It runs on the CPU alone.

    P[t+1] = C L[t+1] L[t+1]' C',    C C' = P[t]^(phi/2) scale P[t]^(phi/2),    P[0] = I

C and L are lower triangular. If L is Bartlett's factor, `P[t+1]` is Wishart with the scale matrix `C C'`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsv.ops.cpu.compiling import for_any_strides, in_threads


def precision_path(noise: Tensor, scale: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
    """Return `vech(U)` and s for each day, where `U U'` is the inverse of `corr(inv(P))`, and `P = U U' / (s s')`.

    U is lower triangular, and differentiable once. The sds s, `(*batch, T, p)`, have no gradient.

    Args:
        noise: `vech(L)`, `(*batch, T, p (p + 1) / 2)`.
        scale: `(..., 1, p, p)`, and `phi` is `(..., 1, 1)`. Both broadcast to the batch.
    """
    batch, size = noise.shape[:-2], scale.shape[-1]
    rows = (x.expand(*batch, 1, -1).reshape(-1, x.shape[-1]) for x in (scale.flatten(-2), phi))
    factors, sds = _Path.apply(noise.reshape(-1, *noise.shape[-2:]), *rows)
    return factors.view(noise.shape), sds.view(*noise.shape[:-1], size)


class _Path(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, noise: Tensor, scale: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
        from torchsv.ops.cpu import dcc as kernels  # importing Numba is slow

        (count, days, entries), size = noise.shape, round(scale.shape[-1] ** 0.5)
        shape = -(-count // kernels.WIDTH), days, kernels.tape_length(size), kernels.WIDTH
        ctx.tape, ctx.size = torch.empty(shape, dtype=torch.float64, device="cpu").numpy(), size  # NumPy won't align
        ctx.inputs = [_array(tensor) for tensor in (noise, scale, phi)]
        results = _by_series(count, days, entries), _by_series(count, days, size)
        _run(kernels.forward, [*ctx.inputs, *results], ctx.tape, size)
        factors, sds = (torch.from_numpy(array).to(noise.dtype) for array in results)
        ctx.mark_non_differentiable(sds)
        return factors, sds

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, in_factors: Tensor, _in_sds: Tensor) -> tuple[Tensor, ...]:
        from torchsv.ops.cpu import dcc as kernels

        gradients = _by_series(*in_factors.shape), *map(np.empty_like, ctx.inputs[1:])
        _run(kernels.backward, [*ctx.inputs, _array(in_factors), *gradients], ctx.tape, ctx.size)
        return tuple(torch.from_numpy(array).to(in_factors.dtype) for array in gradients)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().numpy()


def _by_series(count: int, days: int, columns: int) -> np.ndarray:
    """Return an empty path that lies in memory series by series, as the other kernels' do."""
    return np.empty((count, columns, days)).transpose(0, 2, 1)


def _run(kernel: Any, arrays: list[np.ndarray], tape: np.ndarray, size: int) -> None:
    """Share the groups of chains between threads, each with scratch space of its own."""
    from torchsv.ops.cpu.dcc import WIDTH, scratch_length

    compiled = for_any_strides(kernel)

    def work(share: slice) -> None:
        rows = slice((share.start or 0) * WIDTH, share.stop * WIDTH)
        compiled(*(array[rows] for array in arrays), tape[share], np.empty(scratch_length(size)), (0,) * size)

    in_threads(work, len(tape), least=1 + 500 // tape.shape[1])
