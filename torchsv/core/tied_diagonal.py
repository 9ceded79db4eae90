"""A prior over positive definite matrices that can hold the diagonal entries together, and leave the rest free."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.matrices import InverseWishart, cholesky, log_det, log_multigamma, wishart_factor
from torchsv.core.pooled import Pooled


class TiedDiagonal(Distribution):
    """The matrix `D C D` for a diagonal D and an independent correlation matrix C (Barnard, McCulloch and Meng, 2000).

    The logs of the matrix's diagonal scatter with the variance `spread` around a level that is `N(0, variance)`. C is
    the correlation matrix of a Wishart(df, I) draw. Its density is proportional to `det(C)^((df - p - 1) / 2)`, and
    each correlation has the variance `1 / df`.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = InverseWishart.support

    def __init__(self, df: Tensor, size: int, variance: Tensor, spread: Tensor) -> None:
        if df.ndim or df <= size - 1:
            raise ValueError("df must be one number, over the size less one")
        self.df, self.diagonal = df, Pooled(df.new_zeros(size), variance, spread)
        super().__init__(torch.Size(), torch.Size([size, size]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        bartlett = wishart_factor(self.df, self.event_shape[0], sample_shape)
        factor = bartlett * (self.diagonal.sample(sample_shape).sqrt() / bartlett.norm(dim=-1))[..., None]
        return factor @ factor.mT

    def log_prob(self, value: Tensor) -> Tensor:
        size, diagonal = self.event_shape[0], value.diagonal(dim1=-2, dim2=-1)
        logs = diagonal.log().sum(-1)
        constant = size * (self.df / 2).lgamma() - log_multigamma(self.df / 2, size)
        correlations = constant + (self.df - size - 1) / 2 * (log_det(cholesky(value)) - logs)
        return self.diagonal.log_prob(diagonal) + correlations - (size - 1) / 2 * logs  # the last is the Jacobian
