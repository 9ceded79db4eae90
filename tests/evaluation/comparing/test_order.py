"""The evidence for each order of the Wishart model."""

import math

import pytest
import torch

import torchsv
from tests.cases import gaps, simulated
from torchsv.errors import SettingsError, TorchsvWarning
from torchsv.evaluation import choose_order, evidence
from torchsv.evaluation.comparing import order
from torchsv.mcmc import guide
from torchsv.models import build
from torchsv.smc import particle_filter


@pytest.fixture(scope="module")
def known():
    """A model, returns with gaps, and their evidence with its error, by the general filter at draws from the prior.

    That is feasible for few days and tight priors.
    """
    torch.manual_seed(0)
    model = build("war-sv", 2, order=3).set_priors(
        {
            "M": {"family": "normal", "mean": [[0.8, 0], [0, 0.8]], "variance": 0.01},
            "Sigma": {"family": "inverse-wishart", "df": 12, "scale": [[3, 0], [0, 3]]},
        }
    )
    y = model.simulate(22, seed=1).observations.masked_fill(gaps(model, 22), torch.nan)
    logs = particle_filter(model, model.sample_prior((10_000,)), y, particles=40).log_likelihood
    return model, y, float(logs.logsumexp(0)) - math.log(len(logs)), float(logs.softmax(0).std()) * len(logs) ** 0.5


def assert_agrees(known, estimate, error):
    error = math.hypot(known[3], error)
    assert error < 0.1
    assert abs(estimate - known[2]) < 4 * error


def estimated(known):
    torch.manual_seed(0)
    job = order._Job(*known[:2], particles=200, repeats=8, draws=128, device=torch.device("cpu"))
    return order._average(order._log_weights((job, order._rough_tuning(job))))[:2]


def test_the_evidence_is_the_mean_likelihood_under_the_prior(known):
    assert_agrees(known, *estimated(known))


def test_a_guide_whose_density_ignores_its_widening_is_caught(known, monkeypatch):
    right = guide.log_det
    monkeypatch.setattr(guide, "log_det", lambda root: right(root / guide._WIDENING))
    estimate, error = estimated(known)
    assert abs(estimate - known[2]) > 4 * math.hypot(known[3], error)


@pytest.mark.slow
def test_so_is_that_of_a_fit(known):
    found = evidence(torchsv.fit(*known[:2], demean=False), particles=200)
    assert_agrees(known, found.importance, found.importance_se)


def test_the_error_counts_what_a_repeat_has_in_common():
    torch.manual_seed(0)
    logs = 0.3 * torch.randn(500, 8, 1) + 0.3 * torch.randn(500, 8, 50)
    estimate, error, _ = order._average(logs)
    assert error.square().mean().sqrt() / estimate.std() == pytest.approx(1, abs=0.15)


def test_orders_get_probabilities():
    table = choose_order(simulated("war-sv", 40, 2)[0], [2, 3], particles=200)
    assert table["probability"].sum() == pytest.approx(1)
    assert (table["log_evidence_se"] > 0).all()


def test_doubtful_data_and_too_few_draws_get_their_warnings():
    returns = simulated("war-sv", 25, 2)[0]
    returns.iloc[10:20, 0] = 0.0
    with pytest.warns(TorchsvWarning, match="zero returns"), pytest.warns(TorchsvWarning, match="are effective"):
        choose_order(returns, [2], particles=50, repeats=2, draws=4)
    with pytest.raises(SettingsError, match="draws"):
        choose_order(simulated("war-sv", 25, 2)[0], draws=0)
