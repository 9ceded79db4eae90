"""Fits to simulated data find the parameters that made them."""

import pytest
import torch

import torchsv
from tests.cases import simulated
from torchsv.core.space import ParameterSpace
from torchsv.models import build
from torchsv.models.parts.correlation.base import to_correlation

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
# A few years of returns say little about a correlation's dynamics, or about degrees of freedom.
WEAKLY_IDENTIFIED = {"phi_q", "sigma2_q", "nu", "k"}


def uninformed(model, params):
    """The parameters whose draws have over 2/3 of their prior's interquartile range, on the unconstrained scale.

    A vector counts by its median element. The ratio's relative noise is about 0.12 at 100 effective draws.
    `Lambda` counts by its correlation alone, since its scales cancel in the returns' distribution.
    """
    torch.manual_seed(0)
    space, quartiles = ParameterSpace(model), torch.tensor([0.25, 0.75]).double()
    from_prior = model.sample_prior((4000,))

    def ratio(function):
        ranges = [
            function(draws).flatten(0, -2).quantile(quartiles, 0).diff(dim=0)[0] for draws in (params, from_prior)
        ]
        return ranges[0] / ranges[1]

    ratios = {name: ratio(space.unconstrain)[[owner == name for owner in space.owners]] for name in set(space.owners)}
    if "Lambda" in ratios:
        ratios["Lambda"] = ratio(lambda draws: to_correlation(draws["Lambda"])[..., 1:, 0])
    return {name for name, ratio in ratios.items() if not ratio.median() < 2 / 3}


def test_draws_that_follow_the_prior_in_all_but_the_means_are_caught():
    model = build("msvl-gft", 2)
    torch.manual_seed(1)
    draws = {name: value * (0.01 if "mu_" in name else 1) for name, value in model.sample_prior((2, 150)).items()}
    assert uninformed(model, draws) - WEAKLY_IDENTIFIED == {"phi_h", "sigma2_h", "rho"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "assets", "options"),
    [
        ("masvlt", 2, {}),
        ("msvxt-gft", 2, {}),
        ("rmsvl-cc", 3, {}),
        ("rmsvl-gft-equi", 3, {}),
        ("rmsv-gft-factor", 3, {}),
        ("msvl-chol", 3, {}),
        ("msvl-gft-block", 4, {"groups": "aabb"}),
        ("msv-dcc", 2, {}),
        ("factor-msv-gft", 6, {}),
        ("fmsv", 5, {"factors": 2}),
    ],
)
def test_the_truth_is_within_four_posterior_sds(name, assets, options):
    returns, series = simulated(name, 800, assets, **options)
    fit = torchsv.fit(name, returns, options=options, demean=False, chains=2, warmup=150, draws=150, **series)
    truth, summary = fit.record.columns(build(name, assets, **options).example_params(), 0), fit.summary()
    for parameter, value in truth.items():
        assert abs(summary["mean"][parameter] - value) < 4 * summary["sd"][parameter], parameter
    assert summary["sd"].filter(like="mu_").max() < 1  # the prior's is over 3
    hidden = {"phi_h"} if name == "fmsv" else set()  # there the factors explain most of each asset's variance
    assert uninformed(fit.model, fit.posterior.params) <= WEAKLY_IDENTIFIED | hidden
