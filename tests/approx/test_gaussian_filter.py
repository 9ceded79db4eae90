"""The Gaussian filter against the Kalman filter, against quadrature, and against large particle filters."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cases import CASES, covariates_of
from torchsv.approx import gaussian_filter
from torchsv.approx.gaussian_filter import filter_day, point_count, sigma_points
from torchsv.core.random import seeded
from torchsv.models import LinearGaussian, build
from torchsv.smc import particle_filter
from torchsv.smc.named_proposals import online_proposal


def filtered(model, params, data, size, scored=None):
    """Each day's mean, covariance and two log predictive densities, at one value of the parameters."""
    batch, before, days = {name: value[None] for name, value in model.as_params(params).items()}, None, []
    with seeded(0):
        for row in range(len(data)):
            day = data.days(row, row + 1)
            belief, *logs = filter_day(model, batch, before, day, sigma_points(size, model.like), scored)
            before = belief, day
            days.append([belief.mean[0], belief.root[0] @ belief.root[0].T, logs[0][0], logs[1][0]])
    return [torch.stack(column) for column in zip(*days, strict=True)]


@settings(max_examples=10)
@given(st.integers(1, 60))
def test_sigma_points_have_the_moments_of_the_standard_normal(size):
    points = sigma_points(size, torch.zeros((), dtype=torch.float64))
    assert points.shape == (size, point_count(size))
    torch.testing.assert_close(points @ points.T / points.shape[-1], torch.eye(size).double())
    assert torch.einsum("in,jn,kn->ijk", points, points, points).abs().max() < 1e-9


def test_it_is_the_kalman_filter_for_a_linear_model(monkeypatch):
    monkeypatch.setattr(gaussian_filter, "_TOLERANCE", 1e-8)
    model = LinearGaussian(torch.tensor([[1.0, 0.5, 0.0], [0.0, 1.0, -2.0]]))
    params = {"mu": [0.3, -1.0, 0.0], "phi": [0.9, 0.5, -0.3], "sigma2": [0.2, 1.0, 0.5], "eta2": [0.3, 0.01]}
    y = model.simulate(12, params, seed=0).observations
    y[3], y[5, 0], y[8] = torch.nan, torch.nan, y[8] + 30
    mean, covariance, logs, first_column = filtered(model, params, model.as_data(y), 3, scored=1)
    exact = model.kalman(params, y)
    torch.testing.assert_close([logs.sum(), mean, covariance], list(exact[:3]))
    y[-1, 1] = torch.nan
    torch.testing.assert_close(logs[:-1].sum() + first_column[-1], model.kalman(params, y).log_likelihood)


def error_after(move):
    """The error of the log variance's mean, in posterior sds, and that of the log density, after one such return."""
    model, params = build("sv", 1), {"mu": 0.0, "mu_h": 0.0, "phi_h": 0.9, "sigma2_h": 0.05}
    h = torch.linspace(-6, 14, 20_001, dtype=torch.float64)
    logs = torch.distributions.Normal(0, (0.05 / 0.19) ** 0.5).log_prob(h)
    logs += torch.distributions.Normal(0, (h / 2).exp()).log_prob(torch.tensor(move))
    centre = logs.softmax(0) @ h
    mean, _, log_density, _ = filtered(model, params, model.as_data([move]), 1)
    return (
        float((mean - centre).abs() / (logs.softmax(0) @ (h - centre).square()).sqrt()),
        float((log_density - logs.logsumexp(0) - (h[1] - h[0]).log()).abs()),
    )


@settings(max_examples=25)
@given(st.floats(-200, 200))
def test_a_return_of_any_size_moves_the_state_as_quadrature_says(move):
    assert max(error_after(move)) < 0.1


def test_a_single_newton_step_would_lag_in_a_crash(monkeypatch):
    monkeypatch.setattr(gaussian_filter, "MOST_STEPS", 1)
    assert min(error_after(-12.0)) > 1


def test_an_outlier_is_put_down_to_its_student_scale(monkeypatch):
    model = build("svlt", 1)
    params, data = {**model.example_params(), "nu": 4.0}, model.as_data([0.5, -0.3, -15.0])
    exact = particle_filter(model, params, data, particles=400_000, moments=True, seed=0)

    def error():
        return (filtered(model, params, data, 2)[0][-1, 0] - exact.mean[-1, 0]).abs() / exact.variance[-1, 0].sqrt()

    assert error() < 0.25
    monkeypatch.setattr(gaussian_filter, "_true_tails", lambda _: lambda x: x.new_zeros(()))
    assert error() > 0.25


@pytest.mark.parametrize(
    "name",
    [
        "masvl",
        "msvx-gft",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("svlj", "msvlt-gft", "rmsvl-gft", "fmsv", "fmrsv")),
    ],
)
def test_it_is_close_to_a_large_particle_filter(name):
    assets, options = CASES[name]
    model = build(name, assets, **options)
    params, covariates = model.example_params(), covariates_of(model, 30)
    data = model.as_data(model.simulate(30, params, covariates=covariates, seed=1).observations, covariates)
    proposal = online_proposal(model, params)
    exact = particle_filter(model, params, data, particles=20_000, proposal=proposal, moments=True, seed=0)
    mean, covariance, logs, _ = filtered(model, params, data, exact.mean.shape[-1])
    assert ((mean - exact.mean).square() / exact.variance).mean().sqrt() < 0.15
    assert (covariance.diagonal(dim1=-2, dim2=-1) / exact.variance).sqrt().mean() == pytest.approx(1, abs=0.05)
    assert (logs - exact.increments).square().mean().sqrt() < 0.1
