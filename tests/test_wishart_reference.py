"""The Wishart model on Shanghai with New York, against a program that shares no code with this one."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchsv
from tests.test_reference import largest_z
from torchsv.data import read_returns
from torchsv.evaluation import choose_order, evidence

pytestmark = pytest.mark.slow


@pytest.fixture
def returns(shared):
    return read_returns(shared / "data" / "series" / "shanghai_nyse_weekly_returns.csv").table


def test_the_posterior_and_the_evidence_at_order_four(returns, shared):
    fit = torchsv.fit("war-sv", returns, options={"order": 4}, draws="auto", max_draws=2000)
    summary = fit.summary()
    reference = pd.read_csv(shared / "reference" / "shanghai_nyse_war-sv_4.csv", index_col=0)
    assert fit.converged
    assert largest_z(summary.loc[reference.index], reference) < 4
    # The reference has 172 effective draws or more, which give an sd to about 6%.
    assert np.allclose(summary["sd"][reference.index], reference["sd"], rtol=0.25)
    assert np.isfinite(fit.forecast(4, paths=500).table()["mean"]).all()

    of_fit, orders = evidence(fit, draws=128), choose_order(returns, particles=1024)
    assert not of_fit.warnings
    assert orders["probability"].idxmax() == 4
    assert orders["probability_se"].max() < 0.05
    error = math.hypot(of_fit.importance_se, orders["log_evidence_se"][4])
    assert abs(of_fit.importance - orders["log_evidence"][4]) < 4 * error


def test_order_two_converges_and_its_evidence_is_that_of_the_choice_of_order(returns):
    fit = torchsv.fit("war-sv", returns, options={"order": 2}, draws="auto", max_draws=4000)
    assert fit.converged
    of_fit, orders = evidence(fit, draws=128), choose_order(returns, [2], particles=1024)
    error = math.hypot(of_fit.importance_se, orders["log_evidence_se"][2])
    assert abs(of_fit.importance - orders["log_evidence"][2]) < 4 * error


def test_the_twist_at_order_two_is_good_whatever_its_seed(returns):
    """The first weeks are wild, and there undamped pilots often spoil it."""
    y = torch.tensor((returns - returns.mean()).to_numpy())
    model = torchsv.models.build("war-sv", 2, order=2).set_priors("default", y)
    params = model.as_params({"M": [[0.985, 0.005], [0.0, 0.991]], "Sigma": [[0.37, 0.014], [0.014, 0.05]]})
    torch.manual_seed(0)
    for _ in range(20):
        own = model.likelihood_filter(params, model.as_data(y))
        assert own({name: value.expand(16, 2, 2) for name, value in params.items()}, 512).std() < 2.5


def test_the_default_order_converges(returns):
    assert torchsv.fit("war-sv", returns, draws="auto", max_draws=4000).converged
