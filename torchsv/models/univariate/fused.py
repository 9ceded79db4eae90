"""The compiled univariate log density as a torch operation."""

import math
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsv.core.data import Data

ORDER = ("mu", "lambda", "psi", "mu_h", "phi_h", "sigma2_h", "rho", "nu")

_prepared: WeakKeyDictionary[Data, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


@cache
def _has_numba() -> bool:
    return find_spec("numba") is not None


def can_fuse(path: Tensor, data: Data) -> bool:
    """Compiled code reads plain CPU memory, and gives no gradient in the data."""
    plain = type(path) is Tensor and path.is_cpu and not torch._C._are_functorch_transforms_active()
    return plain and not data.y.requires_grad and path.shape[-2] == len(data) and _has_numba()


def fused_log_density(names: Sequence[str], values: Sequence[Tensor], path: Tensor, data: Data) -> Tensor:
    """`path` is `(*batch, T, d)`, and the parameters' and the data's batch shapes broadcast to its own."""
    return _LogDensity.apply(names, data, path, *values)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, names: Sequence[str], data: Data, path: Tensor, *values: Tensor) -> Tensor:
        from torchsv.models.univariate.kernel import log_density

        *batch, days, size = path.shape
        series, count = data.y.shape[-1], math.prod(batch)
        shape = (len(ORDER), *batch, series) if series > 1 else (len(ORDER), *batch)
        rows = [ORDER.index(name) for name in names]
        theta = np.zeros(shape)
        for row, value in zip(rows, values, strict=True):
            theta[row] = value.numpy()
        y, seen = _columns(data)
        if y.ndim > 2:
            y, seen = (np.broadcast_to(a, (*batch, series, days)).copy() for a in (y, seen))
        total, d_theta, d_path = log_density(
            theta.reshape(len(ORDER), count, series),
            np.ascontiguousarray(path.numpy().swapaxes(-1, -2), np.float64).reshape(count, size, days),
            y.reshape(-1, series, days),
            seen.reshape(-1, series, days),
            "lambda" in names,
            "psi" in names,
            "nu" in names,
        )
        ctx.d_theta = torch.from_numpy(d_theta.reshape(shape)[rows])
        ctx.d_path = torch.from_numpy(d_path.reshape(*batch, size, days).swapaxes(-1, -2))
        return torch.from_numpy(total.reshape(batch)).to(path.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        d_theta = ctx.d_theta * (grad if ctx.d_theta.ndim == grad.ndim + 1 else grad[..., None])
        return None, None, ctx.d_path * grad[..., None, None], *d_theta.unbind()


def _columns(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each series as a contiguous row, zero where missing, and its mask."""
    if data not in _prepared:
        y = np.ascontiguousarray(data.y.numpy().swapaxes(-1, -2), np.float64)
        _prepared[data] = np.nan_to_num(y), 1.0 - np.isnan(y)
    return _prepared[data]
