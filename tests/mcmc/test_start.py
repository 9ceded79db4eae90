"""Chains and optimisers start from a sane point, however vague the prior and whatever its support."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as dist

import torchsv
from tests.marks import slow
from tests.mcmc.own_models import NoisyAR
from torchsv.core.space import ParameterSpace
from torchsv.errors import ModelError
from torchsv.mcmc.start import starting_params
from torchsv.models import LinearGaussian

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
VAGUE = [
    dist.InverseGamma(0.01, 0.01),
    dist.InverseGamma(1e-6, 1e-6),
    dist.Gamma(0.001, 0.001),
    dist.LogNormal(0.0, 1000.0),
    dist.Uniform(0.0, 1e6),
    dist.HalfCauchy(1e5),
    dist.HalfNormal(1e4),
    dist.Exponential(1e-8),
]


def with_prior(prior):
    model = NoisyAR(dist.LogNormal(0.0, 1.0)).double()
    model.declare("extra", prior)
    return model


def observations(model, variance=1.0, level=0.0):
    return model.double().simulate(60, {"q": variance, "r": variance, "level": level}, seed=0).observations


@pytest.mark.parametrize("prior", VAGUE, ids=repr)
def test_a_layer_starts_near_one_under_a_vague_prior(prior):
    params = torchsv.nn.ParticleFilter(NoisyAR(prior, dist.Normal(0.0, 1e6))).params()
    assert 0.05 < params["q"] < 20
    assert abs(params["level"]) < 3


@pytest.mark.parametrize("bounds", [(-1000.0, -100.0), (2.0, 500.0)])
def test_a_wide_prior_that_excludes_one_and_zero_starts_well_inside(bounds):
    start = torchsv.nn.ParticleFilter(with_prior(dist.Uniform(*bounds)).float()).params()["extra"]
    assert 0.3 < (start - bounds[0]) / (bounds[1] - bounds[0]) < 0.7


@settings(max_examples=20)
@given(st.floats(-20, 20), st.floats(0.01, 1))
def test_an_informative_prior_keeps_its_median_at_any_scale(centre, sd):
    for prior, scale in [(dist.LogNormal(centre, sd), torch.log), (dist.Normal(centre * 1e3, sd), torch.clone)]:
        value = ParameterSpace(with_prior(prior)).central_params()["extra"]
        assert abs(scale(value) - prior.loc) < 0.5 * sd  # four standard errors of a median of 101 draws


@pytest.mark.parametrize(("variance", "level"), [(1e-6, 0.0), (1.0, 5000.0), (1e6, 0.0)])
@pytest.mark.parametrize("prior", [dist.InverseGamma(1e-9, 1e-9), dist.Uniform(0.0, 1e12)], ids=repr)
def test_the_start_finds_the_scale_of_the_data(prior, variance, level):
    model = NoisyAR(prior, dist.Normal(0.0, 1e5))
    start = starting_params(model, model.as_data(observations(model, variance, level)))
    assert 0.1 < (start["q"] + start["r"]) / variance < 30
    assert abs(start["level"] - level) < 5 * variance**0.5


@pytest.mark.parametrize("sampler", ["hmc", "pmmh", "smc2", *slow("pgas", "hmc+pgas")])
def test_every_sampler_ends_near_the_truth_under_vague_priors(sampler):
    vague = dist.InverseGamma(0.01, 0.01)
    model = LinearGaussian().set_priors({"sigma2": vague, "mu": dist.Normal(0.0, 30.0)}).fix({"phi": 0.7, "eta2": 0.5})
    y = model.simulate(60, {"mu": 1.0, "sigma2": 2.0}, seed=0).observations
    size = {"draws": 500, "particles": 30} if sampler == "smc2" else {"warmup": 30, "draws": 20}
    means = torchsv.fit(model, y, sampler=sampler, chains=1, **size).summary()["mean"]
    assert 0.5 < means["sigma2[0]"] < 6  # the posterior's sd is about 0.5
    assert abs(means["mu[0]"] - 1) < 3


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize(
    "prior",
    [
        dist.Wishart(torch.tensor(5.0), torch.eye(2)),
        dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
        dist.LKJCholesky(2, 2.0),
        dist.MultivariateNormal(torch.ones(2), torch.eye(2) + 0.5),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_matrix_or_simplex_that_the_data_ignore_keeps_its_prior(prior):
    model = with_prior(prior).fix({"q": 1.0, "r": 1.0, "level": 0.0})
    assert prior.support.check(torchsv.nn.ParticleFilter(model).params()["extra"]).all()
    fit = torchsv.fit(model, torch.zeros(3, 1), chains=64, warmup=40, draws=30, particles=2)
    torch.manual_seed(0)
    exact, means = prior.sample((100_000,)).mean(0), fit.posterior.params["extra"].mean(1)
    error = means.std(0) / len(means) ** 0.5
    assert ((means.mean(0) - exact).abs() <= 4.5 * error + 1e-6).all()
    assert error.max() < 0.15


def test_a_support_without_a_bijection_is_refused_by_name():
    class Triangular(dist.LKJCholesky):
        support = dist.constraints.lower_cholesky

    with pytest.raises(ModelError, match=r"extra has the support LowerCholesky.*no bijection"):
        ParameterSpace(with_prior(Triangular(2)))
    with pytest.raises(ModelError, match="extra is not continuous"):
        ParameterSpace(with_prior(dist.Poisson(2.0)))
