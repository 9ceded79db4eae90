"""Every sampler, through `fit`, against a posterior known by quadrature."""

import pytest

import torchsv
from tests.linear import small_posterior, z_score
from torchsv.mcmc import pmmh, smc2

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
SETTINGS = {
    "hmc": {"chains": 16, "warmup": 100, "draws": 150},
    "pgas": {"chains": 32, "warmup": 60, "draws": 100, "particles": 8, "sampler_options": {"block": 6}},
    "pmmh": {"chains": 48, "warmup": 150, "draws": 200, "particles": 60},
    "smc2": {"chains": 12, "draws": 200, "particles": 40},
}


def largest_z(sampler):
    """Chains are independent, so the spread of their means is the Monte Carlo error."""
    model, y, log_evidence, exact, _ = small_posterior()
    fit = torchsv.fit(model, y, sampler=sampler, jobs=1, **SETTINGS[sampler])
    assert fit.volatility().shape == (30, 1)
    assert fit.forecast(2, paths=100).returns.shape == (100, 2, 1)
    scores = [z_score(fit.posterior.params[name[:-3]].mean(1), mean) for name, mean in exact.items()]
    if sampler == "smc2":
        scores.append(z_score((fit.posterior.log_evidence - log_evidence).exp(), 1.0))
    return max(scores)


@pytest.mark.parametrize("sampler", SETTINGS)
def test_the_posterior_is_the_exact_one(sampler):
    assert largest_z(sampler) < 4.5


@pytest.mark.parametrize("module", [pmmh, smc2])
def test_a_wrong_acceptance_rule_is_caught(module, monkeypatch):
    monkeypatch.setattr(module, "accept", lambda log_ratio: log_ratio > -6)
    assert largest_z(module.__name__.rpartition(".")[2]) > 4.5
