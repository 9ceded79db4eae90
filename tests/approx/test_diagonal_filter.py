"""The filter of independent normals against the Kalman filter, against quadrature, and against the full filter."""

import math

import pytest
import torch
from torch.distributions import Normal

from torchsv.approx import diagonal_filter
from torchsv.approx.diagonal_filter import DiagonalBelief, mirrored_points
from torchsv.approx.gaussian_filter import Belief, filter_day, sigma_points
from torchsv.core.random import seeded
from torchsv.models import SV, LinearGaussian, build, parts


def filtered(model, params, y, size, copies=1, scored=None, kind=DiagonalBelief):
    """Each day's means, sds and two log predictive densities, from several `copies` of one filter."""
    batch = {name: value.expand(copies, *value.shape) for name, value in model.as_params(params).items()}
    data, before, days = model.as_data(y), None, []
    with seeded(0):
        for row in range(len(data)):
            day = data.days(row, row + 1)
            full = kind is Belief
            points = sigma_points(size, model.like) if full else mirrored_points(model.like.expand(copies, size))
            belief, *logs = filter_day(model, batch, before, day, points, scored, kind)
            before = belief, day
            days.append([belief.mean, belief.root.norm(dim=-1) if full else belief.root, *logs])
    return [torch.stack(column) for column in zip(*days, strict=True)]


def test_it_is_the_kalman_filter_for_independent_series(monkeypatch):
    monkeypatch.setattr(diagonal_filter, "_TOLERANCE", 1e-8)
    model = LinearGaussian(3)
    params = {"mu": [0.3, -1.0, 0.0], "phi": [0.9, 0.5, -0.3], "sigma2": [0.2, 1.0, 0.5], "eta2": [0.3, 0.01, 4.0]}
    y = model.simulate(12, params, seed=0).observations
    y[3], y[5, 0], y[8] = torch.nan, torch.nan, y[8] + 30
    mean, sd, logs, first_column = (part[:, 0] for part in filtered(model, params, y, 3, scored=1))
    exact = model.kalman(params, y)
    torch.testing.assert_close([logs.sum(), mean, sd.square().diag_embed()], list(exact[:3]))
    y[-1, 1:] = torch.nan
    torch.testing.assert_close(logs[:-1].sum() + first_column[-1], model.kalman(params, y).log_likelihood)


def errors_on_coupled_series():
    """For one day of 40 series that are also seen in sum: the errors of the means and of the log density."""
    model = LinearGaussian(torch.cat([torch.eye(40), torch.ones(1, 40)]))
    params = {"mu": 0.0, "phi": 0.0, "sigma2": 1.0, "eta2": [1.0] * 40 + [5.0]}
    y = model.simulate(1, params, seed=0).observations + 1
    (mean, sd, logs, _), exact = filtered(model, params, y, 40, copies=64), model.kalman(params, y)
    score = logs[0].logsumexp(0) - math.log(64)
    return float(((mean[0] - exact.filtered_mean) / sd[0]).abs().max()), float((score - exact.log_likelihood).abs())


def test_coupled_series_get_kalmans_mean_and_density(monkeypatch):
    monkeypatch.setattr(diagonal_filter, "_TOLERANCE", 1e-6)
    mean_error, score_error = errors_on_coupled_series()
    assert mean_error < 1e-3
    assert score_error < 0.15


def test_coupled_series_would_overshoot_without_the_curvature_along_the_step(monkeypatch):
    monkeypatch.setattr(DiagonalBelief, "_step_along", lambda self, direction, *_: direction)
    assert min(errors_on_coupled_series()) > 1


def errors_on_452_volatilities(outlier):
    """Against quadrature on one day: the largest error of a mean in sds, and the error of the log density."""
    model, sd = SV(452, correlation=parts.Independent()), 0.5
    params = {"mu": 0.0, "mu_h": 0.0, "phi_h": 0.0, "sigma2_h": sd**2}
    y = model.simulate(1, params, seed=0).observations.index_fill(1, torch.tensor([0]), outlier)
    h = torch.linspace(-4, 12, 1601, dtype=torch.float64)
    logs = Normal(0, sd).log_prob(h) + Normal(0, (h / 2).exp()).log_prob(y.T)
    mean, found_sd, found, _ = filtered(model, params, y, 452, copies=32)
    exact = (logs.logsumexp(-1) + (h[1] - h[0]).log()).sum()
    error = (mean[0] - logs.softmax(-1) @ h) / found_sd[0]
    return float(error.abs().max()), float((found[0].logsumexp(0) - math.log(32) - exact).abs())


@pytest.mark.parametrize("outlier", [0.0, -12.0, 200.0])
def test_hundreds_of_volatilities_move_and_score_as_quadrature_says(outlier):
    assert max(errors_on_452_volatilities(outlier)) < 0.1


def test_points_that_are_not_normal_would_bias_the_score(monkeypatch):
    normals = diagonal_filter._mirrored_normals
    monkeypatch.setattr(diagonal_filter, "_mirrored_normals", lambda like: normals(like).sign())
    assert errors_on_452_volatilities(0.0)[1] > 0.3


def gaps_to_the_full_filter(model, seed):
    """Means over 20 days: the squared gap of the means in sds, the ratio of the sds, the squared gap of the scores."""
    params = model.example_params()
    x, y, _ = model.simulate(20, params, seed=seed)
    y[7, :3] = torch.nan
    mean, sd, logs, _ = filtered(model, params, y, x.shape[-1], copies=8)
    full_mean, full_sd, full_logs, _ = filtered(model, params, y, x.shape[-1], kind=Belief)
    score_gap = logs.logsumexp(-1) - math.log(8) - full_logs[:, 0]
    return torch.stack(
        [((mean - full_mean) / full_sd).square().mean(), (sd / full_sd).mean(), score_gap.square().mean()]
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cmsv-pc", {"components": [[1.0, number % 3 - 1] for number in range(60)]}),
        pytest.param("fmsv", {"factors": 2}, marks=pytest.mark.slow),
        pytest.param("cmsv-gft-block", {"groups": [0, 1, 2] * 20}, marks=pytest.mark.slow),
    ],
)
def test_it_is_close_to_the_full_filter(name, options):
    """From one data set to the next, the gap of the means varies by about 0.025. So four are pooled."""
    model = build(name, 60, **options)
    means, sds, scores = torch.stack([gaps_to_the_full_filter(model, seed) for seed in range(4)]).mean(0)
    assert means.sqrt() < 0.15
    assert sds == pytest.approx(1, abs=0.05)
    assert scores.sqrt() < 0.3
