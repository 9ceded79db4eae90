"""The model of principal components, and how a fit finds their number and their directions."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsv
from tests.cases import COMPONENTS
from torchsv.errors import SettingsError
from torchsv.models import auto, build
from torchsv.models.components import count_components, principal_components

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
SHORT = {"chains": 1, "warmup": 0, "draws": 4}


def market(assets, factors, days=600, seed=0):
    """Returns whose specific noise has variance one before each asset gets its own unit, and their loadings."""
    random = np.random.default_rng(seed)
    loadings = random.normal(size=(assets, factors)) * 0.7 + (np.arange(factors) == 0)
    returns = random.normal(size=(days, factors)) @ loadings.T + random.normal(size=(days, assets))
    return pd.DataFrame(returns * np.logspace(-1, 1, assets)).add_prefix("s"), torch.tensor(loadings)


@pytest.mark.parametrize("factors", [1, 3])
def test_planted_factors_are_found_whatever_the_units_and_the_gaps(factors):
    table, loadings = market(60, factors)
    returns = torch.tensor(table.to_numpy())
    returns[:300, 3] = returns[50] = torch.nan
    assert count_components(returns) == factors
    cosines = torch.linalg.svdvals(principal_components(returns, factors).T @ torch.linalg.qr(loadings)[0])
    assert cosines.min() > 0.98


def test_the_covariance_is_the_stated_one():
    model = build("cmsv-pc", 4, components=COMPONENTS)
    x = torch.tensor([0.1, -0.2, 0.3, 0.0, 2.0, -0.5, 0.4]).double()
    first, second = torch.tensor(COMPONENTS).double().T
    second = second - first * (first @ second) / (first @ first)
    inner = torch.eye(4) + sum(f.expm1() * u.outer(u) / (u @ u) for f, u in zip(x[4:6], (first, second), strict=True))
    scale, context = ((x[:4] + x[6]) / 2).exp(), model.as_data(torch.zeros(1, 4)).at(0)[1]
    covariance = model.moments(model.broadcast(model.example_params(), 0), x, context).covariance
    torch.testing.assert_close(covariance, scale.outer(scale) * inner)


def test_components_go_by_name_and_factors_takes_the_first():
    named = dict(reversed(list(zip("abcd", COMPONENTS, strict=True))))
    model = build("cmsv-pc", list("abcd"), components=named, factors=1)
    assert model.parts.correlation.components == COMPONENTS
    assert model.declared_parameters()["mu_f"].names == ["mu_f[f1]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs components"),
        ({"components": {"y1": [1]}}, "No components are given for y2, y3"),
        ({"components": [[1], [2]]}, "3 equally long rows"),
        ({"components": [[1], [2, 3], [1]]}, "3 equally long rows"),
        ({"components": "market"}, "3 equally long rows"),
        ({"components": [[1, 2], [2, 4], [3, 6]]}, "a combination of the others"),
        ({"components": [[1], [2], [3]], "factors": 2}, "1 to 1 factors, not 2"),
    ],
)
def test_components_that_cannot_serve_are_refused(options, message):
    with pytest.raises(SettingsError, match=message):
        build("cmsv-pc", 3, **options)


def test_a_fit_refuses_a_number_of_components_that_is_not_whole():
    with pytest.raises(SettingsError, match=r"a whole number, not 2\.5"):
        torchsv.fit("cmsv-pc", market(8, 1, days=40)[0], options={"factors": 2.5})


def test_a_stored_run_keeps_its_components_and_a_warm_start_finds_them_anew(tmp_path):
    returns, options = market(41, 2, days=120)[0], {"sampler_options": {"max_steps": 2}, **SHORT}
    fit = torchsv.fit("auto", returns, out=tmp_path / "run", **options)
    stored = torchsv.load(tmp_path / "run")
    assert stored.record.name == "cmsv-pc" and stored.model.options["factors"] == 2
    torch.testing.assert_close(stored.forecast(1, paths=50).returns, fit.forecast(1, paths=50).returns)
    again = torchsv.fit("auto", market(41, 1, days=120)[0], start=stored, **options).model.options
    assert again["factors"] == len(again["components"][0]) == 1


def test_a_backtest_keeps_the_number_of_components_and_each_window_finds_their_directions(fitted_models, monkeypatch):
    monkeypatch.setattr(auto, "MOST_FOR_BLOCKS", 7)
    returns, short = market(8, 1, days=103)[0], SHORT | {"threads": 1, "refit": 1, "window": 100}
    result = torchsv.evaluation.backtest(["auto"], returns, first=100, **short)
    assert "auto: Model: auto picks cmsv-pc for 8 series." in result.notices
    assert len(fitted_models) == 3  # so the last window starts from the first one's draws
    for day, model in enumerate(fitted_models):
        own = principal_components(torch.tensor(returns[day : day + 100].to_numpy()), 1)
        np.testing.assert_allclose(model.options["components"], own, atol=1e-6)
    assert np.isfinite(result.scores().loc["auto", ["log_score", "multivariate_qlike"]]).all()
