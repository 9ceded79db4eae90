"""Every fast path equals the density that the model's three methods state."""

import pytest
import torch

from tests.cases import CASES, COMPOSED, covariates_of, day_by_day, gaps, tame
from torchsv import StateSpaceModel, gft
from torchsv.core.data import Data
from torchsv.core.space import ParameterSpace
from torchsv.errors import DataError, SettingsError
from torchsv.models import build
from torchsv.models.parts.correlation.pairwise import nearest_correlation
from torchsv.models.registry import presets


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("name", [*CASES, *COMPOSED])
def test_the_log_density_and_its_gradient_follow_from_the_three_methods(name, missing, device, monkeypatch):
    # Days solved together and apart stop at different iterates, so the GFT's solver is run to its end.
    monkeypatch.setattr("torchsv.models.parts.correlation.fisher._tolerance", lambda like: None)
    model = tame(name).to(device)
    path, y, params = model.simulate(7, batch_shape=(3,), covariates=covariates_of(model, 7), seed=1)
    data = Data(y.masked_fill(gaps(model, 7), torch.nan) if missing else y, covariates_of(model, 7))
    if missing and "arma" in name:
        with pytest.raises(DataError, match="moving-average"):
            model.log_density(params, path, data)
        return
    space = ParameterSpace(model)
    inputs = space.unconstrain(params).requires_grad_(), path.requires_grad_()
    results = []
    for density in (day_by_day, type(model).log_density, StateSpaceModel.log_density):
        value = density(model, space.constrain(inputs[0])[0], inputs[1], data)
        results.append((value, *torch.autograd.grad(value.sum(), inputs)))
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", [*CASES, *COMPOSED])
def test_the_stated_moments_are_those_of_simulated_returns(name):
    model, count = tame(name), 40_000
    params = model.example_params()
    params |= {key: torch.full_like(params[key], 0.05) for key in ("sigma2_h", "sigma2_f") if key in params}
    path, y, _ = model.simulate(2, params, batch_shape=(count,), covariates=covariates_of(model, 2), seed=2)
    data, size = Data(y, covariates_of(model, 2)), len(model.assets)
    context = data.at(slice(None))[1].with_carry(model.carries(params, path, data)[0])
    mean, covariance = model.moments(model.broadcast(params, 1), path, context)
    variances = model.variances(model.broadcast(params, 1), path, context)
    torch.testing.assert_close(variances, covariance.diagonal(dim1=-2, dim2=-1))
    error = (y[..., :size] - mean)[:, 1]
    excess = torch.cat([error, (error[:, :, None] * error[:, None, :] - covariance[:, 1]).flatten(1)], 1)
    assert (excess.mean(0) / excess.std(0) * count**0.5).abs().max() < 4.5


@pytest.mark.parametrize("name", ["msv-gft", "msvl-gft", "msvlt-gft", "msvl-gft-equi", "msvl-cc", "msvx-gft"])
def test_permuting_the_assets_leaves_the_density_unchanged(name):
    model, order = build(name, 4), torch.tensor([2, 0, 3, 1])
    params = {k: v * (1 - 0.02 * torch.rand_like(v)) for k, v in model.example_params().items()}
    path, y, _ = model.simulate(6, params, seed=3)
    y[2, 1] = torch.nan
    rows, cols = gft.pair_indices(4)
    place = torch.zeros(4, 4, dtype=torch.long).index_put((rows, cols), torch.arange(6))
    pairs = (place + place.T)[order[rows], order[cols]]
    by_shape = {
        (): lambda v: v,
        (4,): lambda v: v[order],
        (6,): lambda v: v[pairs],
        (4, 4): lambda v: v[order][:, order],
    }
    moved = {key: by_shape[tuple(value.shape)](value) for key, value in params.items()}
    columns = torch.cat([order, 4 + pairs, 10 + order])[: path.shape[-1]]
    expected = model.log_density(params, path, Data(y))
    torch.testing.assert_close(
        model.log_density(moved, path[:, columns], Data(y[:, order])), expected, atol=1e-4, rtol=0
    )


def test_a_missing_return_under_leverage_is_integrated_out():
    model = tame("msvx-gft")
    path, y, params = model.simulate(3, seed=4)
    grid = torch.linspace(-30, 30, 6001, dtype=torch.float64)
    filled = y.repeat(len(grid), 1, 1)
    filled[:, 1, 1] = grid
    integral = (
        model.log_density(params, path.expand(len(grid), -1, -1), Data(filled)).logsumexp(0) + (grid[1] - grid[0]).log()
    )
    y[1, 1] = torch.nan
    torch.testing.assert_close(model.log_density(params, path, Data(y)), integral, atol=1e-4, rtol=0)


def test_the_factors_that_fmsv_integrates_out_are_those_of_the_paper():
    """Against a dense normal, built from the shocks of the model as the paper writes it."""
    model, days = build("fmsv", 2, indices=1), 4
    params = model.as_params({**model.example_params(), "psi": 0.6, "rho": -0.7, "sigma2_f": 0.5})
    path, y, _ = model.simulate(days, params, seed=5)
    mu, phi, sigma2, gamma, psi, rho = (params[k][0] for k in ("mu_f", "phi_f", "sigma2_f", "gamma", "psi", "rho"))
    factor_h, lags = (
        path[:, 2] - (params["beta"].square().mean() + 0.01).log(),
        torch.arange(days)[:, None] - torch.arange(days),
    )
    innovations = (factor_h[1:] - mu - phi * (factor_h[:-1] - mu)) / sigma2.sqrt()
    shock_mean = torch.cat([rho * innovations, torch.zeros(1)])
    shock_variance = torch.cat([(1 - rho**2).expand(days - 1), torch.ones(1)])
    response = (psi**lags).tril() * (factor_h / 2).exp()
    loadings = torch.cat([params["beta"][:, 0], torch.ones(1)])
    noise = torch.cat([path[:, :2].exp(), params["sigma2_nu"].expand(days, 1)], 1).flatten()
    covariance = torch.kron((response * shock_variance) @ response.T, loadings.outer(loadings)) + torch.diag(noise)
    law = torch.distributions.MultivariateNormal(torch.kron(gamma + response @ shock_mean, loadings), covariance)
    mean, persistence, variance = model.autoregression(params)[:3]
    states = torch.distributions.Normal(mean, (variance / (1 - persistence**2)).sqrt()).log_prob(path[0]).sum()
    states += (
        torch.distributions.Normal(mean + persistence * (path[:-1] - mean), variance.sqrt()).log_prob(path[1:]).sum()
    )
    torch.testing.assert_close(model.log_density(params, path, Data(y)), law.log_prob(y.flatten()) + states)


def test_the_nearest_correlation_matrix_is_highams_example():
    matrix = torch.tensor([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]], dtype=torch.float64)
    found = nearest_correlation(matrix)
    torch.testing.assert_close(found[0, 1:], matrix.new_tensor([0.7607, 0.1573]), atol=2e-4, rtol=0)
    assert torch.linalg.eigvalsh(found).min() > 0


def test_every_named_model_builds_and_simulates():
    for name, preset in presets().items():
        needed = {"groups": "aab", "components": [[1], [2], [1]]}
        model = build(name, 3, **{option: needed[option] for option in preset.options if option in needed})
        assert model.simulate(3, model.example_params(), seed=0).observations.isfinite().all(), name


@pytest.mark.parametrize(
    ("name", "assets", "options", "message"),
    [
        ("msv-gft", 21, {}, "at most 20 assets.*msv-gft-block"),
        ("msv-gft", 1, {}, "two or more"),
        ("msv-gtf", 3, {}, "Did you mean 'msv-gft'"),
        ("msv-gft-block", 2, {"groups": {"y1": "a"}}, "No group is given for y2"),
        ("msv-gft", 3, {"factors": 2}, "no option 'factors'"),
        ("war-sv", 3, {"order": 2}, "at least the 3 assets"),
        ("fmsv", 3, {"factors": 2, "indices": 1}, "Each factor needs one index"),
    ],
)
def test_an_impossible_model_is_refused(name, assets, options, message):
    with pytest.raises(SettingsError, match=message):
        build(name, assets, **options)


def test_wishart_sv_does_not_start_explosive_after_an_outlier():
    y = torch.randn(400, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y *= torch.linspace(0, 5, 400).exp()[:, None]
    y[100, 0] = 300
    matrix = build("war-sv", 2).set_priors("default", y).guess(Data(y))[0]["M"]
    assert torch.linalg.eigvals(matrix).abs().max() < 1
