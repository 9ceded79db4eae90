"""A covariance matrix of many assets, held by a few factors so that its size is linear in their number.

`DenseForm` answers most of the same questions from the whole matrix, so that code can take a `Covariance` of any model.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.core.matrices import identity

Places = Sequence[int] | Tensor | slice
"""The positions of some assets."""


class FactorForm(NamedTuple):
    """The matrix `diag(scale) (loadings factor_covariance loadings' + diag(specific)) diag(scale)`.

    The fields broadcast against each other, so all draws and days can share their loadings.

    Attributes:
        scale: `(..., p)`.
        loadings: `(..., p, K)`.
        factor_covariance: `(..., K, K)`. It is symmetric, but only the whole matrix need be positive definite.
        specific: `(..., p)`.
    """

    scale: Tensor
    loadings: Tensor
    factor_covariance: Tensor
    specific: Tensor

    @classmethod
    def unscaled(cls, loadings: Tensor, factor_covariance: Tensor, specific: Tensor) -> FactorForm:
        """Return the form whose scale is one."""
        return cls(loadings.new_ones(loadings.shape[-2]), loadings, factor_covariance, specific)

    def dense(self) -> Tensor:
        """Return the matrix itself, `(..., p, p)`."""
        inner = self.loadings @ self.factor_covariance @ self.loadings.mT + torch.diag_embed(self.specific)
        return self.scale[..., :, None] * inner * self.scale[..., None, :]

    def mean_dense(self) -> Tensor:
        """Return the mean of the matrices over the first dimension of the batch, without forming any but that."""
        loadings, specific = self.scaled_loadings(), self.scaled_specific()
        weighted = loadings @ self.factor_covariance
        common = torch.einsum("n...ik,n...jk->...ij", weighted, loadings.expand_as(weighted)) / len(weighted)
        return (common + common.mT) / 2 + torch.diag_embed(specific.expand(weighted.shape[:-1]).mean(0))

    def variances(self) -> Tensor:
        """Return the diagonal, `(..., p)`."""
        loadings, factors = self.loadings, self.factor_covariance
        if loadings.ndim == 2:  # shared loadings allow one large product
            common = factors.flatten(-2) @ (loadings[:, :, None] * loadings[:, None, :]).flatten(-2).T
        else:
            common = (loadings @ factors * loadings).sum(-1)
        return self.scale.square() * (common + self.specific)

    def select(self, places: Places) -> FactorForm:
        """Return the covariance of some assets, none of which comes twice."""
        scale, specific = (v.expand(*v.shape[:-1], self.size)[..., places] for v in (self.scale, self.specific))
        return FactorForm(scale, self.loadings[..., places, :], self.factor_covariance, specific)

    def correlation(self) -> FactorForm:
        """Return the correlation matrix, in the same form."""
        return self._replace(scale=self.scale * self.variances().rsqrt())

    def times(self, matrix: Tensor) -> Tensor:
        """Return the product `(..., p, m)` with a `matrix` `(..., p, m)`."""
        scaled = self.scale[..., None] * matrix
        common = self.loadings @ (self.factor_covariance @ (self.loadings.mT @ scaled))
        return self.scale[..., None] * (common + self.specific[..., None] * scaled)

    def solve(self, vector: Tensor) -> Tensor:
        """Return the inverse times a `vector` `(..., p)`, by Woodbury's identity, which needs no inverse factor."""
        weighted, inner = self._capacitance()
        vector = vector / self.scale
        factors = torch.linalg.solve(inner, self.factor_covariance @ (weighted.mT @ vector[..., None]))
        return (vector / self.specific - (weighted @ factors)[..., 0]) / self.scale

    def log_det(self) -> Tensor:
        """Return the log determinant, `(...,)`."""
        return self.scaled_specific().log().sum(-1) + torch.logdet(self._capacitance()[1])

    def scaled_loadings(self) -> Tensor:
        """Return the loadings in the returns' units, `(..., p, K)`."""
        return self.scale[..., None] * self.loadings

    def scaled_specific(self) -> Tensor:
        """Return the specific variances in the returns' units, `(..., p)`."""
        return self.scale.square() * self.specific

    @property
    def size(self) -> int:
        """The number of assets."""
        return self.loadings.shape[-2]

    def _capacitance(self) -> tuple[Tensor, Tensor]:
        """Return `inv(D) B` and `I + C B' inv(D) B`, for loadings B, factor covariance C and specific variances D."""
        weighted = self.loadings / self.specific[..., None]
        return weighted, identity(weighted.shape[-1], weighted) + self.factor_covariance @ (self.loadings.mT @ weighted)


class DenseForm(NamedTuple):
    """A covariance `matrix`, `(..., p, p)`, that has no such structure. Each method is as in `FactorForm`."""

    matrix: Tensor

    def dense(self) -> Tensor:
        return self.matrix

    def mean_dense(self) -> Tensor:
        return self.matrix.mean(0)

    def variances(self) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def select(self, places: Places) -> DenseForm:
        return DenseForm(self.matrix[..., places, :][..., places])

    def correlation(self) -> DenseForm:
        volatility = self.variances().sqrt()
        return DenseForm(self.matrix / (volatility[..., :, None] * volatility[..., None, :]))

    def times(self, matrix: Tensor) -> Tensor:
        return self.matrix @ matrix

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]


Covariance = FactorForm | DenseForm


def columns_of(covariance: Covariance, places: Sequence[int], like: Tensor) -> Tensor:
    """Return the covariances of all assets with those at some `places`, `(..., p, len(places))`."""
    assets = torch.arange(covariance.size, device=like.device)
    return covariance.times(torch.stack([assets == place for place in places], -1).to(like.dtype))
