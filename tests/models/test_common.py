"""Common factors, whitened Student shocks and pooled priors, each against a computation of its own."""

import math

import pytest
import scipy.stats
import torch

import torchsv
from tests.cases import tame
from tests.mcmc.test_geweke import worst
from torchsv import gft
from torchsv.approx.coupling import CommonMarginal
from torchsv.core.data import Data
from torchsv.core.priors import make_prior, prior
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError
from torchsv.models import SV, build, parts
from torchsv.smc.collective import CollectiveNormal


def test_the_density_is_the_one_that_the_manual_states():
    model = build("cmsv-gft", 3)
    params = model.as_params({**model.example_params(), "nu": [4.0, 6.0, 9.0], "rho_a": -0.8})
    path, y, _ = model.simulate(4, params, seed=0)
    own, c, a = path[:, :6], path[:, 6:7], path[:, 7:]
    h, nu = own[:, :3] + c, params["nu"]
    values, vectors = torch.linalg.eigh(gft.inverse(own[:, 3:] + a / 3))
    w = ((vectors * values[:, None].rsqrt()) @ vectors.mT @ (y * (-h / 2).exp())[..., None])[..., 0]
    expected = scipy.stats.t.logpdf(w, nu, scale=(1 - 2 / nu).sqrt()).sum() - (h.sum() + values.log().sum()) / 2

    def each(kind):
        return torch.cat([params.get(f"{kind}_{s}", torch.zeros(1)).reshape(-1) for s in "hqca"])

    mean, phi, sd = each("mu"), each("phi"), each("sigma2").sqrt()
    rho = torch.cat([params["rho"], torch.zeros(3), params["rho_c"][None], params["rho_a"][None]])
    bounded = w * ((nu + 1) / (nu - 2 + w**2)).sqrt()
    shocks = torch.cat([bounded, 0 * bounded, bounded.sum(1, keepdim=True).expand(-1, 2) / math.sqrt(3)], 1)
    expected += scipy.stats.norm.logpdf(path[0], mean, sd / (1 - phi**2).sqrt()).sum()
    centre = mean + phi * (path - mean) + sd * rho * shocks
    expected += scipy.stats.norm.logpdf(path[1:], centre[:-1], sd * (1 - rho**2).sqrt()).sum()
    torch.testing.assert_close(model.log_density(params, path, Data(y)), expected, atol=1e-4, rtol=0)


def test_the_whitened_draws_are_student_with_variance_one():
    torch.manual_seed(0)
    model = build("cmsv-gft", 3)
    params = model.as_params(model.example_params() | {"nu": [3.0, 6.0, 30.0]})
    path, y, _ = model.simulate(1, params, seed=0)
    law = model.emission(model.broadcast(params, 0), path[0], Data(y).at(0)[1])
    shocks = law.condition(law.sample((20_000,)), None)[1]
    for column, nu in zip(shocks.T, params["nu"].tolist(), strict=True):
        assert scipy.stats.kstest(column, scipy.stats.t(nu, scale=math.sqrt(1 - 2 / nu)).cdf).pvalue > 1e-4


def test_leverage_leaves_every_series_its_stated_variance():
    model, count = build("cmsv-gft", 3), 40_000
    params = model.as_params({**model.example_params(), "nu": 3.0, "rho": -0.9, "rho_c": -0.9})
    path = model.simulate(2, params, batch_shape=(count,), seed=1).states
    mean, phi, variance = model.autoregression(model.broadcast(params, 0))[:3]
    squares = (path[:, 1] - mean - phi * (path[:, 0] - mean)).square() / variance
    assert ((squares.mean(0) - 1) / squares.std(0) * count**0.5).abs().max() < 4


def emission(name, nu, **options):
    model = build(name, 4, **options)
    params = model.as_params({**model.example_params(), "nu": nu})
    path, y, _ = model.simulate(1, params, seed=2)
    return model.emission(model.broadcast(params, 0), path[0], Data(y).at(0)[1])


@pytest.mark.parametrize("seen", [[1, 1, 0, 1], [0, 1, 1, 0], [0, 0, 0, 1]])
@pytest.mark.parametrize(("name", "options"), [("cmsv-gft", {}), ("cmsv-gft-block", {"groups": "aaba"})])
def test_the_observed_returns_are_whitened_by_their_own_covariance(name, options, seen):
    normal, observed = emission(name, 5.0, **options).normal, torch.tensor(seen).bool()
    whitening, log_det = normal.whiten_observed(torch.eye(4).double() * observed, observed)
    covariance = normal.covariance_matrix[observed][:, observed]
    whitening = whitening[observed][:, observed]
    torch.testing.assert_close(whitening.T @ covariance @ whitening, torch.eye(sum(seen)).double(), atol=1e-5, rtol=0)
    torch.testing.assert_close(log_det[0], covariance.logdet(), atol=1e-5, rtol=0)


def test_a_day_with_a_missing_return_is_scored_close_to_its_exact_marginal():
    """The Kullback-Leibler divergence from the marginal by quadrature, which is what a day's log score loses."""
    torch.manual_seed(0)
    law, observed = emission("cmsv-gft", 5.0), torch.tensor([True, True, False, True])
    y, grid = law.sample((3000,)), torch.linspace(-5, 5, 101).double()
    filled = torch.where(observed, y[:, None], grid.sinh()[:, None])
    exact = (law.log_prob(filled) + (grid.cosh() * 0.1).log()).logsumexp(1)
    loss = exact - law.marginal_log_prob(y * observed, observed)
    assert abs(loss.mean()) < 4 * loss.std() / 3000**0.5 < 0.003


@pytest.mark.parametrize("bounds", [{}, {"low": -1.0, "high": 3.0}])
def test_a_pooled_prior_is_an_exchangeable_normal_on_the_unbounded_scale(bounds):
    torch.manual_seed(0)
    family = "pooled-logit-normal" if bounds else "pooled-log-normal"
    spec = prior(family, mean=[0.5, -1.0, 0.0], variance=0.7, spread=0.2, **bounds)
    model = build("msv-cc", 3).set_priors({"sigma2_h": spec})
    space, covariance = ParameterSpace(model, ["sigma2_h"]), 0.2 * torch.eye(3).double() + 0.7
    normal = torch.distributions.MultivariateNormal(torch.tensor(spec["mean"]).double(), covariance)
    z = space.unconstrain(model.sample_prior((20_000,)))
    assert (z.T.cov() - covariance).abs().max() < 4 * 0.9 * (2 / 20_000) ** 0.5
    z = z[:5].requires_grad_()
    params, log_prior = space.constrain(z)
    torch.testing.assert_close(log_prior, normal.log_prob(z))
    slopes = torch.autograd.grad(params["sigma2_h"].sum(), z)[0]
    torch.testing.assert_close(make_prior("x", spec).log_prob(params["sigma2_h"]), log_prior - slopes.log().sum(-1))


def test_pooling_is_the_default_only_with_common_factors():
    def family(model):
        return model.declared_parameters()["phi_h"].spec["family"]

    assert family(build("cmsv-gft", 3).set_priors("default")) == "pooled-logit-normal"
    assert family(build("cmsv-gft", 3).set_priors("ksc")) == family(build("msvl-gft", 3)) == "beta"
    assert family(build("msvl-gft", 3).set_priors("pooled")) == "pooled-logit-normal"


@pytest.mark.parametrize(
    ("assets", "arguments", "message"),
    [
        (1, {"common": [parts.CommonVolatility()]}, "two or more assets"),
        (2, {"common": [parts.CommonVolatility()] * 2}, "only one common volatility"),
        (2, {"common": [parts.CommonCorrelation()], "correlation": parts.Cholesky()}, "moves a GFT"),
        (2, {"common": [parts.CommonVolatility]}, "Call it"),
    ],
)
def test_factors_that_do_not_fit_are_refused(assets, arguments, message):
    with pytest.raises(SettingsError, match=message):
        SV(assets, **arguments)


def test_a_composed_model_is_rebuilt_from_its_blueprint():
    model = SV(3, shocks=parts.WhitenedStudent(), common=[parts.CommonCorrelation()])
    name, assets, options = model.blueprint()
    assert repr(build(name, assets, **options)) == repr(model)


@pytest.mark.parametrize(
    ("name", "kernel", "missing"),
    [
        ("cmsv-gft", "hmc", False),
        pytest.param("cmsv-gft", "twisted", True, marks=pytest.mark.slow),
        pytest.param("cmsv-pc", "hmc", False, marks=pytest.mark.slow),
        pytest.param("normal components", "hmc", True, marks=pytest.mark.slow),
        pytest.param("rcmsv-gft", "hmc", True, marks=pytest.mark.slow),
        pytest.param("common scales", "twisted", False, marks=pytest.mark.slow),
        pytest.param("common volatility", "hmc", True, marks=pytest.mark.slow),
    ],
)
def test_the_kernels_pass_gewekes_test(name, kernel, missing):
    ratio, statistic = worst(name, kernel, missing)
    assert ratio < 1, statistic


@pytest.mark.slow
def test_a_map_without_the_common_series_jacobian_is_caught(monkeypatch):
    monkeypatch.setattr(CommonMarginal, "log_det", lambda self, system: 0.0)
    assert worst("cmsv-gft", "hmc")[0] > 1


@pytest.mark.slow
def test_a_collective_proposal_with_a_wrong_mean_is_caught(monkeypatch):
    right = CollectiveNormal.rsample
    monkeypatch.setattr(CollectiveNormal, "rsample", lambda self, shape=(): right(self, shape) - self.mean / 2)
    assert worst("cmsv-gft", "twisted")[0] > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning")
def test_the_evidence_is_the_mean_likelihood_over_the_prior():
    torch.manual_seed(0)
    model = tame("cmsv-gft")
    model.fix({name: value for name, value in model.example_params().items() if name[-2:] == "_q"})
    y = model.simulate(30, model.example_params(), seed=3).observations
    model.fix({"mu_h": 0.3})
    logs = torchsv.smc.particle_filter(model, model.sample_prior((2000,)), y, particles=50).log_likelihood
    weights = (logs - logs.max()).exp()
    expected, error = logs.max() + weights.mean().log(), weights.std() / weights.mean() / len(logs) ** 0.5
    fit = torchsv.fit(model, y, demean=False, chains=8, warmup=60, draws=100)
    row = torchsv.evaluation.compare([fit], draws=256, particles=100).iloc[0]
    assert abs(row["log_marginal_likelihood"] - expected) < 4 * math.hypot(error, row["log_marginal_likelihood_se"]) < 1
    assert math.isfinite(row["dic"])
