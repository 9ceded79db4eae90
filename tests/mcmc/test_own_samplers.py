"""Kernels and samplers that users write: they fit, are stored without their code, and resume when handed over."""

import json

import pytest
import torch

import torchsv
from tests.mcmc.test_exact_posterior import failed_checks, problem
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError
from torchsv.mcmc import ChainState, Composed, Kernel, make_kernel
from torchsv.models import LinearGaussian
from torchsv.runs import Sampler
from torchsv.runs.sampling import rounds
from torchsv.smc import Proposal, Resampler
from torchsv.smc.resampling import Systematic

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 5}


class Walk(Kernel):
    """Metropolis steps for `mu` given the path. Its step shrinks during warm-up, so it has a state to store."""

    def __init__(self, model, data, scale=1.0):
        super().__init__(model, data)
        self.scale = scale

    def step(self, state, data, warmup=None):
        self.scale *= 0.99 if warmup else 1
        mu = state.params["mu"]
        proposed = state.params | {"mu": mu + self.scale * torch.randn_like(mu)}
        new, old = (self.model.log_joint(params, state.path, data) for params in (proposed, state.params))
        taken = torch.rand_like(new).log() < new - old
        params = state.params | {"mu": torch.where(taken[:, None], proposed["mu"], mu)}
        return ChainState(params, state.path), {"walk_acceptance": taken.to(mu.dtype)}

    def state_dict(self):
        return {"scale": self.scale}

    def load_state_dict(self, saved):
        self.scale = saved["scale"]


def walk_and_hmc(model, data):
    return Composed(Walk(model, data), make_kernel(model, data, "hmc"))


class Importance(Sampler):
    """Weighs draws from the prior by the Kalman filter, in three batches, and resamples them."""

    def init(self, job):
        return {"theta": [], "log_weights": []}

    def advance(self, job, state):
        if len(state["theta"]) < 3:
            params = job.model.sample_prior((job.chains, 1000))
            state["theta"].append(ParameterSpace(job.model).unconstrain(params))
            state["log_weights"].append(job.model.kalman(params, job.data).log_likelihood)
        return state, len(state["theta"]) / 3

    def result(self, job, state):
        chosen = torch.cat(state["log_weights"], 1).softmax(1).multinomial(job.draws, replacement=True)
        params = ParameterSpace(job.model).constrain(torch.cat(state["theta"], 1).take_along_dim(chosen[..., None], 1))[
            0
        ]
        return job.posterior(
            params, torchsv.smc.backward_sample(job.model, params, job.data, paths=1, particles=5)[:, :, 0]
        )


class Plain(Proposal):
    pass


@pytest.mark.parametrize(("sampler", "settings"), [(walk_and_hmc, {"warmup": 100}), (Importance(), {})])
def test_a_users_sampler_gives_the_exact_posterior(sampler, settings):
    model, y, mean, sd, _ = problem()
    fit = torchsv.fit(model, y, sampler=sampler, chains=24, draws=100, **settings)
    assert failed_checks((ParameterSpace(model).unconstrain(fit.posterior.params) - mean) / sd) == []


@pytest.mark.parametrize(
    ("own", "name", "hint"),
    [
        ({"sampler": Walk, "sampler_options": {"scale": 0.5}}, "Walk", "sampler=..."),
        ({"sampler": walk_and_hmc}, "Walk+hmc", "sampler=..."),
        ({"sampler": Importance()}, "Importance", "sampler=..."),
        ({"sampler": "pmmh", "sampler_options": {"proposal": Plain(), "particles": 20}}, "pmmh", "'proposal': ..."),
        ({"sampler": "pgas", "sampler_options": {"resampling": Systematic()}}, "pgas", "'resampling': ..."),
    ],
)
def test_the_run_stores_no_code_opens_forecasts_and_resumes_when_it_is_handed_over(
    own, name, hint, tmp_path, monkeypatch
):
    model, y = problem()[:2]
    unbroken = torchsv.fit(model, y, draws=8, **own, **SHORT)
    monkeypatch.setattr(rounds, "_SHORTEST_ROUND", 0.0)
    fit = torchsv.fit(model, y, draws=4, out=tmp_path, **own, **SHORT)
    assert json.loads((tmp_path / "run.json").read_text())["sampler"] == name
    loaded = torchsv.load(tmp_path, model=LinearGaussian())
    assert loaded.forecast().mean.equals(fit.forecast().mean)
    with pytest.raises(SettingsError, match=f"is your own.*{hint}"):
        torchsv.resume(tmp_path, draws=8, model=model)
    with pytest.raises(SettingsError, match="cannot become"):
        torchsv.resume(tmp_path, draws=8, model=model, sampler="hmc")
    resumed = torchsv.resume(tmp_path, draws=8, model=model, **own)
    torch.testing.assert_close(resumed.posterior.params, unbroken.posterior.params, rtol=0, atol=0)


@pytest.mark.parametrize("sampler", ["pgas", "hmc+pgas", "pmmh"])
def test_a_proposal_and_a_resampler_reach_the_particles(sampler):
    called = set()

    class Watched(Proposal):
        def propose(self, day):
            called.add("proposal")
            return super().propose(day)

    class Counted(Resampler):
        def ancestors(self, weights):
            called.add("resampler")
            return weights.multinomial(weights.shape[-1], replacement=True)

        def conditional_ancestors(self, weights, first):
            return torch.cat([first, self.ancestors(weights)[..., 1:]], -1)

    options = {"proposal": Watched(), "resampling": Counted(), "particles": 10}
    torchsv.fit(*problem()[:2], sampler=sampler, sampler_options=options, chains=1, warmup=0, draws=1)
    assert called == {"proposal", "resampler"}


def test_populations_are_extended_like_chains(tmp_path):
    model, y = problem()[:2]
    settings = {"sampler": "smc2", "chains": 2, "particles": 10, "jobs": 1}
    torchsv.fit(model, y[:8], draws=10, out=tmp_path, **settings)
    assert (
        torchsv.resume(tmp_path, draws=20, model=model)
        .draws()
        .equals(torchsv.fit(model, y[:8], draws=20, **settings).draws())
    )


def returning(result):
    return type("Odd", (Kernel,), {"step": lambda self, state, data, warmup=None: result(state)})


class Hoarder(Walk):
    def state_dict(self):
        return {"model": self.model}


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (Walk, {"size": 1}, "Walk has no option 'size'; it takes scale"),
        (Importance(), {"size": 1}, "when you build it"),
        (Walk(*problem()[:2]), {}, "not an instance of Walk"),
        (lambda data: None, {}, r"called with \(model, data\)"),
        (lambda model, data: None, {}, "must return a Kernel"),
        (returning(lambda state: state), {}, "a ChainState and a dict"),
        (returning(lambda state: (state._replace(path=state.path[0]), {})), {}, r"the path .* shape \(2, 30, 1\)"),
        (returning(lambda state: (state, {"rate": 0.5})), {}, r"the figure rate .* shape \(2,\)"),
        (Hoarder, {}, "holds a LinearGaussian"),
        (lambda model, data: Composed(Walk(model, data), make_kernel(model, data, "pmmh")), {}, "no other kernel"),
        ("smc2", {"block": 3}, "smc2 has no option 'block'; it takes particles, moves"),
        ("smc2", {"particles": "many"}, "particles takes a number"),
        ("hmc", {"trajectory": [3, 6]}, "trajectory takes a number"),
        ("hmc", {"integrator": ["omelyan"]}, "Unknown integrator"),
        ("smc", {}, "Did you mean 'smc2'"),
    ],
)
def test_a_mistake_is_named(sampler, options, message):
    with pytest.raises(SettingsError, match=message):
        torchsv.fit(*problem()[:2], sampler=sampler, sampler_options=options, draws=2, **SHORT)


def test_a_kernel_that_leaves_the_path_alone_is_noticed_and_may_report_flags():
    class Flagged(Walk):
        def step(self, state, data, warmup=None):
            state, info = super().step(state, data, warmup)
            return state, {"taken": info["walk_acceptance"] > 0}

    fit = torchsv.fit(*problem()[:2], sampler=Flagged, chains=2, warmup=2, draws=8)
    assert any("path never moved" in warning for warning in fit.warnings)
