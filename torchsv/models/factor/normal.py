"""The distribution of series that load on a few Gaussian factors, at a cost that is linear in the number of series."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsv.core.distributions import LOG_2PI
from torchsv.core.factor_form import FactorForm
from torchsv.core.matrices import cholesky, identity, log_det, solve_lower
from torchsv.core.random import standard_normal
from torchsv.models.distributions import VectorDistribution
from torchsv.ops import tridiagonal


class FactorLikelihood(NamedTuple):
    """The log density of a day's series given the factors `f`: `constant + linear f - f' precision f / 2`."""

    constant: Tensor
    linear: Tensor
    precision: Tensor


def integrate_out(precision: Tensor, coupling: Tensor | None, linear: Tensor) -> Tensor:
    """Integrate the factors of all days out; see `torchsv.ops.tridiagonal`. No `coupling` makes days independent."""
    return tridiagonal.log_density((precision, torch.zeros_like(linear) if coupling is None else coupling, linear))


def factor_likelihood(loadings: Tensor, log_noise: Tensor, values: Tensor, observed: Tensor | None) -> FactorLikelihood:
    """Return the likelihood of the factors, given values `(..., T, n)` that are zero where they are missing.

    The `loadings` are `(..., 1, n, K)`, or have no batch.
    """
    weight, constant = (-log_noise).exp(), log_noise + LOG_2PI
    if observed is not None:
        weight, constant = weight * observed, constant * observed
    weighted, size = weight * values, loadings.shape[-1]
    if loadings.ndim > 2 and loadings.shape[-3] > 1:  # each row has loadings of its own
        precision = (loadings.mT * weight[..., None, :]) @ loadings
    else:
        products = (loadings[..., :, None] * loadings[..., None, :]).flatten(-2)
        precision = times(weight, products).unflatten(-1, (size, size))
    return FactorLikelihood(-0.5 * (constant + weighted * values).sum(-1), times(weighted, loadings), precision)


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix` for each row, as one large product where the rows share their matrix."""
    if matrix.ndim > 2 and matrix.shape[-3] == 1 and rows.ndim > 1:
        return rows @ matrix.squeeze(-3)
    return (rows[..., None, :] @ matrix)[..., 0, :]


class FactorNormal(VectorDistribution):
    """`loadings f + N(0, exp(log_noise))`, with `f ~ N(centre, root root')`."""

    has_rsample = True

    def __init__(self, loadings: Tensor, centre: Tensor, root: Tensor, log_noise: Tensor) -> None:
        self.loadings, self.centre, self.root, self.log_noise = loadings, centre, root, log_noise
        batches = loadings.shape[:-2], centre.shape[:-1], root.shape[:-2], log_noise.shape[:-1]
        super().__init__(loadings.shape[-2], *batches)

    @property
    def mean(self) -> Tensor:
        return times(self.centre, self.loadings.mT).expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        return (self.loadings @ self.root).square().sum(-1) + self.log_noise.exp()

    @property
    def covariance_matrix(self) -> Tensor:
        common = self.loadings @ self.root
        return common @ common.mT + torch.diag_embed(self.log_noise.exp())

    def factor_form(self) -> FactorForm:
        """Return the covariance without forming it."""
        return FactorForm.unscaled(self.loadings, self.root @ self.root.mT, self.log_noise.exp())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shocks = standard_normal((*sample_shape, *self.batch_shape, 1, self.root.shape[-1]), self.root)
        noise = standard_normal(self._extended_shape(sample_shape), self.root) * (self.log_noise / 2).exp()
        return times(self.centre + (self.root * shocks).sum(-1), self.loadings.mT) + noise

    def log_prob(self, value: Tensor) -> Tensor:
        return self.condition(value, None)[0]

    def marginal_log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        return self.condition(value, observed)[0]

    def condition(self, value: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log density of what is observed, and given that, the factors' shift and covariance root."""
        likelihood = factor_likelihood(
            self.loadings, self.log_noise, value - times(self.centre, self.loadings.mT), observed
        )
        factor = cholesky(identity(self.root.shape[-1], value) + self.root.mT @ likelihood.precision @ self.root)
        root = solve_lower(factor, self.root.mT).mT
        white = (root * likelihood.linear[..., None]).sum(-2)
        log_density = likelihood.constant + (white.square().sum(-1) - log_det(factor)) / 2
        return log_density, (root * white[..., None, :]).sum(-1), root
