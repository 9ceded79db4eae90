"""Every family of models, under every sampler that applies, goes through a user's whole work as on the CPU."""

from dataclasses import replace

import pytest
import torch

import torchsv
from tests.cases import CASES, simulated
from tests.devices.suite.support import assert_same_tables
from torchsv import evaluation
from torchsv.core.space import ParameterSpace
from torchsv.models.dcc.logarithms import ChartedDCC
from torchsv.runs import stages
from torchsv.runs.recipe import Recipe

pytestmark = [
    pytest.mark.usefixtures("same_draws", "quick_operators"),
    pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning"),  # about so few days and draws
]

DAYS, NEW_DAYS = 20, 2
SHORT = {
    "hmc": {"max_steps": 2},
    "pgas": {"particles": 4, "block": 4},
    "hmc+pgas": {"particles": 4, "block": 4, "trajectory": 0.01},
    "pmmh": {"particles": 8},
    "smc2": {"particles": 8, "moves": 1},
    "laplace": {},
}
GAUSSIAN, OTHER = tuple(SHORT), ("pgas", "pmmh", "smc2")
SHORT["independent-pmmh"] = {"particles": 8}
FAMILIES = {
    **dict.fromkeys(["svl", "msvl-gft", "svmlt", "arx-svl", "msvlt-gft", "msvx-gft", "msvl-cc"], GAUSSIAN),
    **dict.fromkeys(["msvl-gft-block", "msvl-gft-factor", "msvl-chol", "rmsv-gft", "fmsv", "fmrsv"], GAUSSIAN),
    **dict.fromkeys(["factor-msv-gft", "msv-pairwise", "masvl", "cmsv-gft", "cmsv-gft-block", "rcmsv-gft"], GAUSSIAN),
    "cmsv-pc": GAUSSIAN,
    "svlj": ("hmc+pgas", *OTHER),
    "msvl-dcc": ("hmc", "hmc+pgas", *OTHER),
    "war-sv": (*OTHER, "hmc", "independent-pmmh"),
}
QUICK = [("svl", "hmc"), ("svl", "pgas")]


@pytest.fixture(autouse=True)
def _short_first_stage(monkeypatch):
    monkeypatch.setattr(stages, "_MOST_DRAWS", 2)


@pytest.fixture(autouse=True)
def _one_chart(monkeypatch):
    """The CPU moves a `dcc` model in a chart of its own, and so would draw other values than a GPU."""
    monkeypatch.setattr(ChartedDCC, "for_hmc", lambda self: self)


def cases(pairs, quick):
    return [pytest.param(*pair, marks=() if pair in quick else pytest.mark.slow) for pair in pairs]


def market(name, days):
    """Return a model's options, its returns, and a function that gives its further series on some of the days."""
    assets, options = CASES.get(name, (3, {}))
    options = {key: value for key, value in options.items() if key not in ("indices", "covariates")}
    returns, series = simulated(name, days, assets, **options, **({"indices": 2} if name == "fmrsv" else {}))
    return options, returns, lambda rows: {key: table.iloc[rows] for key, table in series.items()}


@pytest.mark.parametrize(("name", "sampler"), cases([(n, s) for n in FAMILIES for s in FAMILIES[n]], QUICK))
def test_fit_resume_forecast_and_update(name, sampler, gpu, tmp_path):
    options, returns, series = market(name, DAYS + NEW_DAYS)
    old, new, draws = slice(DAYS), slice(DAYS, None), 2
    model = Recipe(name, options).prepare(returns[old], **series(old))[0]
    tuning = SHORT[sampler] | ({"block": None} if model.memory == "path" and "pgas" in sampler else {})
    if sampler == "smc2":  # which needs over two for each parameter
        draws += 2 * ParameterSpace(model).size

    def work(device):
        folder = tmp_path / torch.device(device).type
        settings = {"chains": 1 if sampler == "smc2" else 2, "warmup": 2, "draws": draws, "jobs": 1, "out": folder}
        how = {"options": options, "sampler": sampler, "sampler_options": tuning, "device": device}
        torchsv.fit(name, returns.iloc[old], **how, **settings, **series(old))
        fit = torchsv.resume(folder, draws=draws + 1)
        assert fit.working_model().device == torch.device(device)
        tables = {"draws": fit.draws(), "smoothed": fit.covariance(), "forecast": fit.forecast(2, paths=20).table()}
        if sampler == FAMILIES[name][0]:  # what follows does not depend on the sampler, and costs the most
            fit.update(returns.iloc[new], **series(new), out=folder / "updated")
            updated = torchsv.load(folder / "updated")
            tables |= {"updated": updated.forecast(paths=20).table(), "filtered": updated.volatility("filtered")}
        return tables

    assert_same_tables(work, gpu)


@pytest.mark.parametrize("name", cases([(name,) for name in FAMILIES if name != "msv-pairwise"], [("svl",)]))
def test_compare_and_study_particles(name, gpu):
    """The evidence needs many draws, but here not good ones: they are spread around the example's parameters."""
    options, returns, series = market(name, DAYS)
    sampler = FAMILIES[name][0]
    how = {"options": options, "sampler": sampler, "sampler_options": SHORT[sampler], **series(slice(None))}
    fit = with_many_draws(torchsv.fit(name, returns, chains=1, warmup=0, draws=1, **how))

    def work(device):
        study = evaluation.study_particles(fit, [4], repeats=2, sweeps=2, device=device).table
        comparison = evaluation.compare([fit], draws=16, particles=8, device=device)
        return {"comparison": comparison, "study": study.drop(columns=["seconds", "megabytes"])}

    assert_same_tables(work, gpu)


def with_many_draws(fit):
    space, posterior = ParameterSpace(fit.model), fit.posterior
    count = 10 * space.size + 100
    theta = space.unconstrain(fit.model.example_params()) + 0.05 * torch.randn(1, count, space.size).double()
    state, carry = (t if t is None else t.expand(1, count, -1) for t in (posterior.last_state, posterior.last_carry))
    many = replace(posterior, params=space.constrain(theta)[0], last_state=state, last_carry=carry, info={})
    return replace(fit, posterior=many)


@pytest.mark.parametrize("name", cases([(name,) for name in FAMILIES], [("svl",)]))
def test_a_backtest(name, gpu, tmp_path):
    options, returns, series = market(name, 54)
    settings = {"first": -4, "refit": 2, "strands": 1, "chains": 1, "warmup": 0, "draws": 2, "threads": 1}

    def work(device):
        folder = tmp_path / torch.device(device).type  # whatever is kept there has to be on the CPU
        how = {"options": options, "device": str(device), "out": folder, **series(slice(None))}
        return {"scores": evaluation.backtest([name], returns, **settings, **how).losses("log_score")}

    assert_same_tables(work, gpu)


@pytest.mark.slow
def test_the_choice_of_order(gpu):
    returns = simulated("war-sv", 25, 2)[0]
    assert_same_tables(
        lambda d: {"order": evaluation.choose_order(returns, [2], particles=50, repeats=2, device=d)}, gpu
    )
