"""Models of many assets state their covariance by a few factors, and draw returns without any matrix."""

import pytest
import torch

from torchsv.models import build

GROUPS = {"groups": list("aabbbcab")}
MODELS = [(name, GROUPS) for name in ("msv-gft-block", "msvlt-gft-block", "cmsv-gft-block")]
MODELS += [("cmsv-pc", {"components": [[1 + row / 8, (-1) ** row] for row in range(8)]})]


def simulated(name, options):
    model = build(name, 8, **options)
    params = model.example_params()
    drawn = model.simulate(5, params, seed=0)
    return model, model.broadcast(params, 1), drawn.states, model.as_data(drawn.observations).at(slice(None))[1]


@pytest.mark.parametrize(("name", "options"), MODELS)
def test_the_factor_form_is_the_covariance(name, options):
    model, *day = simulated(name, options)
    mean, form = model._factor_moments(*day)
    torch.testing.assert_close((mean, form.dense()), tuple(model.moments(*day)), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(("name", "options"), MODELS)
def test_returns_are_the_root_times_the_shocks(name, options):
    model, params, x, _ = simulated(name, options)
    normal = model.parts.normal(model.parts.state(params, x), None)
    shocks = torch.linspace(-2, 2, 40, dtype=torch.float64).view(5, 8)
    torch.testing.assert_close(normal.at(shocks), (normal.root @ shocks[..., None])[..., 0])
    torch.testing.assert_close(normal.variance, normal.covariance_matrix.diagonal(dim1=-2, dim2=-1), atol=1e-5, rtol=0)


def test_a_full_correlation_matrix_has_no_factor_form():
    model, *day = simulated("msv-gft", {})
    assert model._factor_moments(*day) is None
