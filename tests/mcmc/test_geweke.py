"""Geweke's joint-distribution test of every kernel and every part of a model."""

import pytest
import torch

from tests.cases import CASES, covariates_of, gaps, tame
from torchsv.approx.transport import Transport
from torchsv.errors import ModelError, SettingsError
from torchsv.mcmc import ChainState, Kernel, critical_value, geweke_test, hmc, make_kernel, particle_gibbs
from torchsv.models import ar1_updates
from torchsv.smc.tilted import Tilted

PLAIN = {"particles": 4, "twisted": False, "interweave": False}
KERNELS = {
    "whole": ("pgas", {**PLAIN, "block": None}),
    "blocks": ("pgas", {**PLAIN, "block": 3}),
    "no-ancestors": ("pgas", {**PLAIN, "block": 4, "ancestor_sampling": False}),
    "twisted": ("pgas", {"particles": 4, "block": 3, "interweave": True}),
    "twisted-whole": ("pgas", {"particles": 6, "block": None, "interweave": True}),
    "joint": ("pgas", {"particles": 4, "block": 3, "trajectory": 2.0}),
    "systematic": ("pgas", {**PLAIN, "block": 3, "resampling": "systematic"}),
    "hmc": ("hmc", {"max_steps": 6}),
    "omelyan": ("hmc", {"max_steps": 10, "integrator": "omelyan"}),
    "hmc+pgas": ("hmc+pgas", {"particles": 4, "block": 3}),
    "hmc+pgas-whole": ("hmc+pgas", {"particles": 6, "block": None}),
}
QUICK = [
    *[("svl", kernel, False) for kernel in KERNELS if kernel != "hmc+pgas-whole"],
    *[("sv", kernel, False) for kernel in ("twisted", "hmc", "hmc+pgas")],  # in which bugs are planted below
    *[("svl", kernel, True) for kernel in ("twisted", "hmc")],
    ("msv-gft", "blocks", False),
    *[("msvl-gft", kernel, False) for kernel in ("twisted", "hmc")],
    ("masvm", "twisted-whole", False),
    ("masvm", "hmc", False),
    ("war-sv", "blocks", False),
    ("msv-dcc", "hmc+pgas", False),
]


def applicable(name):
    if name == "war-sv":
        return ["whole", "blocks"]
    if name.endswith("dcc"):
        return ["twisted", "hmc", "hmc+pgas"]
    whole = "-whole" if name.startswith(("ma", "fm", "arx")) else ""
    return [f"twisted{whole}", "hmc", f"hmc+pgas{whole}"]


GAPPY = (
    "svl",
    "masvl",
    "masvlt",
    "msv-gft",
    "msvx-gft",
    "msvlt-gft",
    "rmsvl-gft",
    "msvl-chol",
    "msvl-dcc",
    "msvl-gft-block",
    "fmrsv",
    "war-sv",
)
SLOW = [
    *[(name, kernel, False) for name in CASES for kernel in applicable(name)],
    *[(name, kernel, True) for name in GAPPY for kernel in applicable(name)],
    *[("msvl-gft", kernel, False) for kernel in ("whole", "blocks", "joint")],
    *[(name, "omelyan", False) for name in ("sv", "msvl-gft-block", "msvl-dcc")],
    *[("sv", kernel, False) for kernel in ("whole", "blocks", "no-ancestors", "twisted-whole")],
    ("msv-gft", "whole", False),
    *[("msvl-gft", kernel, True) for kernel in ("twisted", "hmc", "joint")],
    ("svlj", "joint", False),
]


def worst(name, kernel, missing=False):
    """The largest |z| over the value that a right kernel exceeds once in 10,000 runs, and its statistic."""
    model, (sampler, options) = tame(name), KERNELS[kernel]
    scores = geweke_test(
        model,
        lambda data: make_kernel(model, data, sampler, **options),
        length=6,
        replicates=3000 if len(model.assets) == 1 else 1200,
        rounds=8,
        warmup=25,
        missing=gaps(model, 6) if missing else None,
        covariates=covariates_of(model, 6),
    )
    statistic = max(scores, key=lambda key: abs(scores[key]))
    return abs(scores[statistic]) / critical_value(scores, 1e-4), statistic


@pytest.mark.parametrize(
    ("name", "kernel", "missing"),
    QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in SLOW if case not in QUICK],
)
def test_the_kernel_leaves_the_posterior_invariant(name, kernel, missing):
    ratio, statistic = worst(name, kernel, missing)
    assert ratio < 1, statistic


def test_updates_that_ignore_leverage_are_caught(monkeypatch):
    def misprinted(model, series, params, path, *_):
        return ar1_updates.update_ar1(model, series, params, path)

    monkeypatch.setattr("torchsv.models.fast_paths.update_ar1", misprinted)
    assert worst("svl", "blocks")[0] > 1


def test_a_twist_without_its_correction_is_caught(monkeypatch):
    monkeypatch.setattr(Tilted, "log_ratio", lambda self, day, law, x, score: score)
    assert worst("sv", "twisted")[0] > 1


@pytest.mark.parametrize("kernel", ["hmc", *(pytest.param(k, marks=pytest.mark.slow) for k in ("joint", "omelyan"))])
def test_a_transport_map_without_its_jacobian_is_caught(monkeypatch, kernel):
    right = Transport.to_path
    monkeypatch.setattr(Transport, "to_path", lambda *args: (right(*args)[0], torch.zeros(())))
    assert worst("sv", kernel)[0] > 1


def test_a_sweep_that_leaves_its_reference_out_is_caught_behind_hmc(monkeypatch):
    right = particle_gibbs.conditional_smc

    def forgetful(model, params, data, path, **options):
        return right(model, params, data, path.roll(1, -2), **options)

    monkeypatch.setattr(particle_gibbs, "conditional_smc", forgetful)
    assert worst("sv", "hmc+pgas")[0] > 1


class Partial(Kernel):
    """Moves the path by PGAS and the parameters only by rounding."""

    def step(self, state, data, warmup=None):
        path = particle_gibbs.conditional_smc(self.model, state.params, data, state.path, particles=4)[0]
        return ChainState({name: value * (1 + 1e-12) for name, value in state.params.items()}, path), {}


def run_test(kernel, **options):
    model = tame("sv")
    return geweke_test(model, lambda data: kernel(model, data), length=4, replicates=300, rounds=3, warmup=0, **options)


def test_a_kernel_that_leaves_the_parameters_alone_passes_only_if_that_is_said():
    with pytest.raises(ModelError, match=r"left .*phi_h, sigma2_h unmoved.*moves=\[.path.\]"):
        run_test(Partial)
    scores = run_test(Partial, moves=["path"])
    assert max(map(abs, scores.values())) < critical_value(scores)
    with pytest.raises(SettingsError, match="phi_h"):
        run_test(Partial, moves=["phi"])


def test_one_forgotten_parameter_is_named():
    class Forgetful(Kernel):
        def step(self, state, data, warmup=None):
            params, path = make_kernel(self.model, data, "pgas", **PLAIN).step(state, data)[0]
            return ChainState(params | {"phi_h": state.params["phi_h"]}, path), {}

    with pytest.raises(ModelError, match="left phi_h unmoved"):
        run_test(Forgetful)


def test_hmc_that_rejects_everything_does_not_pass(monkeypatch):
    monkeypatch.setattr(hmc, "accept", lambda log_ratio: log_ratio > torch.inf)
    with pytest.raises(ModelError, match="left most paths"):
        run_test(make_kernel)
