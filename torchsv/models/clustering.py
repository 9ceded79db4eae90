"""Groups for a block correlation matrix, found from the returns."""

import math

import torch
from torch import Tensor

from torchsv.models import ar1
from torchsv.models.parts.correlation.base import MOST_ASSETS, to_correlation

CLIP = 4.0  # standard deviations, beyond which one day would decide a pair's correlation


def cluster_assets(returns: Tensor) -> list[int]:
    """Return each asset's group, numbered from 1 in order of appearance, given returns `(T, p)` with NaN for missing.

    Assets are joined by Ward's method on the correlations of their standardised returns. The tree is cut where a
    constant block correlation matrix has the best BIC. There are at most `sqrt(3 p)` groups, and no more than 20, so
    that the correlation's series do not outnumber the volatilities by far.
    """
    from scipy.cluster.hierarchy import cut_tree, linkage

    correlation = pairwise_correlation(standardised_returns(returns))
    days, size = returns.shape
    distances = (2 - 2 * correlation[tuple(torch.triu_indices(size, size, 1))]).clamp_min(0).sqrt()
    tree = linkage(distances.numpy(), "ward")
    counts = range(1, min(math.isqrt(3 * size), MOST_ASSETS) + 1)

    def bic(groups: Tensor) -> float:
        sizes = groups.bincount()
        parameters = len(sizes) * (len(sizes) - 1) // 2 + int((sizes > 1).sum())
        return days * _block_log_det(correlation, groups) + parameters * math.log(days)

    best = min(torch.from_numpy(cut_tree(tree, list(counts))).T, key=bic).tolist()
    numbers = {group: number for number, group in enumerate(dict.fromkeys(best), 1)}
    return [numbers[group] for group in best]


def standardised_returns(returns: Tensor) -> Tensor:
    """Return the returns `(T, p)` less their mean, over a moving standard deviation, and with outliers cut back."""
    residuals = returns - returns.nanmean(0)
    return (residuals * ar1.smooth(residuals.square(), 20).clamp_min(1e-30).rsqrt()).clamp(-CLIP, CLIP)


def pairwise_correlation(standardised: Tensor) -> Tensor:
    """Return each pair's correlation on the days that both have, made positive definite."""
    filled, seen = standardised.nan_to_num(), (~standardised.isnan()).to(standardised)
    squares = filled.square().T @ seen + 1  # one more day, without correlation, for pairs that never meet
    values, vectors = torch.linalg.eigh((filled.T @ filled / (squares * squares.T).sqrt()).fill_diagonal_(1))
    return to_correlation((vectors * values.clamp_min(1e-3)) @ vectors.T)


def _block_log_det(correlation: Tensor, groups: Tensor) -> float:
    """Return the log determinant of the block matrix that fits best, which is its deviance a day up to a constant.

    That matrix acts on the groups' means as the sample's does, and on the contrasts within a group as one
    eigenvalue (Archakov and Hansen, 2024).
    """
    members = torch.nn.functional.one_hot(groups).to(correlation)
    sizes = members.sum(0)
    between = (members / sizes.sqrt()).T @ correlation @ (members / sizes.sqrt())
    within = (sizes - between.diagonal()) / (sizes - 1).clamp_min(1)
    return float(between.logdet() + torch.xlogy(sizes - 1, within.clamp_min(0)).sum())
