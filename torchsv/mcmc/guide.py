"""An importance density for a posterior whose log density can only be estimated, with noise and without gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.distributions import Chi2

from torchsv.core.matrices import cholesky, identity, log_det, solve_lower

MOST_ROUNDS = 10
FEWEST_PROBE_PARTICLES = 256
_TAIL_DF, _WIDENING = 7.0, 1.1  # a quadratic fit is narrower than a skewed density
_DENSE_UP_TO = 30  # coordinates, beyond which there are too many pairs to fit the curvature of each
_DRAWS_FOR_A_COORDINATE = 3.0  # the effective draws that a guide is worth when it is matched to new ones
_LONGEST_MOVE = 3.0  # in sds, and so about as far as the points reach
_LARGEST_RESCALING = 4.0  # of a variance
_CURVATURE_SD = 0.25  # of the prior that keeps noise out of the quadratic terms


class Guide(NamedTuple):
    """A normal approximation `N(mean, root root')`. As an importance density it is wider, with Student tails."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, draws: Tensor) -> Guide:
        """Match the moments of draws `(n, size)`."""
        return cls(draws.mean(0), cholesky(draws.T.cov()))

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Return draws `(count, size)` with Student tails, and their log density."""
        mixing = Chi2(self.mean.new_tensor(_TAIL_DF)).sample(torch.Size([count, 1])) / _TAIL_DF
        white = torch.randn(count, len(self.mean), dtype=self.mean.dtype) / mixing.sqrt()
        draws = self.mean + white @ (_WIDENING * self.root).T
        return draws, self.log_density(draws)

    def log_density(self, points: Tensor) -> Tensor:
        """Return the log density of `sample` at `points`, `(n, size)`."""
        size, df, root = len(self.mean), _TAIL_DF, _WIDENING * self.root
        white = solve_lower(root, (points - self.mean).T).T
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        return constant - (log_det(root) + (df + size) * (white.square().sum(-1) / df).log1p()) / 2

    def matched(self, draws: Tensor, log_weights: Tensor) -> Guide:
        """Move towards the moments of weighted draws, the further the more of them are effective.

        A quadratic fit misses the long side of a skewed density, where importance weights then become wild.
        """
        weights = log_weights.softmax(0).nan_to_num()
        weights = weights.clamp_max(len(weights) ** -0.5)  # truncated as by Ionides (2008)
        if not weights.any():
            return self
        weights, size = weights / weights.sum(), len(self.mean)
        share = 1 / (1 + _DRAWS_FOR_A_COORDINATE * size * weights.square().sum())
        gaps = draws - self.mean
        move = share * weights @ gaps
        second = (self.root @ self.root.T).lerp(gaps.T * weights @ gaps, share)
        return Guide(self.mean + move, cholesky(second - move.outer(move)))

    def probes(self) -> Tensor:
        """Return enough normal draws for `refitted`, in pairs on opposite sides of the mean."""
        white = torch.randn(max(16, 3 * _terms(self.mean[None]).numel() // 2), len(self.mean), dtype=self.mean.dtype)
        return self.mean + torch.cat([white, -white]) @ self.root.T

    def settled(self, probe: Callable[[Guide], tuple[Tensor, Tensor]], tolerance: float) -> Guide:
        """Refit until a step is under `tolerance` sds. `probe` gives a guide's `probes` and their log densities."""
        guide, found = self, []
        for _ in range(MOST_ROUNDS):
            found.append(probe(guide))
            guide, move = guide.refitted(*map(torch.cat, zip(*found, strict=True)))
            if move < tolerance:
                break
        return guide

    def refitted(self, points: Tensor, log_densities: Tensor) -> tuple[Guide, float]:
        """Take a Newton step on the quadratic that best fits noisy `log_densities` at those `points` that are near.

        Returns:
            The new guide, and the length in sds of the step that was called for.
        """
        size = len(self.mean)
        white = solve_lower(self.root, (points - self.mean).T).T
        radii, edge = white.square().sum(-1), chdtri(size, 1e-3)
        near = (radii < edge) & log_densities.isfinite()
        if near.sum() <= size + 1:
            return self, math.inf
        near &= log_densities > log_densities[near].median() - edge / 2  # no quadratic follows a cliff
        terms, misfit = _terms(white[near]), (log_densities + radii / 2)[near]
        terms, misfit = terms - terms.mean(0), misfit - misfit.mean()
        slope, curved = _ridge_regression(terms, misfit, size).tensor_split([size])
        half = torch.zeros_like(self.root).index_put(_pairs(size), curved)
        values, vectors = torch.linalg.eigh(identity(size, half) - half - half.T)
        spread = vectors / values.clamp(1 / _LARGEST_RESCALING, _LARGEST_RESCALING).sqrt()
        step = spread @ spread.T @ slope
        length, root = float(step.norm()), self.root @ spread
        mean = self.mean + self.root @ step / max(1.0, length / _LONGEST_MOVE)
        return Guide(mean, cholesky(root @ root.T)), length


def _ridge_regression(terms: Tensor, values: Tensor, unshrunk: int) -> Tensor:
    """Return the coefficients. A first fit gives the variance of the noise, and so the penalty of the second."""
    precision = terms.new_full(terms.shape[1:], _CURVATURE_SD**-2)
    precision[:unshrunk] = 1e-3
    noise = 0.1
    for _ in range(2):
        coefficients = torch.linalg.solve(terms.T @ terms + (noise * precision).diag(), terms.T @ values)
        noise = 1e-6 + float((values - terms @ coefficients).square().sum()) / max(1, len(terms) - len(precision))
    return coefficients


def _pairs(size: int) -> tuple[Tensor, Tensor]:
    rows, columns = torch.tril_indices(size, size) if size <= _DENSE_UP_TO else torch.arange(size).expand(2, -1)
    return rows, columns


def _terms(white: Tensor) -> Tensor:
    """Return the linear and then the quadratic terms of each row."""
    rows, columns = _pairs(white.shape[-1])
    return torch.cat([white, white[:, rows] * white[:, columns]], -1)
