import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch.distributions import Normal
from torch.utils.data import DataLoader

from tests.linear import PARAMS, bias_z, problem, small_posterior, z_score
from torchsv import StateSpaceModel, gft, nn
from torchsv.mcmc import mcse
from torchsv.models import LinearGaussian, build
from torchsv.ops.gft.layout import vecl
from torchsv.smc import particle_filter


def score_z(gradient):
    torch.manual_seed(0)
    model, y, _ = problem()
    params = {name: value.repeat(60, 1).requires_grad_() for name, value in model.as_params(PARAMS).items()}
    estimate = nn.ParticleFilter(model, 2000, gradient=gradient, ess_threshold=1)(y, params=params).log_likelihood
    found, exact = (
        torch.cat(torch.autograd.grad(v.sum(), list(params.values())), -1)
        for v in (estimate, model.kalman(params, y).log_likelihood)
    )
    return z_score(found, exact[0])


def test_the_score_is_the_kalman_gradient_and_the_biased_estimators_are_not():
    assert score_z("score") < 4
    assert score_z("fivo") > 4
    assert score_z("soft") > 4


@pytest.mark.parametrize("gradient", ["score", "soft", "fivo"])
@pytest.mark.parametrize("proposal", ["bootstrap", "auxiliary"])
def test_every_estimator_finds_the_likelihood(gradient, proposal):
    torch.manual_seed(0)
    model, y, exact = problem()
    layer = nn.ParticleFilter(model, 100, start=PARAMS, gradient=gradient, proposal=proposal)
    assert bias_z(layer(y.expand(1500, -1, -1)).log_likelihood.detach(), exact.log_likelihood) < 4


def soft_filter(model, params, y, particles, softness):
    """Soft resampling at every step as Karkus, Hsu and Lee (2018) define it, sharing no code with the engine."""
    mu, phi, sigma2, eta2 = (params[name] for name in ("mu", "phi", "sigma2", "eta2"))
    x = mu + (sigma2 / (1 - phi**2)).sqrt() * torch.randn(len(mu), particles)
    log_weights, total = torch.zeros_like(x).log_softmax(-1), 0
    for value in y[:, 0]:
        log_weights = log_weights + Normal(x, eta2.sqrt()).log_prob(value)
        total, log_weights = total + log_weights.logsumexp(-1), log_weights.log_softmax(-1)
        mixture = (1 - softness) * log_weights.exp() + softness / particles
        chosen = torch.multinomial(mixture, particles, replacement=True)
        log_weights = (log_weights - mixture.log()).gather(1, chosen).log_softmax(-1)
        x = mu + phi * (x.gather(1, chosen) - mu) + sigma2.sqrt() * torch.randn_like(x)
    return total


def test_soft_resampling_is_normalised():
    torch.manual_seed(0)
    model, values = LinearGaussian(), {"mu": 0.0, "phi": 0.5, "sigma2": 1.0, "eta2": 0.64}
    y = model.simulate(15, {**values, "eta2": 0.25}).observations
    params = {name: torch.full((200, 1), value).double().requires_grad_() for name, value in values.items()}
    layer = nn.ParticleFilter(model, 100, gradient="soft", ess_threshold=1, resampling="multinomial")
    found, expected = (
        torch.cat(torch.autograd.grad(total.sum(), list(params.values())), -1)
        for total in (layer(y, params=params).log_likelihood, soft_filter(model, params, y, 100, 0.3))
    )
    assert z_score(found - expected, 0.0) < 4
    y[7] = torch.nan
    assert layer(y).increments[7].abs() < 1e-12


class Neural(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.declare("noise", pyro.distributions.LogNormal(0.0, 1.0))
        self.drift = torch.nn.Linear(1, 1)

    def initial(self, params, context):
        return Normal(self.drift(context.covariates), 1.0)

    def transition(self, params, x, context):
        return Normal(0.5 * x + self.drift(context.covariates), 0.5)

    def emission(self, params, x, context):
        return pyro.distributions.StudentT(8.0, x, params["noise"])


def test_a_float32_network_trains_through_the_filter_on_series_of_unequal_lengths():
    torch.manual_seed(0)
    truth, covariates = Neural(), torch.randn(32, 10, 1)
    truth.drift.load_state_dict({"weight": torch.tensor([[2.0]]), "bias": torch.zeros(1)})
    y = truth.simulate(10, {"noise": 0.5}, covariates=covariates).observations
    lengths = torch.randint(4, 11, (32,))
    y[torch.arange(10) >= lengths[:, None]] = torch.inf
    layer = nn.ParticleFilter(Neural(), 64)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(30):
        for rows, known, counts in DataLoader(list(zip(y, covariates, lengths, strict=True)), 16):
            optimiser.zero_grad()
            result = layer(rows, counts, covariates=known)
            (-result.log_likelihood.mean()).backward()
            optimiser.step()
    assert result.mean.dtype == torch.float32
    assert (result.increments[torch.arange(10) >= counts[:, None]] == 0).all()
    assert layer.model.drift.weight.item() == pytest.approx(2, abs=0.25)
    copy = nn.ParticleFilter(Neural(), 64)
    copy.load_state_dict(layer.state_dict())
    assert copy.params()["noise"] == layer.params()["noise"]


def test_gradients_reach_the_observations():
    model = build("msvl-gft", 3)
    y = torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True)
    nn.ParticleFilter(model, 20, start=model.example_params())(y).log_likelihood.sum().backward()
    assert (y.grad.isfinite() & (y.grad != 0)).all()


def test_the_streaming_filter_equals_the_whole_one():
    model = build("svl")
    params = model.example_params()
    y = model.simulate(8, params, seed=0).observations
    y[3] = torch.nan
    torch.manual_seed(0)
    stream = nn.StreamingFilter(model, params, 50)
    for row in y:
        stream.step(row)
    torch.manual_seed(0)
    torch.testing.assert_close(stream.log_likelihood, particle_filter(model, params, y, particles=50).log_likelihood)


def test_the_covariance_layer_gives_valid_matrices():
    features = torch.randn(7, 6, requires_grad=True)
    matrices = nn.CovarianceLayer(3)(features)
    assert torch.linalg.eigvalsh(matrices).min() > 0
    torch.testing.assert_close(matrices.diagonal(dim1=-2, dim2=-1), features[:, :3].exp(), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(nn.CorrelationLayer(3)(features[:, 3:]), gft.inverse(features[:, 3:]))


@pytest.mark.parametrize("q", [torch.zeros(6), torch.full((6,), 0.4), torch.linspace(-1, 1.5, 6)])
def test_the_transforms_jacobian(q):
    q, transform = q.double().requires_grad_(), nn.GFTTransform()
    jacobian = torch.autograd.functional.jacobian(lambda q: vecl(transform(q)), q)
    torch.testing.assert_close(transform.log_abs_det_jacobian(q, transform(q)), jacobian.slogdet()[1])
    assert torch.autograd.gradcheck(lambda q: transform.log_abs_det_jacobian(q, transform(q)), q, atol=1e-4)


@pytest.mark.slow
def test_nuts_recovers_a_gft_prior():
    pyro.set_rng_seed(0)
    law = nn.gft_prior(3, torch.tensor(0.3).double(), torch.tensor(0.4).double())
    sampler = MCMC(NUTS(lambda: pyro.sample("R", law), max_tree_depth=3), 300, 60, disable_progbar=True)
    sampler.run()
    error = gft.forward(sampler.get_samples()["R"])[None] - 0.3
    for terms in (error, error.square() - 0.16):
        assert (terms.mean((0, 1)).abs().numpy() < 4 * mcse(terms)).all()


@pytest.mark.slow
def test_svi_through_a_particle_likelihood_finds_the_posterior():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    model, y, _, exact, _ = small_posterior()

    def program():
        nn.likelihood_factor("y", model, nn.sample_parameters(model), y, particles=200)

    guide = AutoNormal(program)
    training, means = SVI(program, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO()), []
    for _ in range(250):
        training.step()
        means.append(guide.median()["theta"][0].item())
    assert sum(means[100:]) / 150 == pytest.approx(exact["mu[0]"], abs=0.15)  # a third of its posterior sd
