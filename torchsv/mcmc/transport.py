"""A change of variables that makes the path nearly standard normal and independent of the parameters.

For each series, `x = mode + root u`, with the mode and the Cholesky root of the Gaussian approximation at the
current parameters. The map need not be exact. On any device it is a few scans, and so parallel in time.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.compiled import can_read, in_threads
from torchsv.core.data import Data
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.scan import linear_recurrence
from torchsv.smc.approximation import Sites, autoregression_of, gaussian_path, measurements_of


class Transport:
    """Maps `u`, `(chains, k, T)`, to the first `k` coordinates of the path, `(chains, T, k)`."""

    def __init__(self, model: StateSpaceModel, data: Data, sites: Sites) -> None:
        self.model, self.data, self.sites = model, data, sites
        self.size = sites.centre.shape[-1]
        self._fixed: np.ndarray | None = None

    def to_path(self, params: Params, u: Tensor) -> tuple[Tensor, Tensor]:
        """The path and the log-Jacobian, differentiable once in both arguments."""
        if not can_read(u):
            return self.by_scans(params, u)
        series = autoregression_of(self.model, params)
        if self._fixed is None:
            zeros = torch.zeros_like(self.sites.centre)
            measured = (zeros, zeros) if series.measurement_precision is None else measurements_of(self.model, self.data)
            rows = torch.stack(torch.broadcast_tensors(*self.sites[:3], *measured), -1).movedim(-3, -1)
            self._fixed = np.ascontiguousarray(rows.reshape(-1, *rows.shape[-3:]).numpy(), np.float64)
        none = torch.zeros_like(series.mean)
        theta = torch.stack([none if field is None else field for field in series], -1)
        x, log_jacobian = _Compiled.apply(self._fixed, theta.squeeze(-3).expand(len(u), -1, -1), u)
        return x.mT, log_jacobian

    def by_scans(self, params: Params, u: Tensor) -> tuple[Tensor, Tensor]:
        mode, gain, variance = gaussian_path(self.model, params, self.data, self.sites).as_chain()
        return mode + linear_recurrence(gain, variance.sqrt() * u.mT), variance.log().sum((-2, -1)) / 2

    def from_path(self, params: Params, x: Tensor) -> Tensor:
        mode, gain, variance = gaussian_path(self.model, params, self.data, self.sites).as_chain()
        offset = x - mode
        return ((offset - gain * pad(offset[..., :-1, :], (0, 0, 1, 0))) * variance.rsqrt()).mT.contiguous()


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fixed: np.ndarray, theta: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        from torchsv.mcmc.fused_transport import forward

        chains, size, days = u.shape
        ctx.arrays = _array(theta), fixed, _array(u), np.empty(u.shape), np.empty((chains, size, 2, days))
        log_jacobian = np.empty(chains)
        _by_chain(forward, *ctx.arrays, log_jacobian)
        return torch.from_numpy(ctx.arrays[3]).to(u.dtype), torch.from_numpy(log_jacobian).to(u.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, in_x: Tensor, in_log_jacobian: Tensor) -> tuple[None, Tensor, Tensor]:
        from torchsv.mcmc.fused_transport import backward

        in_theta, in_u = np.empty_like(ctx.arrays[0]), np.empty(in_x.shape)
        _by_chain(backward, *ctx.arrays, _array(in_x), _array(in_log_jacobian), in_theta, in_u)
        return None, torch.from_numpy(in_theta), torch.from_numpy(in_u)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(), np.float64)


def _by_chain(kernel: Any, *arrays: np.ndarray) -> None:
    def work(rows: slice) -> None:
        kernel(*(array[rows] if len(array) > 1 else array for array in arrays))

    in_threads(work, len(arrays[0]), least=1 + 50_000 // arrays[2][0].size)
