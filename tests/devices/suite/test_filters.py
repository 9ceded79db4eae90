"""Filters, sweeps and smoothers give the CPU's results."""

import pytest
import torch

from tests.devices.suite.support import placed
from tests.marks import slow
from torchsv import smc

pytestmark = pytest.mark.usefixtures("same_draws")

DAYS = 6
QUICK = ["svl", "msvl-gft"]
OTHERS = ["svmlt", "masvl", "arx-svlj", "msvlt-gft", "msvx-gft", "msvl-cc", "msvl-gft-block", "msvl-gft-factor"]
OTHERS += ["rmsv-gft", "msvl-chol", "msvl-dcc", "fmsv", "fmrsv", "factor-msv-gft", "war-sv"]
OTHERS += ["cmsv-gft", "cmsv-gft-block", "cmsv-pc", "rcmsv-gft"]
MODELS = [*QUICK, *slow(*OTHERS)]


def on_both(name, gpu, work, *, missing=False):
    """Assert that `work(model, params, data, path)` gives the same on the device as on the CPU."""
    results = [work(*placed(name, device, DAYS, missing=missing)) for device in ("cpu", gpu)]
    assert all(tensor.device == gpu for tensor in results[1])
    # The two GFT solvers stop at the models' tolerance of 1e-6, which a density multiplies by its squared shocks.
    torch.testing.assert_close(results[1], results[0], check_device=False, rtol=1e-4, atol=1e-4)


def filtering(**options):
    def work(model, params, data, _):
        result = smc.particle_filter(model, params, data, particles=16, moments=True, seed=0, **options)
        return [result.increments, result.ess, result.mean, result.variance]

    return work


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_filter(name, missing, gpu):
    on_both(name, gpu, filtering(batch_shape=(2,)), missing=missing)


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual", "multinomial"])
def test_each_resampler(resampling, gpu):
    on_both("svl", gpu, filtering(resampling=resampling, ess_threshold=1.0))


@pytest.mark.parametrize(
    ("name", "proposal"),
    [("svl", "twisted"), ("rmsv-cc", "guided"), pytest.param("cmsv-gft", "twisted", marks=pytest.mark.slow)],
)
def test_a_proposal(name, proposal, gpu):
    on_both(name, gpu, filtering(proposal=proposal))


def test_quasi_monte_carlo(gpu):
    on_both("svl", gpu, filtering(quasi=True))


@pytest.mark.parametrize("name", MODELS)
def test_a_sweep(name, gpu):
    def work(model, params, data, path):
        options = {"block": 3} if model.memory == "step" else {"block": None, "ancestor_sampling": False}
        moved, figures = smc.conditional_smc(model, params, data, path, particles=8, seed=0, **options)
        return [moved, *figures.values()]

    on_both(name, gpu, work)


@pytest.mark.parametrize("proposal", ["mala", "agrad"])
def test_a_gradient_informed_sweep(proposal, gpu):
    def work(model, params, data, path):
        moved, figures = smc.conditional_smc(model, params, data, path, particles=8, block=3, proposal=proposal, seed=0)
        return [moved, *figures.values()]

    on_both("svl", gpu, work)


@pytest.mark.parametrize("name", MODELS)
def test_the_joint_density_and_its_gradient(name, gpu):
    def work(model, params, data, path):
        leaves = [value.detach().clone().requires_grad_() for value in (path, *params.values())]
        value = model.log_joint(dict(zip(params, leaves[1:], strict=True)), leaves[0], data)
        return [value, *torch.autograd.grad(value, leaves, materialize_grads=True)]

    on_both(name, gpu, work)


def test_the_smoothers(gpu):
    def work(model, params, data, _):
        options = {"particles": 16, "seed": 0}
        return [
            *(smc.backward_sample(model, params, data, paths=5, method=way, **options) for way in ("exact", "mcmc")),
            *smc.fixed_lag_smooth(model, params, data, lag=2, **options),
            smc.online_smooth(model, params, data, lambda _, x: x, **options),
        ]

    on_both("svl", gpu, work)
