"""With compile=True, every algorithm passes the checks that it passes without."""

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchsv
from tests.cases import gaps, tame
from tests.linear import PARAMS, RunningSum, bias_z, problem, small_posterior, z_score
from tests.marks import slow
from tests.nn.test_quadratic_gradients import scores
from tests.smc.test_backward import path_z, sums_z
from tests.smc.test_gradient import AGRAD, MALA, drift_from_the_smoother
from tests.smc.test_variance import variance_z
from torchsv import StateSpaceModel, nn
from torchsv.compiler.operations import Noise
from torchsv.errors import DegenerateWeightsError, SettingsError
from torchsv.mcmc import critical_value, geweke_test, make_kernel
from torchsv.mcmc.kernel import ChainState
from torchsv.smc import backward_sample, conditional_smc, fixed_lag_smooth, particle_filter

pytestmark = [pytest.mark.usefixtures("backend"), pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning")]


def likelihood_z(**options):
    model, y, exact = problem()
    result = particle_filter(model, PARAMS, y, particles=100, batch_shape=(1500,), compile=True, seed=0, **options)
    return bias_z(result.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize(("proposal", "scheme"), [("auxiliary", "stratified"), ("twisted", "residual")])
def test_the_likelihood_is_unbiased(proposal, scheme):
    assert likelihood_z(proposal=proposal, resampling=scheme) < 4


def test_noise_that_is_drawn_once_for_all_steps_is_caught(monkeypatch):
    right = Noise.draw
    monkeypatch.setattr(Noise, "draw", lambda self, steps: right(self, 1).repeat_interleave(steps, 0))
    assert likelihood_z() > 4


class Driven(RunningSum):
    def emission(self, params, x, context):
        return Normal(context.carry + x + context.covariates + 0.5 * context.previous + 0.1 * context.t, 1.0)


def test_carries_covariates_and_the_time_reach_the_model():
    model, sums, covariates = Driven().double(), torch.ones(6, 6).double().tril(), torch.arange(6.0)[:, None].cos()
    y = model.simulate(6, {}, covariates=covariates, seed=0).observations[:, 0]
    mean = covariates[:, 0] + 0.5 * torch.cat([y.new_zeros(1), y[:-1]]) + 0.1 * torch.arange(6)
    options = {"covariates": covariates, "particles": 50, "batch_shape": (3000,), "compile": True, "seed": 0}
    found = particle_filter(model, {}, y, **options).log_likelihood
    assert bias_z(found, MultivariateNormal(mean, sums @ sums.T + torch.eye(6)).log_prob(y)) < 4


def test_the_smoothers_match_kalman():
    model, y, exact = problem()
    options = {"particles": 1000, "batch_shape": (40,), "compile": True, "seed": 0}
    assert z_score(backward_sample(model, PARAMS, y, paths=20, **options).mean(1), exact.smoothed_mean) < 4.5
    lagged = torch.stack([model.kalman(PARAMS, y[: t + 3]).smoothed_mean[t] for t in range(12)])
    assert z_score(fixed_lag_smooth(model, PARAMS, y, lag=2, **options)[0], lagged) < 4.5


def test_sqmc_and_the_smoothers_of_linear_cost_match_kalman():
    assert likelihood_z(quasi=True) < 4
    assert path_z(compile=True) < 4.5
    assert sums_z(compile=True) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("options", [MALA, AGRAD], ids=["mala", "agrad"])
def test_gradient_informed_sweeps_keep_the_kalman_smoother(options):
    assert drift_from_the_smoother(compile=True, **options) < 4.5


def test_one_run_gives_the_variance_over_many():
    assert max(variance_z(compile=True)) < 4


@pytest.mark.parametrize("gradient", ["marginal", pytest.param("transport", marks=pytest.mark.slow)])
def test_the_quadratic_gradients_are_kalmans_score(gradient):
    options = {"particles": 64, "ess_threshold": 1, "regularisation": 0.2, "compile": True}
    assert z_score(*scores(gradient, **options)) < 4


def test_the_score_is_the_kalman_gradient():
    torch.manual_seed(0)
    model, y, _ = problem()
    params = {name: value.repeat(60, 1).requires_grad_() for name, value in model.as_params(PARAMS).items()}
    estimate = nn.ParticleFilter(model, 2000, compile=True)(y, params=params).log_likelihood
    found, exact = (
        torch.cat(torch.autograd.grad(total.sum(), list(params.values())), -1)
        for total in (estimate, model.kalman(params, y).log_likelihood)
    )
    assert z_score(found, exact[0]) < 4


class Switching(StateSpaceModel):
    """A discrete state, whose gradient passes through the weights, and a network."""

    def __init__(self):
        super().__init__()
        self.declare("stay", Normal(1.0, 1.0))
        self.network = torch.nn.Linear(1, 1)

    def initial(self, params, context):
        return torch.distributions.Bernoulli(logits=0 * params["stay"])

    def transition(self, params, x, context):
        return torch.distributions.Bernoulli(logits=params["stay"] * (2 * x - 1))

    def emission(self, params, x, context):
        return Normal(2 * x + self.network(context.previous), 1.0)


def test_a_network_gets_the_same_gradient_on_padded_sequences():
    torch.manual_seed(0)
    model, y, lengths = Switching(), 1 + torch.randn(8, 7, 1), torch.tensor([7, 3, 5, 7, 2, 6, 4, 7])
    found = []
    for compile in (False, True):
        layer = nn.ParticleFilter(model, 200, compile=compile)
        runs = [
            torch.autograd.grad(layer(y, lengths).log_likelihood.sum(), list(layer.parameters())) for _ in range(25)
        ]
        found.append(torch.stack([torch.cat([part.flatten() for part in run]) for run in runs]))
    assert z_score(found[0] - found[1], 0.0) < 4


def test_the_streaming_filter_is_unbiased_and_follows_its_parameters():
    torch.manual_seed(0)
    model, y, _ = problem()
    stream = nn.StreamingFilter(model, PARAMS, 100, proposal="guided", compile=True)
    for row in y:
        last = stream.step(row.expand(1500, -1))
    exact = model.kalman(PARAMS, y)
    assert bias_z(stream.log_likelihood, exact.log_likelihood) < 4
    model.loadings = 1e3 * model.loadings
    assert stream.step(y[-1].expand(1500, -1)).log_likelihood.mean() < last.log_likelihood.mean() - 5
    model.loadings = 1e-3 * model.loadings
    stream.params["eta2"].mul_(1e6)
    assert stream.step(y[-1].expand(1500, -1)).log_likelihood.mean() < last.log_likelihood.mean() - 5


@pytest.mark.parametrize(
    ("name", "sampler", "options"),
    [
        ("svl", "pgas", {"particles": 4, "block": 4}),
        ("svl", "hmc", {"max_steps": 6}),
        *slow(("msvl-gft", "pgas", {"particles": 4, "block": None, "twisted": False, "interweave": False})),
    ],
)
def test_a_kernel_leaves_the_posterior_invariant(name, sampler, options):
    model = tame(name)
    scores = geweke_test(
        model,
        lambda data: make_kernel(model, data, sampler, compile=True, **options),
        length=6,
        replicates=1200,
        rounds=8,
        warmup=25,
        missing=gaps(model, 6),
    )
    assert max(map(abs, scores.values())) < critical_value(scores, 1e-4)


@pytest.mark.parametrize("name", ["masvmt", "msvlt-gft", "msvl-gft-block", "fmrsv", "war-sv", "msvl-dcc"])
def test_the_built_in_families_give_the_same_likelihood(name):
    model = tame(name)
    params = model.example_params()
    y = model.simulate(5, params, seed=0).observations
    logs = [
        particle_filter(model, params, y, particles=100, batch_shape=(100,), compile=compile, seed=seed).log_likelihood
        for seed, compile in enumerate((False, True))
    ]
    assert z_score(logs[0] - logs[1], 0.0) < 4


@pytest.mark.parametrize("name", ["msvlt-gft", *slow("fmrsv")])
def test_the_gradient_of_hmc_is_the_same(name):
    model = tame(name)
    path, y, params = model.simulate(9, batch_shape=(2,), seed=0)
    data, points = model.as_data(y[0].masked_fill(gaps(model, 9), torch.nan)), []
    for compile in (False, True):
        torch.manual_seed(0)
        target = make_kernel(model, data, "hmc", compile=compile).target(ChainState(params, path), data, None)
        start = target.current()
        points.append(target.at(start.theta + 0.01, 0.5 * start.u))
    torch.testing.assert_close(*points)


@pytest.mark.parametrize(
    ("sampler", "settings"),
    [("pmmh", {"chains": 48, "warmup": 100, "draws": 100}), ("smc2", {"chains": 8, "draws": 200})],
)
def test_a_fit_finds_the_exact_posterior(sampler, settings, capsys):
    model, y, _, exact, _ = small_posterior(days=12)
    fit = torchsv.fit(model, y, sampler=sampler, particles=40, compile=True, jobs=1, progress=True, **settings)
    assert "Compiling" in capsys.readouterr().err
    assert z_score(fit.posterior.params["mu"].mean(1), exact["mu[0]"]) < 4.5


def test_a_resumed_fit_gives_the_draws_of_an_unbroken_one(tmp_path):
    y = tame("sv").simulate(30, seed=0).observations
    settings = {"chains": 2, "warmup": 12, "compile": True}
    torchsv.fit("sv", y, draws=3, out=tmp_path / "run", **settings)
    assert torchsv.resume(tmp_path / "run", draws=6).draws().equals(torchsv.fit("sv", y, draws=6, **settings).draws())


def test_lost_weights_are_named_and_observers_refused():
    model, y, _ = problem()
    y[8] = 1e200
    with pytest.raises(DegenerateWeightsError, match="time step 8"):
        conditional_smc(model, PARAMS, y, y.new_zeros(12, 2), particles=4, block=None, compile=True)
    with pytest.raises(SettingsError, match="Observers"):
        particle_filter(model, PARAMS, y, observers=[print], compile=True)
