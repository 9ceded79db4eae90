"""The importance density that is fitted to noisy values of a log density."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.linear import bias_z
from torchsv.mcmc.guide import Guide


def normal(size):
    unit = torch.eye(size, dtype=torch.float64)
    return MultivariateNormal(torch.linspace(-2, 3, size).double(), 0.3 * unit + 0.2), Guide(unit[0] * 0, unit)


def test_it_finds_a_normal_density_through_noise_and_past_a_cliff():
    torch.manual_seed(0)
    (target, guide), points, values = normal(5), [], []
    for _ in range(5):
        points.append(guide.probes())
        noisy = target.log_prob(points[-1]) + torch.randn(len(points[-1]))
        values.append(noisy.masked_fill(points[-1][:, 0] > 1.5, -math.inf))
        guide, move = guide.refitted(torch.cat(points), torch.cat(values))
    assert move < 0.5
    assert torch.distributions.kl_divergence(target, MultivariateNormal(guide.mean, scale_tril=guide.root)) < 0.15


def test_its_draws_have_the_density_that_it_states():
    torch.manual_seed(0)
    target = normal(5)[0]
    theta, log_density = Guide(target.mean + 0.1, 1.1 * target.scale_tril).sample(20_000)
    assert bias_z(target.log_prob(theta) - log_density, 0.0, largest_error=0.01) < 4


def test_in_many_dimensions_the_probes_grow_only_linearly():
    torch.manual_seed(0)
    guide = normal(40)[1]
    points = guide.probes()
    found = guide.refitted(points, -(points - 0.2).square().sum(-1) / 2)[0]
    assert len(points) == 240
    assert found.mean.tolist() == pytest.approx([0.2] * 40, abs=1e-3)


def test_weighted_draws_widen_a_guide_that_is_too_narrow():
    torch.manual_seed(0)
    target = normal(5)[0]
    guide = Guide(target.mean + 0.3, 0.5 * target.scale_tril)
    for _ in range(4):
        theta, log_density = guide.sample(500)
        guide = guide.matched(theta, target.log_prob(theta) - log_density)
    assert torch.distributions.kl_divergence(target, MultivariateNormal(guide.mean, scale_tril=guide.root)) < 0.15
    assert guide.matched(theta, torch.full_like(log_density, -math.inf)) is guide
