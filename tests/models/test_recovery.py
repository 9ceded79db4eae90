"""Fits to simulated data find the parameters that made them."""

import pytest

import torchsv
from tests.cases import simulated
from torchsv.models import build

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")]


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
    assert summary["sd"].filter(like="mu_").max() < 1  # the prior's is over 3, so the data did the work
