"""The directions of `parts.PrincipalComponents`, and their number, found from the returns."""

import torch
from torch import Tensor

from torchsv.models import ar1
from torchsv.models.clustering import CLIP, pairwise_correlation, standardised_returns
from torchsv.models.loadings import factor_names

_MOST_COMPONENTS = 20
_HALF_WIDTH = 60  # days, of the moving specific variances
_LEAST_SHARE = 0.1  # of a variance that stays specific; else two classes of one share would take a component over


def count_components(returns: Tensor) -> int:
    """Return how many components stand out of the noise in returns `(T, p)`, from 1 to 20.

    Those are the eigenvalues of the correlation matrix above `(1 + sqrt(p / T))^2`, which is the largest that
    independent returns would give (Marchenko and Pastur, 1967).
    """
    days, size = returns.shape
    values = torch.linalg.eigvalsh(pairwise_correlation(standardised_returns(returns)))
    return max(1, min(int((values > (1 + (size / days) ** 0.5) ** 2).sum()), _MOST_COMPONENTS))


def principal_components(returns: Tensor, count: int) -> Tensor:
    """Return the leading eigenvectors `(p, count)` of the returns `(T, p)`, divided by their specific volatilities.

    Those volatilities depend on the eigenvectors in turn, so the two are found in a few rounds, as in factor analysis.
    """
    factor_names(count, returns.shape[-1] - 1)
    residuals, seen = returns - returns.nanmean(0), ~returns.isnan()
    limit = CLIP * _moving_sd(residuals)
    residuals, pairs = residuals.clamp(-limit, limit), seen.T.to(returns) @ seen.to(returns)
    scale = whole = _moving_sd(residuals)
    for _ in range(3):
        rows = (residuals / scale).nan_to_num()
        values, vectors = torch.linalg.eigh(rows.T @ rows / (pairs + 1))
        values, vectors = values.flip(0)[:count].clamp_min(1), vectors.flip(1)[:, :count]
        white = rows - (rows @ vectors * (1 - values.rsqrt())) @ vectors.T
        scale = _moving_sd((white * scale).where(seen, torch.nan)).maximum(_LEAST_SHARE**0.5 * whole)
    return vectors * torch.where(vectors.pow(3).sum(0) < 0, -1, 1)  # an eigenvector's own sign turns on rounding


def _moving_sd(residuals: Tensor) -> Tensor:
    return ar1.smooth(residuals.square(), _HALF_WIDTH).clamp_min(1e-30).sqrt()
