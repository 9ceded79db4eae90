"""A covariance matrix of many assets, held by a few factors so that its size is linear in their number."""

from typing import NamedTuple

import torch
from torch import Tensor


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

    def dense(self) -> Tensor:
        """Return the matrix itself, `(..., p, p)`."""
        inner = self.loadings @ self.factor_covariance @ self.loadings.mT + torch.diag_embed(self.specific)
        return self.scale[..., :, None] * inner * self.scale[..., None, :]
