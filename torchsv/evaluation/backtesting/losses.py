"""Daily losses of covariance forecasts, and which models they tell apart. NaN marks a day with no proxy."""

import numpy as np
import pandas as pd
import torch
from scipy.stats import gaussian_kde
from torch.nn.functional import pad

from torchsv.core.factor_form import FactorForm
from torchsv.evaluation.backtesting.factored import covariances_of, on_days, variances_of

_FEWEST_DAYS = 20  # for a model confidence set
_MATRIX_ELEMENTS, _ROWS = 4_000_000, 32  # taken at once: of all days' matrices, and of one factor form


def covariance_loss(
    loss: str, forecast: dict[str, np.ndarray], returns: np.ndarray, realized: np.ndarray | None
) -> np.ndarray:
    """Return each day's "mse", "mae", "qlike" or "multivariate_qlike" of a model's forecasts."""
    mean, covariance = forecast["mean"], covariances_of(forecast)
    if loss == "qlike":
        variance = variances_of(forecast) + (mean**2 if realized is None else 0)
        proxy = returns**2 if realized is None else np.einsum("tii->ti", realized)
        return qlike(variance[..., None, None], proxy[..., None, None], centred=realized is not None).mean(1)
    if isinstance(covariance, FactorForm) and realized is None:
        return _factor_loss(loss, covariance, torch.tensor(mean), torch.tensor(returns)).numpy()
    losses, length = [], max(1, _MATRIX_ELEMENTS // returns.shape[1] ** 2)
    for days in (slice(start, start + length) for start in range(0, len(returns), length)):
        matrices = on_days(covariance, days).dense().numpy() if isinstance(covariance, FactorForm) else covariance[days]
        losses.append(
            _dense_loss(loss, matrices, mean[days], returns[days], None if realized is None else realized[days])
        )
    return np.concatenate(losses)


def _dense_loss(
    loss: str, covariance: np.ndarray, mean: np.ndarray, returns: np.ndarray, realized: np.ndarray | None
) -> np.ndarray:
    proxy = realized
    if proxy is None:  # the same for every model, so the forecast is of the second moment
        proxy = returns[:, :, None] * returns[:, None, :]
        covariance = covariance + mean[:, :, None] * mean[:, None, :]
    if loss in ("mse", "mae"):
        return (np.abs(covariance - proxy) ** (2 if loss == "mse" else 1)).mean((1, 2))
    return qlike(covariance, proxy, centred=realized is not None)


def _factor_loss(loss: str, form: FactorForm, mean: torch.Tensor, returns: torch.Tensor) -> torch.Tensor:
    """Return the same against products of returns. The product of a vector with itself is one more factor."""
    second_moment = _with_factor(form, mean, 1.0)
    if loss == "multivariate_qlike":
        return (returns * second_moment.solve(returns)).sum(-1) + second_moment.log_det()
    error, power = _with_factor(second_moment, returns, -1.0), 2 if loss == "mse" else 1
    weighted, total = error.loadings @ error.factor_covariance, returns.new_zeros(len(returns))
    for start in range(0, error.size, _ROWS):  # an absolute error needs every entry, but only a few rows at a time
        rows = weighted[:, start : start + _ROWS] @ error.loadings.mT
        rows.diagonal(start, -2, -1).add_(error.specific[:, start : start + _ROWS])
        total += rows.abs_().pow_(power).sum((1, 2))
    return total / error.size**2


def _with_factor(form: FactorForm, loadings: torch.Tensor, variance: float) -> FactorForm:
    factors = pad(form.factor_covariance, (0, 1, 0, 1))
    factors[:, -1, -1] = variance
    return FactorForm.unscaled(torch.cat([form.loadings, loadings[..., None]], -1), factors, form.specific)


def qlike(forecast: np.ndarray, proxy: np.ndarray, *, centred: bool) -> np.ndarray:
    """Return the loss `trace(inv(F) V) - log det(inv(F) V) - p` of forecasts F for proxies V, both `(..., p, p)`.

    Without `centred` the terms in V alone are left out, since a product of returns has no log determinant.
    """
    seen = np.isfinite(proxy).all((-2, -1))
    proxy = np.where(seen[..., None, None], proxy, np.eye(proxy.shape[-1]))
    loss = np.trace(np.linalg.solve(forecast, proxy), axis1=-2, axis2=-1) + np.linalg.slogdet(forecast)[1]
    return np.where(seen, loss - np.linalg.slogdet(proxy)[1] - proxy.shape[-1] if centred else loss, np.nan)


def divergence(scenarios: np.ndarray, outcomes: np.ndarray) -> float:
    """Return the Kullback-Leibler divergence of a forecast from the returns that came, by kernel density estimates."""
    outcomes = outcomes[np.isfinite(outcomes)]
    if len(np.unique(outcomes)) < 5:
        return float("nan")
    grid = np.quantile(scenarios, (np.arange(200) + 0.5) / 200)
    return float(np.mean(gaussian_kde(scenarios).logpdf(grid) - gaussian_kde(outcomes).logpdf(grid)))


def confidence_p_values(daily: pd.DataFrame) -> pd.Series:
    """Return each model's p-value in the model confidence set, from losses by day and model."""
    from arch.bootstrap import MCS

    if daily.shape[1] < 2:
        return pd.Series(1.0, daily.columns)
    if len(daily) < _FEWEST_DAYS or daily.round(12).T.duplicated().any():
        return pd.Series(np.nan, daily.columns)
    test = MCS(daily, size=0.1, reps=1000, seed=0)
    test.compute()
    return test.pvalues["Pvalue"].reindex(daily.columns)
