"""The tracker learns as the posterior does, gives one answer to one prediction, and refreshes its draws."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsv
from tests.cases import simulated
from torchsv.core.random import seeded
from torchsv.errors import ModelError
from torchsv.evaluation.backtesting.forecasters import Market, ModelForecaster
from torchsv.evaluation.tracking import tracker
from torchsv.evaluation.tracking.gaussian import GaussianFilters
from torchsv.evaluation.tracking.particles import ParticleFilters
from torchsv.evaluation.tracking.replay import replay, tracker_of
from torchsv.models import LinearGaussian
from torchsv.runs.recipe import Recipe
from torchsv.runs.sampling.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning")
RETURNS = simulated("svl", 66, ["A"])[0]
CRASH = RETURNS.mask(RETURNS.index.to_frame().to_numpy() == RETURNS.index[62], -40.0)
FIXED = {"phi": 0.5, "sigma2": 0.3, "eta2": 0.5}


@pytest.fixture(scope="module")
def fit():
    return torchsv.fit("svl", RETURNS[:60], chains=8, warmup=20, draws=32, sampler_options={"max_steps": 6})


@pytest.fixture(scope="module")
def crashed(fit):
    return fit.update(CRASH)


def test_a_joint_fall_does_not_throw_the_volatilities_of_the_pairwise_model():
    """Summed over all pairs, the copulas of equal returns gain more from a lower volatility than the assets lose."""
    noise = np.random.default_rng(0).normal(size=(41, 7))
    returns = pd.DataFrame(0.8 * noise[:, :1] + 0.6 * noise[:, 1:], columns=list("ABCDEF"))
    returns.iloc[-1] = -8.0
    short = {"chains": 1, "warmup": 0, "draws": 4, "fix": {"mu_q": 0.8, "phi_h": 0.9, "sigma2_h": 0.05}}
    updated = torchsv.fit("msv-pairwise", returns[:-1], **short).update(returns)
    assert updated.forecast(paths=200).volatility["mean"].stack().between(0.6, 5).all()


def exact_mu(y):
    """The posterior mean and sd of the linear model's level, by the Kalman filter on a grid."""
    grid = torch.linspace(-4, 4, 401, dtype=torch.float64)
    weights = (LinearGaussian().kalman({"mu": grid[:, None], **FIXED}, y).log_likelihood - grid**2 / 2).softmax(0)
    mean = weights @ grid
    return float(mean), float((weights @ (grid - mean) ** 2).sqrt())


@pytest.mark.parametrize("kind", [GaussianFilters, pytest.param(ParticleFilters, marks=pytest.mark.slow)])
def test_the_draws_learn_as_the_exact_posterior_does(kind):
    model = LinearGaussian().fix(FIXED)
    y = model.simulate(56, {"mu": 0.0}, seed=0).observations + 1.2 * (torch.arange(56) >= 50)[:, None]
    posterior = torchsv.fit(model, y[:50], chains=16, warmup=20, draws=16).posterior
    data, (old, _), (new, sd) = model.as_data(y), exact_mu(y[:50]), exact_mu(y)
    with seeded(0):
        learning = blind = kind.start(model, kind.origin(model, posterior, data.days(0, 50)), data.days(0, 50))
        for row in range(50, 56):
            learning = learning.advance(data.days(row, row + 1), learn=True)[0]
            blind = blind.advance(data.days(row, row + 1), learn=False)[0]
        found, unmoved = (float(filters.scenarios(20_000).params["mu"].mean()) for filters in (learning, blind))
    error = 3 * sd / learning.effective_draws**0.5
    assert abs(found - new) < error < abs(unmoved - new)
    assert abs(unmoved - old) < error


def test_thin_draws_that_are_not_refreshed_narrow_as_the_exact_posterior_does():
    model, days = LinearGaussian().fix(FIXED), 250
    y = model.simulate(days, {"mu": 0.0}, seed=0).observations
    posterior = torchsv.fit(model, y[:25], chains=16, warmup=20, draws=16).posterior
    data, (mean, sd) = model.as_data(y), exact_mu(y)
    with seeded(0):
        start = GaussianFilters.origin(model, posterior, data.days(0, 25))
        filters = GaussianFilters.start(model, start, data.days(0, 25))
        filters = replace(filters, excess=torch.ones_like(filters.excess))
        for row in range(25, days):
            filters = filters.advance(data.days(row, row + 1), learn=True)[0]
    # The information is a sum of squared scores, so the sd has a relative error of 1 / sqrt(2 n).
    assert float(filters.params["mu"].std()) == pytest.approx(sd, rel=3 / (2 * (days - 25)) ** 0.5)
    assert abs(float(filters.params["mu"].mean()) - mean) < sd
    assert exact_mu(y[:25])[1] > 2 * sd


def test_a_shift_keeps_the_spread_and_counts_its_error(fit):
    filters = tracker_of(fit).filters
    weights = torch.arange(len(filters)).double().softmax(0).sqrt()
    weights /= weights.sum()
    shifted = filters._shifted(weights)
    before, after = (each.space.unconstrain(each.params) for each in (filters, shifted))
    torch.testing.assert_close([after.mean(0), after.T.cov()], [weights @ before, before.T.cov()])
    assert shifted.effective_draws == pytest.approx(float(1 / weights.square().sum()))


def test_a_filter_that_overflows_is_replaced(fit):
    filters, data = tracker_of(fit).filters, fit.model.as_data(RETURNS.to_numpy())
    mean = filters.belief.mean.index_fill(0, torch.tensor([3]), torch.nan)
    broken = replace(filters, belief=filters.belief._replace(mean=mean))
    after, log_score = broken.advance(data.days(60, 61), learn=True)
    assert after.scenarios(500).x.isfinite().all()
    assert abs(log_score - filters.advance(data.days(60, 61), learn=True)[1]) < 0.05


def test_a_crash_brings_a_refresh_or_else_a_warning(fit, crashed):
    assert "MCMC refreshed them, on 2020-03-27" in " ".join(crashed.inputs.notices)
    assert tracker_of(crashed).filters.effective_draws > 20
    without = fit.update(CRASH[:63], refresh=False)
    assert not without.carried["tracker"]["origins"]
    assert any("time to refit" in warning for warning in without.all_warnings)


def test_a_refresh_whose_chains_do_not_mix_gets_a_warning(fit, monkeypatch):
    monkeypatch.setattr(tracker, "FEWEST_EFFECTIVE", 10_000)
    assert any("time to refit" in warning for warning in fit.update(CRASH[:63]).all_warnings)


def test_a_refresh_that_cannot_start_loses_no_day(fit, monkeypatch):
    def refuse(*_):
        raise ModelError("The model's density is not finite at the starting point.")

    monkeypatch.setattr(tracker.Sampling, "run", refuse)
    updated = fit.update(CRASH[:63])
    assert len(updated.volatility()) == 63
    assert any("time to refit" in warning for warning in updated.all_warnings)


def test_a_run_that_the_first_release_updated_takes_more_days():
    old = torchsv.load(Path(__file__).parents[2] / "runs" / "stored" / "format-1-updated")
    day = old.inputs.returns.index[-1] + pd.offsets.BDay()
    new = old.update(old.inputs.returns[3:4].set_axis([day]), realized=old.inputs.realized[3:4])
    assert new.carried["log_scores"][:-1] == old.carried["log_scores"]
    assert float(list(replay(new, new.fitted_days))[-1].log_score) == new.carried["log_scores"][-1]


def test_a_backtest_scores_its_days_as_an_update_does():
    forecaster = ModelForecaster(Recipe("svl"), Settings(chains=2, warmup=5, draws=10))
    forecaster.start(Market(RETURNS[:60]), None)
    settings = forecaster._tracker.settings
    fit = torchsv.fit("svl", RETURNS[:60], chains=2, warmup=5, draws=10, seed=settings.seed)
    scores = []
    for row in range(60, 66):
        forecaster.predict(None)
        assert forecaster.simulate(3).shape[1:] == (3, 1)
        scores.append(forecaster.observe(Market(RETURNS[row : row + 1])))
    assert scores == fit.update(RETURNS, seed=settings.seed).carried["log_scores"]


def test_a_stored_tracker_goes_on_as_an_unbroken_one_and_replays_without_mcmc(fit, crashed, tmp_path, monkeypatch):
    fit.update(CRASH[:61]).update(CRASH[:64], out=tmp_path)
    later = torchsv.load(tmp_path).update(CRASH)
    assert later.carried["log_scores"] == crashed.carried["log_scores"]
    monkeypatch.delattr(tracker, "Sampling")
    assert [float(day.log_score) for day in replay(later, 60)] == later.carried["log_scores"]


def test_one_prediction_has_one_answer(fit, crashed):
    predicted = crashed.volatility("predicted")["A"]
    again = torchsv.Fit(crashed.record, crashed.inputs, crashed.settings, crashed.posterior, fit.model, crashed.carried)
    again.covariance("predicted")  # which works the volatilities out by another route
    pd.testing.assert_series_equal(again.volatility("predicted")["A"], predicted)
    for days, run in ((60, fit), (64, fit.update(CRASH[:64]))):
        forecast = run.forecast().volatility
        spread = float(forecast["upper", "A"].iloc[0] - forecast["lower", "A"].iloc[0]) / 3.3
        assert predicted.iloc[days] == pytest.approx(forecast["mean", "A"].iloc[0], abs=4 * spread / 100**0.5)


def test_paths_and_bands_cover_the_added_days(fit, crashed):
    bands, smoothed = crashed.bands(), crashed.volatility()
    assert bands.index.equals(CRASH.index)
    pd.testing.assert_frame_equal(bands[:60], fit.bands(), check_freq=False)
    np.testing.assert_allclose(bands["mean"][60:], crashed.volatility("filtered")[60:])
    np.testing.assert_allclose(bands["mean"], smoothed)
    assert ((bands["lower"] < bands["mean"]) & (bands["mean"] < bands["upper"])).all(axis=None)
    assert bands["lower", "A"].iloc[62] > 3 * bands["upper", "A"].iloc[61]


def test_no_prediction_reads_its_own_day(fit, crashed):
    calm = fit.update(RETURNS).volatility("predicted")
    pd.testing.assert_frame_equal(calm[:63], crashed.volatility("predicted")[:63])


def test_the_filters_start_with_the_moments_of_the_fit(fit):
    filters, last = tracker_of(fit).filters, fit.posterior.last_state.flatten()
    torch.testing.assert_close(filters.belief.mean[0, 0], last.mean())
    torch.testing.assert_close(filters.belief.root[0, 0, 0].abs(), last.std(correction=0))
    assert float(filters.params["mu_h"].mean()) == pytest.approx(fit.summary().loc["mu_h", "mean"])


@pytest.mark.parametrize(
    "name", ["masvl", "cmsv-gft", *(pytest.param(n, marks=pytest.mark.slow) for n in ("fmsv", "msv-dcc"))]
)
def test_every_kind_of_model_updates_with_missing_returns(name):
    returns = simulated(name, 34, 1 if name == "masvl" else 2)[0]
    returns.iloc[31, 0] = np.nan
    dtype = "float32" if name == "masvl" else "float64"
    updated = torchsv.fit(name, returns[:30], chains=1, warmup=2, draws=4, dtype=dtype).update(returns)
    assert np.isfinite(updated.carried["log_scores"]).all()
    assert updated.covariance("predicted").notna().all(axis=None)
    assert updated.bands().notna().all(axis=None)
    assert updated.forecast(paths=50).returns.isfinite().all()
