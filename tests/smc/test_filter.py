from functools import partial

import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.cases import tame
from tests.linear import PARAMS, RunningSum, bias_z, problem, z_score
from torchsv.errors import DegenerateWeightsError, ModelError, SettingsError
from torchsv.models import build
from torchsv.runs.jobs.memory import PeakMemory
from torchsv.smc import backward_sample, filter_variance, fixed_lag_smooth, online_smooth, particle_filter
from torchsv.smc.proposals import Proposal


def likelihood_z(device="cpu", **options):
    model, y, exact = problem(device=device)
    result = particle_filter(model, PARAMS, y, particles=100, batch_shape=(1500,), seed=0, **options)
    torch.testing.assert_close(result.state.log_weights.logsumexp(-1), y.new_zeros(1500))
    return bias_z(result.log_likelihood, exact.log_likelihood)


def test_kalman_equals_the_dense_normal():
    model, y, exact = problem()
    mu, phi, sigma2, eta2 = model.as_params(PARAMS).values()
    lags = (torch.arange(12)[:, None] - torch.arange(12)).abs()
    states = torch.diag_embed(phi ** lags[..., None] * sigma2 / (1 - phi**2)).transpose(1, 2).reshape(24, 24)
    loadings, seen = torch.kron(torch.eye(12).double(), model.loadings), ~y.flatten().isnan()
    covariance = (loadings @ states @ loadings.T + torch.diag(eta2.repeat(12)))[seen][:, seen]
    mean = (loadings @ mu.repeat(12))[seen]
    torch.testing.assert_close(exact.log_likelihood, MultivariateNormal(mean, covariance).log_prob(y.flatten()[seen]))
    shift = (states @ loadings.T)[:, seen] @ torch.linalg.solve(covariance, y.flatten()[seen] - mean)
    torch.testing.assert_close(exact.smoothed_mean.flatten(), mu.repeat(12) + shift)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided", "auxiliary", "twisted"])
@pytest.mark.parametrize(
    ("scheme", "threshold"), [("systematic", 0.5), ("multinomial", 1), ("stratified", 0.8), ("residual", 0.8)]
)
def test_the_likelihood_is_unbiased(proposal, scheme, threshold, device):
    assert likelihood_z(device, proposal=proposal, resampling=scheme, ess_threshold=threshold) < 4


def test_log_likelihoods_that_are_far_too_high_and_noisy_are_caught():
    torch.manual_seed(0)
    wild = 20 + 5 * torch.randn(1500).double()
    assert z_score(wild.exp(), 1.0) < 4  # which is why the standard error needs a bound
    assert bias_z(wild, 0.0) > 4


def test_a_proposal_without_its_correction_is_caught(monkeypatch):
    monkeypatch.setattr(Proposal, "log_ratio", lambda *_: None)
    assert likelihood_z(proposal="guided") > 4


def test_filtered_moments_and_smoothers_match_kalman(device):
    model, y, exact = problem(device=device)
    options = {"particles": 3000, "batch_shape": (40,), "seed": 0}
    result = particle_filter(model, PARAMS, y, moments=True, **options)
    assert result.increments[:, [0, 5]].abs().max() < 1e-12
    assert z_score(result.mean, exact.filtered_mean) < 4.5
    assert z_score(result.variance, exact.filtered_covariance.diagonal(dim1=-2, dim2=-1)) < 4.5
    paths = backward_sample(model, PARAMS, y, paths=30, **options)
    assert z_score(paths.mean(1), exact.smoothed_mean) < 4.5
    assert z_score(paths.var(1), exact.smoothed_covariance.diagonal(dim1=-2, dim2=-1)) < 4.5
    assert z_score(paths.mean(1), exact.filtered_mean) > 4.5
    lagged = torch.stack([model.kalman(PARAMS, y[: t + 3]).smoothed_mean[t] for t in range(12)])
    assert z_score(fixed_lag_smooth(model, PARAMS, y, lag=2, **options)[0], lagged) < 4.5


@pytest.mark.parametrize(
    "function", [backward_sample, fixed_lag_smooth, partial(online_smooth, statistic=lambda day, x: x), filter_variance]
)
def test_what_takes_the_options_of_a_filter_shows_its_steps_to_observers(function):
    (model, y, _), seen = problem(), []
    function(model, PARAMS, y, particles=20, observers=[lambda step: seen.append(step.increment)], seed=0)
    options = {"resampling": "multinomial", "ess_threshold": 1} if function is filter_variance else {}
    plain = particle_filter(model, PARAMS, y, particles=20, seed=0, **options)
    assert len(seen) == len(y)
    shared = 2 if isinstance(function, partial) else len(y)  # PaRIS draws numbers of its own after the second step
    torch.testing.assert_close(torch.stack(seen)[:shared], plain.increments[:shared])


def test_a_model_that_remembers_its_path_is_filtered_exactly():
    model, sums = RunningSum().double(), torch.ones(6, 6).double().tril()
    y = model.simulate(6, {}, seed=0).observations
    exact = MultivariateNormal(torch.zeros(6).double(), sums @ sums.T + torch.eye(6)).log_prob(y[:, 0])
    assert bias_z(particle_filter(model, {}, y, particles=50, batch_shape=(3000,), seed=0).log_likelihood, exact) < 4
    with pytest.raises(ModelError, match="whole path"):
        backward_sample(model, {}, y)


@pytest.mark.parametrize("name", ["msvlt-gft", "rmsvl-gft", "msvx-gft"])
def test_the_twisted_and_the_plain_filter_estimate_one_likelihood(name):
    model = tame(name)
    params = model.example_params()
    y = model.simulate(4, params, seed=0).observations
    y[1, 0] = torch.nan
    proposals = "twisted", "guided" if model.takes else "bootstrap"
    logs = [
        particle_filter(model, params, y, particles=400, proposal=p, batch_shape=(200,), seed=i).log_likelihood
        for i, p in enumerate(proposals)
    ]
    assert bias_z(*logs) < 4


def test_lost_weights_name_the_day_and_the_chain():
    model, y = build("sv"), torch.zeros(2, 6, 1)
    y[1, 4] = 1e30
    params = {**model.example_params(), "mu_h": -650.0}
    with pytest.raises(DegenerateWeightsError, match=r"chain 1 .* time step 4"):
        particle_filter(model, params, y, particles=10)
    assert particle_filter(model, params, y, particles=10, check=False).log_likelihood[1] == -torch.inf


def test_memory_does_not_grow_with_the_days():
    model, peaks = build("sv"), []
    for days in (5, 50):
        with PeakMemory() as memory:
            particle_filter(model, model.example_params(), torch.ones(days, 1), particles=20_000, ess_threshold=1)
        peaks.append(memory.peak)
    assert 160_000 < peaks[1] < 1.05 * peaks[0]


def test_an_observer_sees_when_the_filter_resampled():
    model, y, _ = problem()
    for threshold in (0, 1):
        steps = []
        result = particle_filter(model, PARAMS, y, particles=20, ess_threshold=threshold, observers=[steps.append])
        assert [step.ancestors is not None for step in steps] == [False] + [bool(threshold)] * 11
        assert torch.equal(steps[4].previous.particles, steps[3].filtered.particles)
        torch.testing.assert_close(torch.stack([step.increment for step in steps]), result.increments)


@pytest.mark.parametrize("options", [{"particles": 10**9}, {"particles": 10**8, "batch_shape": (10**5,)}])
def test_an_absurd_size_is_refused_at_once(options):
    model, y, _ = problem()
    with pytest.raises(SettingsError, match=r"at most|GB of memory"):
        particle_filter(model, PARAMS, y, **options)
