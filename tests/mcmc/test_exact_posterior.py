"""Every sampler, through `fit`, against a posterior known by quadrature.

Chains are independent, so the spread of their averages is the Monte Carlo error. An estimate must lie within 4.5 of
those errors, and the error itself must be small, or noise would excuse anything.
"""

from functools import cache

import pytest
import torch

import torchsv
from tests.marks import slow
from torchsv.core import Autoregression
from torchsv.core.space import ParameterSpace
from torchsv.mcmc import integrators, pmmh, smc2
from torchsv.models import LinearGaussian

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
PARTICLE_GIBBS = {"chains": 32, "warmup": 60, "draws": 100, "particles": 8, "sampler_options": {"block": 6}}
SETTINGS = {
    "hmc": {"chains": 16, "warmup": 100, "draws": 150},
    "pgas": PARTICLE_GIBBS,
    "hmc+pgas": PARTICLE_GIBBS,
    "pmmh": {"chains": 48, "warmup": 150, "draws": 200, "particles": 60},
    "smc2": {"chains": 12, "draws": 200, "particles": 40},
}


class HalfDeclared(LinearGaussian):
    """Declares only its first series to be Gaussian, so that HMC moves that one and PGAS the other."""

    def autoregression(self, params):
        return Autoregression(*(params[name][..., :1] for name in ("mu", "phi", "sigma2")))


@cache
def problem(half_declared=False):
    """A model with two free parameters and its data; and their exact means and sds, unconstrained, and evidence."""
    model = LinearGaussian().fix({"phi": 0.7, "eta2": 0.5})
    if half_declared:
        model = HalfDeclared(torch.tensor([[1.0, 0.3], [0.4, 1.0]]))
        model.fix({"phi": 0.7, "eta2": 0.5, "mu[1]": 0.8, "sigma2[0]": 0.6})
    y = model.simulate(30, {"mu": 0.8, "sigma2": 0.6}, seed=2).observations
    axis = torch.linspace(-4, 4, 121, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    params, log_prior = ParameterSpace(model).constrain(grid)
    log_joint = log_prior + model.kalman(params, y).log_likelihood
    mean = log_joint.softmax(0) @ grid
    sd = (log_joint.softmax(0) @ (grid - mean).square()).sqrt()
    return model, y, mean, sd, log_joint.logsumexp(0) + 2 * (axis[1] - axis[0]).log()


def agrees(estimates, exact, largest_error):
    error = estimates.std(0) / len(estimates) ** 0.5
    return bool(((estimates.mean(0) - exact).abs() < 4.5 * error).all() and (error < largest_error).all())


def failed_checks(standardised, log_evidence_errors=None):
    """From draws `(chains, draws, 2)` in exact posterior sds from the exact mean. The evidence is unbiased."""
    checks = {
        "mean": agrees(standardised.mean(1), 0, 0.05),
        "variance": agrees(standardised.square().mean(1), 1, 0.07),
        "evidence": log_evidence_errors is None or agrees(log_evidence_errors.exp(), 1, 0.1),
    }
    return [name for name, passed in checks.items() if not passed]


def failures(sampler, half_declared=False, **settings):
    model, y, mean, sd, log_evidence = problem(half_declared)
    fit = torchsv.fit(model, y, sampler=sampler, jobs=1, **SETTINGS[sampler] | settings)
    assert fit.volatility().shape == y.shape
    assert fit.forecast(2, paths=100).returns.shape == (100, 2, y.shape[1])
    standardised = (ParameterSpace(model).unconstrain(fit.posterior.params) - mean) / sd
    return failed_checks(standardised, fit.posterior.log_evidence - log_evidence if sampler == "smc2" else None)


@pytest.mark.parametrize("sampler", SETTINGS)
def test_the_posterior_is_the_exact_one(sampler):
    assert failures(sampler) == []


@pytest.mark.slow
def test_hmc_and_pgas_share_a_state_that_is_partly_declared_gaussian():
    assert failures("hmc+pgas", half_declared=True, chains=64) == []


@pytest.mark.parametrize(("module", "sampler"), [(smc2, "smc2"), *slow((pmmh, "pmmh"))])
def test_a_wrong_acceptance_rule_is_caught(module, sampler, monkeypatch):
    monkeypatch.setattr(module, "accept", lambda log_ratio: log_ratio > -6)
    assert failures(sampler)


def test_momenta_that_are_too_small_are_caught_by_the_variance(monkeypatch):
    right = integrators.split_leapfrog

    def too_cold(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(torch, "randn_like", lambda like: 0.75 * torch.randn(like.shape, dtype=like.dtype))
            return right(*arguments)

    monkeypatch.setitem(integrators.SPLIT_INTEGRATORS, "leapfrog", (too_cold, 1))
    assert "variance" in failures("hmc")


def test_noise_excuses_nothing():
    torch.manual_seed(0)
    exact = torch.randn(12, 200, 2)
    assert failed_checks(exact, 0.1 * torch.randn(12)) == []
    assert failed_checks(exact, 20 + 5 * torch.randn(12)) == ["evidence"]
    assert failed_checks(exact[:, :1].expand(-1, 200, -1)) == ["mean", "variance"]  # chains that never move
