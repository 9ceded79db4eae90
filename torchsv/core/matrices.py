"""Linear algebra that never makes the host wait; priors over matrices; and their maps to unconstrained vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, Transform, biject_to, constraints

from torchsv.core.random import standard_normal
from torchsv.limits import require_memory


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor, or NaN where there is none. Unlike torch's, it neither raises nor waits."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, factor, torch.nan)


def log_det(factor: Tensor) -> Tensor:
    """The log determinant of `factor factor'`, for a triangular factor."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def entry_labels(names: Sequence[str]) -> list[str]:
    """The labels "row,column" of a square matrix's entries, row by row."""
    require_memory(250 * len(names) ** 2, None, "Take fewer assets.")
    return [f"{row},{column}" for row in names for column in names]


def vech(matrix: Tensor) -> Tensor:
    """The lower triangle with its diagonal, row by row."""
    rows, cols = torch.tril_indices(*matrix.shape[-2:], device=matrix.device)
    return matrix[..., rows, cols]


def unvech(vector: Tensor) -> Tensor:
    """The symmetric matrix whose `vech` is `vector`."""
    index = torch.arange(math.isqrt(2 * vector.shape[-1]), device=vector.device)
    high, low = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return vector[..., high * (high + 1) // 2 + low]


def log_multigamma(value: Tensor, size: int) -> Tensor:
    """The log of the multivariate gamma function. Unlike torch's, it does not check its argument on the host."""
    steps = torch.arange(size, dtype=value.dtype, device=value.device) / 2
    return (value[..., None] - steps).lgamma().sum(-1) + size * (size - 1) / 4 * math.log(math.pi)


def wishart_factor(df: Tensor, size: int, batch_shape: Any) -> Tensor:
    """Bartlett's lower factor of a Wishart(df, I) draw."""
    steps = torch.arange(size, dtype=df.dtype, device=df.device)
    rate = df.new_full((), 0.5)  # torch would copy a plain number from the host, and wait for that
    squares = Gamma(((df[..., None] - steps) / 2).expand(*batch_shape, size), rate, validate_args=False).sample()
    return standard_normal((*batch_shape, size, size), df).tril(-1) + torch.diag_embed(squares.sqrt())


class _PositiveDefinite(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return constraints.positive_definite.check(value)


class _Contracting(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return torch.linalg.matrix_norm(value, 2) < 1


class InverseWishart(Distribution):
    """The inverse Wishart distribution over p by p covariance matrices, whose mean is `scale / (df - p - 1)`.

    Its density is proportional to `det(X)^(-(df + p + 1) / 2) exp(-trace(scale inv(X)) / 2)`.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = _PositiveDefinite()

    def __init__(self, df: Tensor, scale: Tensor) -> None:
        if scale.ndim < 2 or scale.shape[-1] != scale.shape[-2]:
            raise ValueError("scale must be a square matrix")
        self.df, self.scale, self.factor = df, scale, cholesky(scale)
        if scale.ndim == 2 and not scale.is_meta and (self.factor.isnan().any() or (df <= len(scale) - 1).any()):
            raise ValueError("scale must be positive definite, and df over its size less one")
        super().__init__(torch.broadcast_shapes(df.shape, scale.shape[:-2]), scale.shape[-2:], validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        bartlett = wishart_factor(self.df, self.event_shape[0], (*sample_shape, *self.batch_shape))
        root = solve_lower(bartlett, self.factor.mT)
        return root.mT @ root

    def log_prob(self, value: Tensor) -> Tensor:
        size, factor = self.event_shape[0], cholesky(value)
        constant = self.df / 2 * (log_det(self.factor) - size * math.log(2)) - log_multigamma(self.df / 2, size)
        trace = solve_lower(factor, self.factor).square().sum((-2, -1))
        return constant - ((self.df + size + 1) * log_det(factor) + trace) / 2


class Contraction(Distribution):
    """Square matrices with singular values under one, of density `det(I - M M')^((df - p - 1) / 2)`.

    At `df = p + 1` it is uniform.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = _Contracting()

    def __init__(self, df: Tensor, size: int) -> None:
        if df <= size - 1:
            raise ValueError("df must be over the size less one")
        self.df = df
        super().__init__(torch.Size(), torch.Size([size, size]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        bartlett = wishart_factor(self.df, self.event_shape[0], sample_shape)
        noise = standard_normal(bartlett.shape, bartlett)
        return solve_lower(cholesky(bartlett @ bartlett.mT + noise @ noise.mT), noise)

    def log_prob(self, value: Tensor) -> Tensor:
        size, df = self.event_shape[0], self.df
        constant = log_multigamma((size + df) / 2, size) - log_multigamma(df / 2, size)
        left = log_det(cholesky(identity(size, value) - value @ value.mT))
        return constant - size**2 / 2 * math.log(math.pi) + (df - size - 1) / 2 * left


class _LogCholesky(Transform):
    """Maps a vector onto the positive definite matrices, as `L L'`.

    The vector is laid out as `vech(L)`. It holds `log L[i,i]` on the diagonal, and `L[i,j] / L[i,i]` below it.
    """

    domain, codomain, bijective = constraints.real_vector, _PositiveDefinite(), True

    def _call(self, x: Tensor) -> Tensor:
        square = unvech(x)
        factor = square.diagonal(dim1=-2, dim2=-1).exp()[..., None] * (square.tril(-1) + identity(square.shape[-1], x))
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        factor = cholesky(y)
        diagonal = factor.diagonal(dim1=-2, dim2=-1)
        return vech((factor / diagonal[..., None]).tril(-1) + torch.diag_embed(diagonal.log()))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        return size * math.log(2) + (size + 1) * unvech(x).diagonal(dim1=-2, dim2=-1).sum(-1)

    def inverse_shape(self, shape: Any) -> Any:
        return *shape[:-2], shape[-1] * (shape[-1] + 1) // 2


class _ToContraction(Transform):
    """Maps any square matrix onto the contractions, as `A -> inv(L) A`, where `L L' = I + A A'`."""

    domain, codomain, bijective = constraints.independent(constraints.real, 2), _Contracting(), True

    def _call(self, x: Tensor) -> Tensor:
        return solve_lower(cholesky(identity(x.shape[-1], x) + x @ x.mT), x)

    def _inverse(self, y: Tensor) -> Tensor:
        return solve_lower(cholesky(identity(y.shape[-1], y) - y @ y.mT), y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = x.shape[-1]
        powers = 3 * size - 2 * torch.arange(size, device=x.device)
        return -(powers * cholesky(identity(size, x) + x @ x.mT).diagonal(dim1=-2, dim2=-1).log()).sum(-1)


biject_to.register(_PositiveDefinite, lambda _: _LogCholesky())
biject_to.register(_Contracting, lambda _: _ToContraction())
