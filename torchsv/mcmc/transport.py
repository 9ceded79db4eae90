"""A change of variables that makes the path nearly standard normal and independent of the parameters.

For each series, `x = mean + IDCT(B / P + u / sqrt(P))`. The cosine basis nearly diagonalises an AR(1)
precision, so `P` and `B` are the precision and linear term of the Gaussian approximation at the current
parameters, with each site's precision replaced by its mean over days. The map need not be exact.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.core.data import Data
from torchsv.core.model import Params, StateSpaceModel
from torchsv.mcmc.cosine import CosineBasis
from torchsv.smc.approximation import Sites, autoregression_of, measurements_of


class Transport:
    """Maps `u`, `(chains, k, slots)`, to the first `k` coordinates of the path, `(chains, T, k)`.

    All that the parameters do goes through `coefficients`, `(chains, k, 3 + J)`: the mean, the two terms of
    `P = a + b cos(frequency)`, and the weights of J fixed series whose sum is `B`.
    """

    def __init__(self, model: StateSpaceModel, params: Params, data: Data, sites: Sites) -> None:
        self.model, self.data, self.sites = model, data, sites
        self.basis = CosineBasis(len(data), model.like)
        self.size = sites.centre.shape[-1]
        ar = autoregression_of(model, params)
        self._precision = sites.precision.mean(-2, keepdim=True)
        # Moving precision between days must not move the mean, hence the terms in `centre`.
        series = [
            sites.linear + (self._precision - sites.precision) * sites.centre,
            torch.ones_like(sites.centre),
        ]
        if ar.leverage is not None:
            acting = sites.shocks[..., :-1, :]
            series += [pad(acting, (0, 0, 1, 0)), pad(acting, (0, 0, 0, 1))]
        if ar.measurement_precision is not None:
            values, seen = measurements_of(model, data)
            self._share_seen = seen.mean(-2, keepdim=True)
            series += [values + (self._share_seen - seen) * sites.centre, seen]
        stacked = torch.stack(torch.broadcast_tensors(*series), -1).movedim(-3, -1)
        self._series = self.basis.forward(stacked.contiguous())  # ([chains,] k, J, slots)
        self._chain = "c" if self._series.ndim == 4 else ""
        self._precision_terms = torch.stack([self.basis.used, self.basis.used * self.basis.cosines], -1)

    def coefficients(self, params: Params, chains: int) -> Tensor:
        ar = autoregression_of(self.model, params)
        phi = ar.persistence
        tight = (ar.variance if ar.leverage is None else ar.variance - ar.leverage.square()).reciprocal()
        precision, weights = self._precision, []
        if ar.leverage is not None:
            push = ar.leverage * tight
            weights += [push, -phi * push]
        if ar.measurement_precision is not None:
            precision = precision + ar.measurement_precision * self._share_seen
            bias = torch.zeros_like(phi) if ar.bias is None else ar.bias
            weights += [ar.measurement_precision, -ar.measurement_precision * bias]
        diagonal = torch.addcmul(precision, 1 + phi.square(), tight)
        columns = ar.mean, diagonal, -2 * phi * tight, torch.ones_like(phi), -precision * ar.mean, *weights
        return torch.stack([column.expand(chains, 1, self.size) for column in columns], -1).squeeze(1)

    def to_path(self, coefficients: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The path, stored series by series, and the log-Jacobian. Differentiable once, in both arguments."""
        x, log_jacobian = _ToPath.apply(self, coefficients, u)
        return x.mT, log_jacobian

    def from_path(self, coefficients: Tensor, x: Tensor) -> Tensor:
        scale, shift = self._scale_and_shift(coefficients)
        centred = (x.mT - coefficients[..., :1]).contiguous()
        return (self.basis.forward(centred) / scale - shift) * self.basis.used

    def _scale_and_shift(self, coefficients: Tensor) -> _Map:
        scale = torch.addcmul(coefficients[..., 1:2], coefficients[..., 2:3], self.basis.cosines).rsqrt_()
        linear = torch.einsum(f"ckj,{self._chain}kjf->ckf", coefficients[..., 3:], self._series)
        return _Map(scale, scale * linear)


class _Map(NamedTuple):
    """The cosine coefficients of the centred path are `scale * (shift + u)`."""

    scale: Tensor
    shift: Tensor


class _ToPath(torch.autograd.Function):
    """Written out because autograd's own backward pass makes three times as many passes over the path."""

    @staticmethod
    def forward(ctx: Any, transport: Transport, coefficients: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        scale, shift = transport._scale_and_shift(coefficients)
        standard = shift + u
        x = transport.basis.inverse(standard * scale).add_(coefficients[..., :1])
        ctx.transport, ctx.scale, ctx.stretched = transport, scale, standard.add_(shift)
        return x, (scale.log() @ transport.basis.used).sum(-1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, in_x: Tensor, in_log_jacobian: Tensor) -> tuple[None, Tensor, Tensor]:
        transport, scale = ctx.transport, ctx.scale
        in_u = transport.basis.forward(in_x).mul_(scale)
        in_linear = in_u * scale
        in_weights = torch.einsum(f"ckf,{transport._chain}kjf->ckj", in_linear, transport._series)
        twice = (scale * in_log_jacobian[:, None, None]).addcmul_(in_linear, ctx.stretched).mul_(scale)
        in_precision = -0.5 * (twice @ transport._precision_terms)
        return None, torch.cat([in_x.sum(-1, keepdim=True), in_precision, in_weights], -1), in_u
