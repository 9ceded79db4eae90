"""What a fit decides from its data: the model that "auto" stands for, and the groups of a block model."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsv
from torchsv.errors import SettingsError
from torchsv.models import build
from torchsv.models.auto import pick_model
from torchsv.models.clustering import cluster_assets
from torchsv.runs.recipe import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")


def sectors(groups, days=400, seed=0):
    """Returns with a market, a factor for each group, and one volatility that moves them all."""
    random = np.random.default_rng(seed)
    factors = random.normal(size=(days, max(groups) + 1))
    returns = random.normal(size=(days, 1)) + factors[:, groups] + random.normal(size=(days, len(groups)))
    scale = np.exp(np.sin(np.arange(days) / 40))[:, None]
    return pd.DataFrame(returns * scale, columns=[f"s{place}" for place in range(len(groups))])


@pytest.mark.parametrize("assets", [1, 2, 8, 9, 40, 41])
@pytest.mark.parametrize("given", [(), ("realized",), ("covariates",), ("realized", "covariates", "groups")])
def test_whatever_auto_picks_is_a_model_that_takes_the_inputs(assets, given):
    name = pick_model(assets, **dict.fromkeys(given, True))
    options = {"groups": "a" * assets} if "block" in name else {"components": [[1]] * assets} if "pc" in name else {}
    model = build(name, assets, **options, **({"covariates": 1} if "covariates" in given else {}))
    assert bool(model.covariate_names) == ("covariates" in given)
    assert ("realized" in model.takes) == ("realized" in given and assets > 1)
    assert ("pc" in name) == (assets > 40 and "realized" not in given)
    assert ("block" in name or "pc" in name) == (assets > 8 or ("groups" in given and assets > 1))


@pytest.mark.parametrize("seed", range(3))
def test_clustering_finds_planted_groups_whatever_the_units_and_the_gaps(seed):
    planted = [0, 1, 0, 2, 1, 2, 0, 2, 1, 0]
    returns = torch.tensor(sectors(planted, seed=seed).to_numpy()) * torch.logspace(-2, 2, 10)
    returns[:100, 3] = returns[50, :] = torch.nan
    assert cluster_assets(returns) == [group + 1 for group in planted]


def test_auto_says_what_it_picked_and_the_run_records_it(tmp_path):
    returns = sectors([0, 1, 0, 1, 0, 1, 0, 1, 1], days=150)
    short = {"chains": 1, "warmup": 0, "draws": 4, "sampler_options": {"max_steps": 2}}
    torchsv.fit("auto", returns, out=tmp_path / "run", **short)
    stored = torchsv.load(tmp_path / "run")
    assert stored.record.name == "cmsv-gft-block"
    assert stored.model.options["groups"] == dict(zip(returns, ["g1", "g2"] * 4 + ["g2"], strict=True))
    assert "Model: auto picks cmsv-gft-block for 9 series." in stored.inputs.notices
    assert any("g1: s0, s2, s4, s6; g2: s1, s3, s5, s7, s8." in notice for notice in stored.inputs.notices)


def test_a_fit_gives_its_common_factors_on_fitted_and_added_days():
    returns = sectors([0, 1, 0], days=260)
    returns.index = pd.bdate_range("2020-01-01", periods=260)
    fit = torchsv.fit("auto", returns[:255], chains=2, warmup=0, draws=6, sampler_options={"max_steps": 2})
    factors = fit.update(returns[255:]).common_factors()
    assert factors.index.equals(returns.index) and list(factors["mean"]) == ["volatility", "correlation"]
    assert (factors["lower"] < factors["upper"]).all(axis=None)
    assert np.corrcoef(factors["mean", "volatility"], np.sin(np.arange(260) / 40))[0, 1] > 0.9
    plain = torchsv.fit("msv-cc", returns[:60], chains=1, warmup=0, draws=4)
    with pytest.raises(SettingsError, match="no common factors"):
        plain.common_factors()


def test_given_groups_are_kept():
    recipe, notices = Recipe("auto", {"groups": "aab"}).settled(sectors([0, 1, 1]))
    assert (recipe.model, recipe.options, len(notices)) == ("cmsv-gft-block", {"groups": "aab"}, 1)


def test_a_backtest_keeps_the_groups_of_its_first_window(fitted_models):
    returns = pd.concat([sectors([0, 0, 1, 1], days=150), sectors([0, 1, 0, 1], days=151)], ignore_index=True)
    short = {"chains": 1, "warmup": 0, "draws": 4, "threads": 1}
    result = torchsv.evaluation.backtest(["msv-gft-block"], returns, first=150, refit=150, window=150, **short)
    assert [list(model.options["groups"].values()) for model in fitted_models] == [["g1", "g1", "g2", "g2"]] * 2
    assert "g1: s0, s1; g2: s2, s3." in result.notices[0]


def test_auto_is_refused_where_it_cannot_choose():
    with pytest.raises(SettingsError, match="only fits and backtests"):
        build("auto", 3)
    with pytest.raises(SettingsError, match="auto has no option 'factors'"):
        torchsv.fit("auto", sectors([0, 1]), options={"factors": 2})
