"""PMMH with independent proposals, on the Wishart model, whose own filter gives it paths.

Geweke's test does not apply, since new data would void the likelihood estimate that a chain holds. The check is
against importance sampling from the prior, which needs only the model's densities.
"""

import math

import pytest
import torch

import torchsv
from tests.cases import simulated
from torchsv.core.data import Data
from torchsv.errors import SettingsError
from torchsv.mcmc import Composed, factories, make_kernel, mcse
from torchsv.mcmc.chains import Chains
from torchsv.mcmc.guide import Guide
from torchsv.models import build
from torchsv.models.wishart import twisted

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")

NAME = "independent-pmmh"
Y = torch.tensor([[0.5, -1.0], [3.0, 1.5], [torch.nan, 0.2], [-2.5, -3.0], [0.3, 0.1]], dtype=torch.float64)
PRIORS = {
    "M": {"family": "normal", "mean": [[0.7, -0.2], [0.3, 0.7]], "variance": 0.03},
    "Sigma": {"family": "inverse-wishart", "df": 10, "scale": [[4, 0], [0, 4]]},
}
SHORT = {"options": {"order": 2}, "chains": 2, "warmup": 2, "draws": 3}


def features(model, params, path):
    """The parameters, each day's covariance, and the products of successive days' Z, which tell of its rotation."""
    z = model.columns(path).mT
    parts = params["M"], params["Sigma"].log1p().diagonal(dim1=-2, dim2=-1), z @ z.mT, z[:, 1:] @ z[:, :-1].mT
    return torch.cat([part.flatten(1) for part in parts], 1).asinh()


def largest_z(order):
    torch.manual_seed(0)
    model, data = build("war-sv", 2, order=order).set_priors(PRIORS), Data(Y)
    path, _, params = model.simulate(len(Y), batch_shape=(400_000,))
    weights = model.log_density_terms(params, path, data)[1].sum(-1).nan_to_num(-math.inf).softmax(0)
    values = features(model, params, path).nan_to_num()
    expected = weights @ values
    variance = weights.square() @ (values - expected).square()

    draws = []
    chains = Chains(make_kernel(model, data, NAME, particles=64), chains=8, warmup=60)
    chains.run(250, [lambda done: done.warmup or draws.append(features(model, *done.state))])
    draws = torch.stack(draws, 1)
    error = (variance + torch.as_tensor(mcse(draws)) ** 2).sqrt()
    assert (error < draws.std((0, 1)) / 5).all()
    return float(((draws.mean((0, 1)) - expected) / error).abs().max())


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_parameters_and_the_path_follow_the_posterior(order):
    assert largest_z(order) < 4


@pytest.mark.slow
def test_a_path_without_its_rotations_is_caught(monkeypatch):
    monkeypatch.setattr(twisted, "turned_back", lambda matrices: matrices)
    assert largest_z(2) > 4


@pytest.mark.slow
def test_a_ratio_without_the_guide_is_caught(monkeypatch):
    monkeypatch.setattr(Guide, "log_density", lambda self, points: points.new_zeros(len(points)))
    assert largest_z(2) > 4


def test_auto_takes_it_where_hmc_cannot_go_and_a_guide_can():
    def chosen(model, **options):
        return make_kernel(model, model.as_data(torch.ones(5, len(model.assets))), **options).name

    assert chosen(build("war-sv", 2, order=2)) == chosen(build("war-sv", 2, order=2), compile=True) == NAME
    assert chosen(build("war-sv", 2, order=2), particles=8) == "pgas"
    assert chosen(build("war-sv", 2, order=2).fix({"M": 0.5})) == "pgas"
    assert chosen(build("war-sv", 3, order=3)) == "pgas"


def test_it_refuses_a_model_without_a_filter_and_a_state_that_another_kernel_moved():
    with pytest.raises(SettingsError, match="filter and a rough posterior"):
        make_kernel(build("sv", 2), Data(Y), NAME)
    model, data = build("war-sv", 2, order=2), Data(Y)
    with pytest.raises(SettingsError, match=f"Use {NAME}"):
        make_kernel(model, data, "hmc")
    with pytest.raises(SettingsError, match="likelihood estimate"):
        Chains(Composed(make_kernel(model, data, "pgas"), make_kernel(model, data, NAME)), warmup=0).run(2)


def test_a_fit_says_when_its_filters_are_too_small():
    returns = simulated("war-sv", 60, 2)[0]
    fit = torchsv.fit("war-sv", returns, sampler=NAME, particles=2, **SHORT | {"warmup": 100, "draws": 100})
    assert any("Take more particles" in warning for warning in fit.warnings)


def test_a_resumed_run_equals_an_unbroken_one_and_forecasts(tmp_path):
    returns = simulated("war-sv", 20, 2)[0]
    torchsv.fit("war-sv", returns, out=tmp_path, **SHORT)
    resumed = torchsv.resume(tmp_path, draws=12)
    assert resumed.posterior.sampler == NAME
    assert resumed.draws().equals(torchsv.fit("war-sv", returns, **SHORT | {"draws": 12}).draws())
    assert resumed.forecast(2, paths=50).table()["mean"].notna().all()


def test_a_run_that_auto_began_with_particle_gibbs_goes_on_with_it(tmp_path, monkeypatch):
    returns = simulated("war-sv", 20, 2)[0]
    with monkeypatch.context() as older:
        older.setattr(factories, "rough_posterior_of", lambda model, data: None)
        torchsv.fit("war-sv", returns, out=tmp_path, **SHORT)
    assert torchsv.resume(tmp_path, draws=4).posterior.sampler == "pgas"
    assert torchsv.fit("war-sv", returns, start=tmp_path, **SHORT).posterior.sampler == NAME
