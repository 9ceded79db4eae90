"""Losses and portfolios of covariances in their factor form, against those of the matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsv.evaluation.backtesting.factored import DailyArrays, covariances_of
from torchsv.evaluation.backtesting.losses import covariance_loss
from torchsv.evaluation.backtesting.portfolios import at_target, long_only, minimum_variance


def forecasts(seed, size, unit=1.0):
    """Two days' forecasts in the factor form and as matrices. As in a block model, one factor variance is negative."""
    rng = np.random.default_rng(seed)
    loadings = unit * (rng.normal(size=(2, size, 3)) + np.eye(3)[0])
    factors, specific = np.diag([1, 0.3, -0.01 / size]), unit**2 * rng.uniform(0.2, 2, (2, size))
    mean = {"mean": unit * rng.normal(0, 0.05, (2, size))}
    form = DailyArrays(mean, loadings=loadings, factor_covariance=np.stack([factors] * 2), specific_variances=specific)
    matrices = loadings @ factors @ loadings.swapaxes(1, 2) + specific[..., None] * np.eye(size)
    return form, mean | {"covariance": matrices}


@pytest.mark.parametrize("loss", ["mse", "mae", "qlike", "multivariate_qlike"])
def test_losses_are_those_of_the_matrices(loss):
    form, dense = forecasts(0, 40)
    returns = np.random.default_rng(1).normal(size=(2, 40))
    returns[1, 3] = np.nan
    np.testing.assert_allclose(form["covariance"], dense["covariance"])
    for realized in (None, forecasts(2, 40)[1]["covariance"]):
        found, exact = (covariance_loss(loss, forecast, returns, realized) for forecast in (form, dense))
        np.testing.assert_allclose(found, exact)
        assert np.isfinite(found[0]) and np.isnan(found[1]) == (realized is None)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(2, 30), st.sampled_from([1.0, 0.01]), st.sampled_from([-0.5, 0.8, 0.99, 2]))
def test_portfolios_are_those_of_the_matrices(seed, size, unit, reach):
    form, dense = forecasts(seed, size, unit)
    mean, both = dense["mean"], (covariances_of(form), dense["covariance"])
    target = reach * 0.3 * np.abs(mean[0]).sum()
    for portfolio in (minimum_variance, long_only, lambda covariance: at_target(mean, covariance, target, 0.0, 0.3)):
        np.testing.assert_allclose(*map(portfolio, both), atol=1e-5)
