"""Correlated assets with any pattern of missing returns, against dense matrices."""

import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.cases import COMPONENTS, day_by_day
from torchsv.core.data import Data
from torchsv.models import build

EVERY_PATTERN = torch.cartesian_prod(*[torch.tensor([True, False])] * 4)
OPTIONS = {"block": {"groups": "aaba"}, "pc": {"components": COMPONENTS}}


def simulated(name):
    model = build(name, 4, **OPTIONS.get(name.split("-")[-1], {}))
    path, y, params = model.simulate(len(EVERY_PATTERN), model.example_params(), seed=0)
    return model, params, path, y


def normal_of(model, params, path):
    return model.parts.normal(model.parts.state(model.broadcast(params, 1), path), None)


@pytest.mark.parametrize("name", ["msv-gft", "msvt-gft-block", "msv-chol", "cmsv-pc"])
def test_a_day_has_the_marginal_of_its_observed_returns(name):
    model, params, path, y = simulated(name)
    normal = normal_of(model, params, path)
    log_density, shocks = normal.condition(y * EVERY_PATTERN, EVERY_PATTERN)
    assert log_density[-1].abs() < 1e-9 and shocks[-1].abs().max() < 1e-9
    for day, seen in enumerate(EVERY_PATTERN[:-1]):
        root, values = normal.root[day][seen], y[day, seen]
        law = MultivariateNormal(torch.zeros_like(values), root @ root.T)
        expected = law.log_prob(values), root.T @ law.precision_matrix @ values
        torch.testing.assert_close((log_density[day], shocks[day]), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["cmsv-gft", "cmsv-gft-block", "cmsv-pc"])
def test_the_observed_returns_are_whitened(name):
    model, params, path, _ = simulated(name)
    normal = normal_of(model, params, path)
    columns, log_det = normal.whiten_observed(torch.eye(4).double()[:, None] * EVERY_PATTERN, EVERY_PATTERN)
    whitening = columns.permute(1, 2, 0)
    covariance = whitening @ normal.covariance_matrix @ whitening.mT
    torch.testing.assert_close(covariance, torch.diag_embed(EVERY_PATTERN.double()), atol=1e-4, rtol=0)
    expected = [
        matrix[seen][:, seen].logdet() for matrix, seen in zip(normal.covariance_matrix, EVERY_PATTERN, strict=True)
    ]
    torch.testing.assert_close(log_det.expand(4, -1)[0], torch.stack(expected), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["msvl-gft", "msvlt-gft-block", "msvl-chol", "cmsv-gft", "cmsv-pc"])
def test_a_whole_path_with_leverage_has_the_density_of_its_days(name):
    model, params, path, y = simulated(name)
    data = Data(y.where(EVERY_PATTERN.roll(5, 0), torch.nan))
    expected = day_by_day(model, params, path, data)
    torch.testing.assert_close(model.log_density(params, path, data), expected, atol=1e-4, rtol=0)
