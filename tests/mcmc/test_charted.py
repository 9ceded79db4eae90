"""HMC in the chart of a `dcc` model: its invariance, what it recovers, and the evidence that the chart gives."""

import pytest
import torch

import torchsv
from tests.cases import gaps, simulated, tame
from tests.linear import bias_z
from torchsv.core.space import ParameterSpace
from torchsv.evaluation import evidence
from torchsv.evaluation.comparing.likelihood import Likelihood
from torchsv.mcmc import critical_value, geweke_test, make_kernel
from torchsv.models import build
from torchsv.models.dcc import frame, innovations
from torchsv.models.dcc.chart import DCCChart
from torchsv.models.dcc.logarithms import ChartedDCC

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")


@pytest.fixture(params=["innovations", "logarithms"])
def chart(request, monkeypatch):
    """HMC takes the first on the CPU, and the second elsewhere."""
    if request.param == "logarithms":
        monkeypatch.setattr(ChartedDCC, "for_hmc", lambda self: self)


def worst(model, missing=None):
    """The largest |z| of Geweke's test, over the value that a right kernel exceeds once in 10,000 runs."""
    scores = geweke_test(
        model,
        lambda data: make_kernel(model, data, "hmc", max_steps=6, target_acceptance=0.97),
        length=6,
        replicates=1200,
        rounds=8,
        warmup=25,
        missing=missing,
    )
    return max(map(abs, scores.values())) / critical_value(scores, 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("chart")
def test_the_kernel_leaves_the_posterior_invariant():
    assert worst(tame("msv-dcc")) < 1


@pytest.mark.slow
@pytest.mark.usefixtures("chart")
def test_so_it_does_with_three_assets_leverage_tails_and_gaps():
    priors = {name: parameter.spec for name, parameter in tame("msvlt-gft").declared.items()}
    model = build("msvlt-dcc", 3).set_priors(
        {name: priors[name] for name in ("mu_h", "phi_h", "sigma2_h", "rho", "nu")}
    )
    model.set_priors({name: tame("msv-dcc").declared[name].spec for name in ("phi_q", "k")})
    assert worst(model, gaps(model, 6)) < 1


@pytest.mark.slow
def test_so_it_does_under_the_tied_prior():
    model = tame("msv-dcc")
    assert worst(model.set_priors({"Lambda": model.named_priors("tied", None)["Lambda"]})) < 1


@pytest.mark.slow
def test_a_chart_without_the_jacobian_of_the_exponential_is_caught(monkeypatch):
    monkeypatch.setattr(ChartedDCC, "for_hmc", lambda self: self)
    monkeypatch.setattr(frame, "log_exp_jacobian", lambda values: 0 * values.sum(-1))
    assert worst(tame("msv-dcc")) > 1


@pytest.mark.slow
def test_a_bartlett_factor_with_the_wrong_degrees_of_freedom_is_caught(monkeypatch):
    right = innovations.InnovatedDCC._degrees
    monkeypatch.setattr(innovations.InnovatedDCC, "_degrees", lambda *arguments: right(*arguments) + 1)
    assert worst(tame("msv-dcc")) > 1


@pytest.mark.slow
def test_a_level_without_its_jacobian_is_caught(monkeypatch):
    right = DCCChart.stretch_parameter
    monkeypatch.setattr(DCCChart, "stretch_parameter", lambda *a, **k: (right(*a, **k)[0], 0.0))
    assert worst(tame("msv-dcc")) > 1


@pytest.mark.slow
def test_the_data_tell_k():
    """Chains start at 50, and the prior's median is over 100. A k as large as that is only weakly identified."""
    model, k = build("msv-dcc", 3), 20.0
    truth = model.example_params() | {"k": k, "phi_q": 0.85}
    y = model.simulate(1000, truth, seed=0).observations
    fit = torchsv.fit("msv-dcc", y, demean=False, chains=2, warmup=80, draws=100, jobs=1)
    logs = fit.posterior.params["k"].log()
    assert abs(logs.mean() - torch.tensor(k).log()) < 3 * logs.std()
    assert logs.std() < model.sample_prior((4000,))["k"].log().std() / 2


@pytest.mark.slow
def test_the_evidence_is_that_of_bootstrap_filters_at_draws_from_the_prior():
    model, count = tame("msvl-dcc"), 20_000
    y = model.simulate(20, model.example_params() | {"k": 14.0}, seed=0).observations
    torch.manual_seed(0)
    logs = torchsv.smc.particle_filter(model, model.sample_prior((count,)), y, particles=8, check=False).log_likelihood
    weights = logs.nan_to_num(-torch.inf).softmax(0) * count
    expected, error = (logs - weights.log())[weights.argmax()], weights.std() / count**0.5
    found = evidence(torchsv.fit(model, y, demean=False, chains=16, warmup=60, draws=40), draws=1024)
    assert abs(found.importance - expected) < 4 * (error**2 + found.importance_se**2) ** 0.5 < 0.4


def test_the_twist_helps_where_the_first_days_lie_far_from_the_level():
    """P starts at the identity. There the charts differ most, and the sites of one mislead a filter in the other."""
    returns = torchsv.data.example_returns().table[["SP500", "NASDAQ"]].tail(40)
    fit = torchsv.fit("msv-dcc", returns, priors="tied", chains=1, warmup=15, draws=5, fix={"phi_q": 0.8, "k": 150})
    twisted = Likelihood.of(fit, charted=True)
    params = ParameterSpace(twisted.model).constrain(twisted.centre)[0]
    torch.manual_seed(0)
    logs = [twisted.filter(params, 100, 64, proposal) for proposal in ("twisted", "bootstrap")]
    assert bias_z(*logs) < 4
    assert logs[0].std() < logs[1].std()


def test_the_tied_priors_hold_the_diagonal_together_and_leave_the_others_as_they_are():
    torch.manual_seed(0)
    tied, usual = (build("msvl-dcc", 3).set_priors(name) for name in ("tied", "default"))
    assert [name for name in tied.declared if tied.declared[name].spec != usual.declared[name].spec] == ["Lambda"]
    logs = tied.sample_prior((4000,))["Lambda"].diagonal(dim1=-2, dim2=-1).log()
    assert float(logs.var(-1).mean()) == pytest.approx(0.01**2, rel=4 / 4000**0.5)


def test_a_resumed_run_equals_a_longer_one(tmp_path):
    returns = simulated("msv-dcc", 20, 2)[0]
    short = {"chains": 1, "warmup": 2, "priors": "tied", "sampler_options": {"max_steps": 2}}
    first = torchsv.fit("msv-dcc", returns, draws=2, out=tmp_path, **short)
    assert first.posterior.sampler == "hmc"
    assert torchsv.resume(tmp_path, draws=4).draws().equals(torchsv.fit("msv-dcc", returns, draws=4, **short).draws())
