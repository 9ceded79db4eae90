"""Yamauchi and Omori's correction of realized covariances against the daily returns (their section 2.3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsv.data.realized import align_realized
from torchsv.data.series import as_table
from torchsv.errors import DataError


@dataclass(frozen=True)
class BiasCorrection:
    """A factor for each realized variance, and a shift for the GFT of the realized correlations.

    Estimating and applying are apart, so that a backtest can estimate on past days alone.
    """

    variance_ratio: np.ndarray
    gft_shift: np.ndarray

    @classmethod
    def estimate(cls, realized: Any, returns: Any) -> "BiasCorrection":
        """Match the mean realized measures to the sample moments of the returns, on the days that have both."""
        table = as_table(returns)
        matrices = align_realized(realized, table)[0]
        days = np.isfinite(matrices[:, 0, 0]) & np.isfinite(table).all(axis=1).to_numpy()
        if days.sum() <= table.shape[1] + 1:
            raise DataError(
                f"The bias correction needs more than {table.shape[1] + 1} days with every return and a "
                f"realized covariance, and there are {days.sum()}."
            )
        sample = table[days].cov().to_numpy()
        if np.linalg.matrix_rank(sample, hermitian=True) < len(sample):
            raise DataError("The bias correction needs returns whose sample covariance is not singular.")
        variances, q = _split(matrices[days])
        target_variances, target_q = _split(sample)
        return cls(target_variances / variances.mean(axis=0), target_q - q.mean(axis=0))

    def apply(self, realized: np.ndarray) -> np.ndarray:
        """Correct (..., p, p) matrices, as `align_realized` gives them. Missing days stay missing."""
        import torch

        from torchsv import gft

        matrices, assets = np.array(realized, dtype=float), len(self.variance_ratio)
        if matrices.shape[-2:] != (assets, assets):
            raise DataError(f"The correction is for {assets} assets, and the matrices have shape {matrices.shape}.")
        days = np.isfinite(matrices).all(axis=(-2, -1))
        if days.any():
            variances, q = _split(matrices[days])
            correlation = gft.inverse(torch.from_numpy(q + self.gft_shift)).numpy() if assets > 1 else 1.0
            scale = np.sqrt(variances * self.variance_ratio)
            matrices[days] = correlation * scale[:, :, None] * scale[:, None, :]
        return matrices


def _split(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances, and the GFT of the correlations."""
    import torch

    from torchsv import gft

    variances = covariance.diagonal(axis1=-2, axis2=-1)
    correlation = covariance / np.sqrt(variances[..., :, None] * variances[..., None, :])
    return variances, gft.forward(torch.from_numpy(correlation)).numpy()
