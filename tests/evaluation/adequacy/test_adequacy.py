"""Residuals against the Kalman filter, and the tests' size and power by simulation."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsv
from tests.cases import simulated
from tests.linear import small_posterior
from torchsv.core.random import seeded
from torchsv.errors import SettingsError
from torchsv.evaluation.adequacy.one_step import transform
from torchsv.evaluation.adequacy.replicates import features
from torchsv.evaluation.adequacy.statistics import FINDINGS, rejections, residual_tests
from torchsv.models import build

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning")
SHORT = {"chains": 2, "warmup": 10, "draws": 10}


def test_residuals_are_the_kalman_filters_on_fitted_and_added_days():
    model = small_posterior()[0].fix({"mu": 0.8, "sigma2": 0.6})
    y = model.simulate(70, {}, seed=3).observations
    y[20] = torch.nan
    fit = torchsv.fit(model, y[:60], chains=8, warmup=30, draws=50).update(y[60:])
    exact = model.kalman({}, y)
    mean, variance = 0.8 + 0.7 * (exact.filtered_mean[:-1, 0] - 0.8), 0.49 * exact.filtered_covariance[:-1, 0, 0] + 1.1
    scores = (y[1:, 0] - mean) / variance.sqrt()
    # The mean of 256 states has an error of 0.05 forecast sds, and so a transform one of at most 0.022.
    np.testing.assert_allclose(fit.residuals().iloc[1:, 0], scores, atol=0.2, rtol=0.1)
    np.testing.assert_allclose(fit.residuals("pit").iloc[1:, 0], stats.norm.cdf(scores), atol=0.09)
    assert fit.check(50).tests["rms"].item() == pytest.approx((fit.residuals("normal")[-50:] ** 2).mean().item() ** 0.5)
    with pytest.raises(SettingsError, match="Did you mean 'standardised'"):
        fit.residuals("standardized")


def test_counts_have_uniform_transforms():
    with seeded(0):
        counts = torch.poisson(torch.full((201, 3000), 1.5, dtype=torch.float64))
        assert stats.kstest(transform(counts[0], counts[1:]), "uniform").pvalue > 0.001


def test_each_test_has_its_size_under_the_null():
    tests = residual_tests(pd.DataFrame(np.random.default_rng(0).uniform(size=(500, 400))))
    assert (tests[list(FINDINGS)] < 0.05).mean().between(0.01, 0.09).all()  # 3.6 errors of 400 series
    assert rejections(tests, 0.01) == {}


def test_each_test_finds_its_own_fault():
    noise = np.random.default_rng(0).normal(size=2001)
    scores = {
        "autocorrelation": (noise[1:] + 0.2 * noise[:-1]) / 1.04**0.5,
        "arch": noise[1:] * np.where(np.arange(2000) // 20 % 2, 0.7, 1.23),
        "variance": 1.15 * noise[1:],
        "distribution": noise[1:] + 0.2,
        "lower_tail": np.where(noise[1:] < -1.96, noise[1:] - 0.4, noise[1:]),
    }
    found = rejections(residual_tests(pd.DataFrame(scores).apply(stats.norm.cdf)), 0.01)
    assert all(name in found[name] for name in FINDINGS)
    assert (found["autocorrelation"], found["arch"]) == (["autocorrelation"], ["arch"])


def test_features_are_those_of_scipy_and_pandas():
    noise = np.random.default_rng(0).gamma(3, size=(2001, 4)) - 3
    table = pd.DataFrame((noise[1:, :3] + noise[1:, 3:]) * np.exp(-0.2 * noise[:-1, 3:]) + 0.3 * noise[:-1, :3])
    returns = torch.tensor(table.to_numpy())
    found = {name: float(value) for name, value in features(returns[None], ~returns.isnan()).items()}
    sizes, pairs = (table - table.mean()).abs(), np.triu_indices(3, 1)
    exact = {
        "standard_deviation": table.std(ddof=0).mean(),
        "skewness": stats.skew(table).mean(),
        "kurtosis": stats.kurtosis(table, fisher=False).mean(),
        "autocorrelation": table.corrwith(table.shift(-1)).mean(),
        "leverage": table.corrwith(sizes.shift(-1)).mean(),
        "clustering": np.mean([sizes.corrwith(sizes.shift(lag)) for lag in range(1, 11)]),
        "correlation": table.corr().to_numpy()[pairs].mean(),
        "correlation_of_sizes": sizes.corr().to_numpy()[pairs].mean(),
    }
    assert found == pytest.approx(exact, abs=0.001)  # pandas centres each lagged pair afresh


@pytest.mark.slow
def test_the_true_model_passes_and_a_wrong_one_is_told_why():
    true = build("msvl-gft", ["a", "b"]).example_params()
    returns = simulated("msvl-gft", 400, ["a", "b"])[0]
    returns.iloc[5, 0] = np.nan
    still = true | {"phi_h": 0.1, "sigma2_h": 1e-4, "mu_q": -0.3}
    right, wrong = (
        torchsv.fit(build("msvl-gft", ["a", "b"]).fix(values), returns, **SHORT).check() for values in (true, still)
    )
    assert right.verdict.startswith("Adequate: the model passes every check on the 400 days")
    assert right.tests["days"].to_dict() == {"a": 399, "b": 400, "equal weights": 399}
    assert wrong.verdict.startswith("Not adequate")
    said = "\n".join(wrong.warnings)
    assert "too narrow or too wide" in said
    assert "The correlation of the returns" in said
    assert "The clustering of the returns" in said
