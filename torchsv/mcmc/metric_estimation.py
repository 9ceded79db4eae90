"""Estimates of the metric from one window of warm-up, whose draws and gradients are both `(n, chains, size)`.

For a Gaussian posterior, the covariance `A` of the draws and the inverse covariance `B` of the gradients both
estimate the posterior covariance. Their geometric mean

    B^(1/2) (B^(-1/2) A B^(-1/2))^(1/2) B^(1/2)

equals it from very few draws, since the errors of the two cancel. Only diagonal blocks are estimated: coordinates
share a block if they have the same label, or are plainly correlated. An estimator returns None if the window is
of no use, as when a coordinate never moved.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsv.mcmc.metric import Metric, components, group_blocks, numbered
from torchsv.ops.eigen import eigh

MetricEstimator = Callable[[Tensor, Tensor, Sequence[str]], Metric | None]
"""From a window's draws, its gradients and each coordinate's label."""

_ROWS_AT_ONCE = 256  # of the correlation matrix, which is never held whole
_WIDEST_MERGED_BLOCK = 1000


def from_draws_and_gradients(draws: Tensor, gradients: Tensor, labels: Sequence[str]) -> Metric | None:
    """The geometric mean of both estimates, for a kernel that moves everything at once."""
    positions, forces, count = _deviations(draws), _deviations(gradients), _degrees_of_freedom(draws)
    scale = (positions.norm(dim=0) / forces.norm(dim=0)).sqrt()
    if not (scale.isfinite() & (scale > 0)).all():
        return None
    positions, forces = positions / scale, forces * scale

    def root(group: Tensor) -> Tensor:
        by_gradients = _power(_covariance(forces, group, count), -1)
        half, inverse_half = _power(by_gradients, 0.5), _power(by_gradients, -0.5)
        whitened = inverse_half @ _covariance(positions, group, count) @ inverse_half
        return _power(half @ _power(whitened, 0.5) @ half, 0.5)

    return _assemble(_find_blocks(positions, labels, count), root, scale, draws)


def from_gradients(draws: Tensor, gradients: Tensor, labels: Sequence[str]) -> Metric | None:
    """The gradients' estimate alone, for a kernel that holds the path: its draws show the wider, marginal posterior."""
    forces, count = _deviations(gradients), _degrees_of_freedom(draws)
    scale = 1 / forces.norm(dim=0)
    if not (scale.isfinite() & (scale > 0)).all():
        return None
    forces = forces * scale

    def root(group: Tensor) -> Tensor:
        return _power(_covariance(forces, group, count), -0.5)

    return _assemble(_find_blocks(forces, labels, count), root, scale, draws)


def _degrees_of_freedom(values: Tensor) -> int:
    return (len(values) - 1) * values.shape[1]


def _deviations(values: Tensor) -> Tensor:
    """Deviations `D`, `(n chains, size)`, from each chain's own mean, scaled so that `D' D` is their covariance."""
    return (values - values.mean(0)).flatten(0, 1).double().cpu() / _degrees_of_freedom(values) ** 0.5


def _covariance(deviations: Tensor, group: Tensor, count: int) -> Tensor:
    """The covariance of each block of a group, with a ridge that grows as the draws for each coordinate get fewer."""
    columns, width = deviations.T[group], group.shape[1]
    return columns @ columns.mT + width / count * torch.eye(width, dtype=columns.dtype)


def _find_blocks(deviations: Tensor, labels: Sequence[str], count: int) -> list[Tensor]:
    """Start from one block for each label, and merge two wherever a correlation is well beyond its noise."""
    size, unit = len(labels), deviations / deviations.norm(dim=0)
    block_of = by_label = numbered(labels)
    for start in range(0, size, _ROWS_AT_ONCE):
        correlations = unit[:, start : start + _ROWS_AT_ONCE].T @ unit
        links = (correlations.abs() > 0.3 + 6 / count**0.5).nonzero() + torch.tensor([start, 0])
        block_of = components(block_of[links], size)[block_of]
    too_wide = block_of.bincount()[block_of] > _WIDEST_MERGED_BLOCK
    return group_blocks(torch.where(too_wide, size + by_label, block_of))


def _assemble(groups: list[Tensor], root: Callable[[Tensor], Tensor], scale: Tensor, like: Tensor) -> Metric:
    """Undo the standardisation by `scale`, and return to the dtype and the device of `like`."""
    roots = [(scale[group][..., None] * root(group)).to(like) for group in groups]
    return Metric([group.to(like.device) for group in groups], roots)


def _power(matrices: Tensor, exponent: float) -> Tensor:
    values, vectors = eigh(matrices)
    return (vectors * values.clamp_min(1e-12)[..., None, :] ** exponent) @ vectors.mT
