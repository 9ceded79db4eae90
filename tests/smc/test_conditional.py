import itertools
import math
from importlib import import_module

import pytest
import torch
from torch.distributions import Bernoulli

from tests.cases import gaps, tame
from tests.linear import PARAMS, RunningSum, problem, z_score
from tests.marks import slow
from torchsv import StateSpaceModel
from torchsv.core.data import Data
from torchsv.errors import ModelError, SettingsError
from torchsv.mcmc import make_kernel
from torchsv.mcmc.kernel import ChainState
from torchsv.smc import Resampler, approximate, conditional_smc, particle_filter
from torchsv.smc.cloud import normalise


@pytest.mark.parametrize("twisted", [False, True])
@pytest.mark.parametrize(("block", "threshold"), [(None, 1), (4, 1), (5, 0.6)])
def test_sweeps_reach_the_kalman_smoother(block, threshold, twisted, device):
    torch.manual_seed(0)
    model, y, exact = problem(device=device)
    sites = approximate(model, model.as_params(PARAMS), Data(y)) if twisted else None
    path = y.new_zeros(1500, 12, 2)
    for _ in range(40):
        path = conditional_smc(model, PARAMS, y, path, particles=6, block=block, ess_threshold=threshold, sites=sites)[
            0
        ]
    assert z_score(path, exact.smoothed_mean) < 4.5
    assert z_score((path - exact.smoothed_mean).square(), exact.smoothed_covariance.diagonal(dim1=-2, dim2=-1)) < 4.5


def drift_from_the_smoother(**options):
    """The z score of the paths' first two moments after many sweeps with few particles, where a bias would show."""
    torch.manual_seed(0)
    model, y, exact = problem()
    path = y.new_zeros(1500, 12, 2)
    for _ in range(40):
        path = conditional_smc(model, PARAMS, y, path, particles=4, **options)[0]
    variance = exact.smoothed_covariance.diagonal(dim1=-2, dim2=-1)
    return max(z_score(path, exact.smoothed_mean), z_score((path - exact.smoothed_mean).square(), variance))


@pytest.mark.parametrize(
    "options",
    [
        {"proposal": "guided", "block": 4},
        {"proposal": "auxiliary", "block": None, "resampling": "systematic"},
        {"proposal": "auxiliary", "block": 5, "ess_threshold": 0.8},
        {"resampling": "systematic", "block": 4, "ancestor_sampling": False},
    ],
    ids=str,
)
def test_sweeps_take_any_proposal_and_any_conditional_resampler(options):
    assert drift_from_the_smoother(**options) < 4.5


def test_a_resampler_without_a_conditional_form_is_refused():
    model, y, _ = problem()
    with pytest.raises(SettingsError, match="conditional_ancestors"):
        conditional_smc(model, PARAMS, y, y.new_zeros(12, 2), particles=4, resampling="residual")


def test_a_model_that_remembers_its_path_takes_whole_sweeps_only():
    torch.manual_seed(0)
    model, sums = RunningSum().double(), torch.ones(4, 4).double().tril()
    y, path = torch.tensor([[1.0], [-1.0], [0.5], [2.0]]).double(), torch.zeros(2000, 4, 1)
    with pytest.raises(ModelError, match="whole path"):
        conditional_smc(model, {}, y, path, particles=4)
    for _ in range(30):
        path = conditional_smc(model, {}, y, path, particles=20, block=None, ancestor_sampling=False)[0]
    assert z_score(path, torch.linalg.solve(torch.eye(4) + sums.T @ sums, sums.T @ y)) < 4


class TwoStates(StateSpaceModel):
    def initial(self, params, context):
        return Bernoulli(self.like.new_full((1,), 0.3))

    def transition(self, params, x, context):
        return Bernoulli(0.2 + 0.65 * x)

    def emission(self, params, x, context):
        return Bernoulli(0.1 + 0.7 * x)


def invariance_error(monkeypatch, days, particles, offset=0, **options):
    """Runs one sweep for every path and every outcome of every draw, as one batch weighted by its chance."""
    model, y = TwoStates().double(), torch.tensor([[1.0], [0.0], [1.0]]).double()[:days]
    paths = torch.tensor(list(itertools.product([0.0, 1.0], repeat=days))).double()[..., None]
    posterior, radices = model.log_density({}, paths, Data(y)).softmax(0), []

    def sweep(count):
        code, chance = torch.arange(count), torch.ones(count).double()
        start, code = code % len(paths), code // len(paths)
        radices.clear()

        def choose(weights):  # (count, n, choices): the next n digits of each code
            nonlocal code, chance
            digits = []
            for row in weights.unbind(1):
                radices.append(row.shape[-1])
                digits.append(code % row.shape[-1])
                code, chance = (code // row.shape[-1], chance * (row.gather(1, digits[-1][:, None])[:, 0] / row.sum(1)))
            return torch.stack(digits, 1)

        def multinomial(weights, draws):
            return choose(weights.repeat_interleave(draws, 1)).view(count, -1, draws)

        def sample(law, shape, like):  # the reference's slot is overwritten, so it takes no digit
            ones = law.mean.expand(*shape, 1)[:, :, 1:].reshape(count, -1)
            drawn = choose(torch.stack([1 - ones, ones], -1)).view(*shape[:2], -1, 1).double()
            return torch.cat([drawn[:, :, :1], drawn], 2)

        class Enumerated(Resampler):
            def conditional_ancestors(self, weights, first):
                others = multinomial(weights.view(count, -1, particles), particles - 1)
                return torch.cat([first, others.view(len(first), -1)], -1)

        monkeypatch.setattr("torchsv.smc.sweep.multinomial", multinomial)
        monkeypatch.setattr("torchsv.smc.feynman_kac.sample", sample)
        monkeypatch.setattr("torchsv.smc.blocks.random_offset", lambda period: offset)
        options["resampling"] = Enumerated()
        moved = conditional_smc(model, {}, y, paths[start], particles=particles, **options)[0]
        places = (moved[..., 0] @ 2.0 ** torch.arange(days - 1, -1, -1).double()).long()
        return torch.zeros_like(posterior).index_add(0, places, chance * posterior[start])

    sweep(1)
    return float((sweep(len(paths) * math.prod(radices)) - posterior).abs().max())


@pytest.mark.parametrize("ancestor_sampling", [True, False])
@pytest.mark.parametrize(
    ("days", "particles", "block", "offset", "threshold"),
    [
        (2, 3, None, 0, 1),
        (2, 3, None, 0, 0.8),
        (3, 2, None, 0, 0.8),
        (3, 2, 3, 0, 1),
        (3, 2, 3, 1, 0.8),
        (3, 2, 3, 2, 1),
        (3, 2, 2, 0, 1),
        (3, 2, 2, 1, 1),
    ],
)
def test_a_sweep_is_invariant_by_enumeration(monkeypatch, days, particles, block, offset, threshold, ancestor_sampling):
    options = {"block": block, "ess_threshold": threshold, "ancestor_sampling": ancestor_sampling}
    assert invariance_error(monkeypatch, days, particles, offset, **options) < 1e-12


def test_an_ess_that_leaves_the_reference_out_is_caught(monkeypatch):
    def wrong(logs):
        return normalise(logs)._replace(ess=1.5 * normalise(logs[..., 1:]).ess)

    monkeypatch.setattr(import_module("torchsv.smc.step"), "normalise", wrong)
    assert invariance_error(monkeypatch, 2, 3, block=None, ess_threshold=0.8) > 1e-4


@pytest.mark.parametrize(("name", "missing"), [("svl", False), ("msv-gft", False), *slow(("rmsvl-gft", True))])
@pytest.mark.skipif(torch.__version__ < "2.7", reason="this torch draws no gamma variates on meta tensors")
def test_whole_sweeps_run_on_meta_tensors(name, missing, monkeypatch):
    """They have no values, so any synchronisation with the host, or any tensor left on the CPU, raises."""
    monkeypatch.setattr(
        "torchsv.mcmc.adaptive_sites.approximate", lambda *a, **k: approximate(*a, **k | {"iterations": 1})
    )
    monkeypatch.setattr("torchsv.mcmc.target.Target.curvature_scales", lambda _, point: point.theta[0])
    model = tame(name)
    path, y, params = model.simulate(5, batch_shape=(2,), seed=0)
    data = Data(y[0].masked_fill(gaps(model, 5), torch.nan) if missing else y[0])
    model.to("meta")
    data, state = (model.as_data(data), ChainState({k: v.to("meta") for k, v in params.items()}, path.to("meta")))
    for sampler, options in [("pgas", {"particles": 4, "block": 3, "interweave": False}), ("hmc", {"max_steps": 1})]:
        moved = make_kernel(model, data, sampler, **options).step(state, data)[0]
        assert moved.path.is_meta
        assert moved.path.shape == path.shape
    assert particle_filter(model, state.params, data, particles=5).log_likelihood.shape == (2,)
