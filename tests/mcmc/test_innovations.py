"""HMC on the innovations of the Wishart model."""

import pytest
import torch

import torchsv
from tests.cases import gaps, simulated
from torchsv.core.priors import prior
from torchsv.mcmc import ChainState, critical_value, factories, geweke_test, make_kernel
from torchsv.mcmc.metric import Metric
from torchsv.models import build
from torchsv.models.wishart import innovations
from torchsv.models.wishart.innovations import WishartInnovations
from torchsv.models.wishart.model import WishartSV

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")


def drawn(model, days=9):
    """Three chains at unlike parameters, and data with gaps."""
    exact = model.simulate(days, batch_shape=(3,), seed=1)
    y = exact.observations[0].masked_fill(gaps(model, days), torch.nan)
    return ChainState(exact.params, exact.states), model.as_data(y)


def without_compiled_code(monkeypatch):
    monkeypatch.setattr(innovations, "numba_eligible", lambda tensor: False)


def test_the_corrected_density_is_the_models_own_times_the_jacobian():
    model = build("war-sv", 2, order=3)
    (params, path), data = drawn(model, 6)
    params, path, stated = {name: value[0] for name, value in params.items()}, path[0], model.innovations(data)
    u = stated.from_path(params, path)
    softened, again = stated.log_density(params, u)
    jacobian = torch.autograd.functional.jacobian(lambda u: stated.log_density(params, u)[1], u).view(u.numel(), -1)
    torch.testing.assert_close(again, path)
    exact = model.log_density(params, path, data) + jacobian.slogdet().logabsdet
    torch.testing.assert_close(softened + stated.log_correction(path), exact)


@pytest.mark.parametrize(
    ("assets", "order", "fixed"),
    [
        (1, 2, {}),
        (2, 4, {}),
        (3, 4, {}),
        (4, 5, {}),
        (["a", "b"], 3, {"M[a,b]": 0.1}),
        (2, 3, {"Sigma": [[0.5, 0.2], [0.2, 0.4]]}),
        (2, 3, {"Sigma": [[0.5, 0.2], [0.2, 0.4]], "M": [[0.9, 0.0], [0.1, 0.7]]}),
    ],
)
def test_a_compiled_trajectory_is_that_of_plain_torch(assets, order, fixed, monkeypatch):
    model = build("war-sv", assets, order=order)
    model.set_priors("default", model.simulate(30, model.example_params(), seed=0).observations * 2).fix(fixed)
    state, data = drawn(model)

    def trajectory():
        torch.manual_seed(0)
        kernel = make_kernel(model, data)
        target, size = kernel.target(state, data, None), kernel.space.size
        root = 0.01 * (torch.eye(size) + torch.rand(size, size)).double()
        steps = torch.tensor([0.001, 0.002, 0.003]).double()
        end, log_ratio = kernel.integrator(target, Metric.from_dense(root), target.current(), steps, 3)
        return target.innovations.integrate is not None, (*end[:2], *end[3:], log_ratio)

    compiled, found = trajectory()
    without_compiled_code(monkeypatch)
    still_compiled, expected = trajectory()
    assert compiled and not still_compiled
    torch.testing.assert_close(found, expected)


def geweke_ratio(model, missing=False):
    """The largest |z| over the value that a right kernel exceeds once in 10,000 runs."""
    scores = geweke_test(
        model,
        lambda data: make_kernel(model, data, "hmc", max_steps=8),
        length=6,
        replicates=1200,
        rounds=8,
        warmup=25,
        missing=gaps(model, 6) if missing else None,
    )
    return max(map(abs, scores.values())) / critical_value(scores, 1e-4)


@pytest.mark.parametrize(
    ("assets", "order", "missing"),
    [
        (2, 3, True),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, 3, False), (2, 5, True), (3, 4, True)]),
    ],
)
def test_the_kernel_leaves_the_posterior_invariant(assets, order, missing):
    assert geweke_ratio(build("war-sv", assets, order=order), missing) < 1


@pytest.mark.slow
def test_so_it_does_under_a_prior_that_the_compiled_code_does_not_know():
    model = build("war-sv", 2).set_priors({"M": prior("uniform", low=-0.3, high=0.9)})
    assert model.innovations(model.as_data(torch.ones(3, 2))).integrate is None
    assert geweke_ratio(model) < 1


def test_a_softened_density_without_its_correction_is_caught(monkeypatch):
    monkeypatch.setattr(WishartInnovations, "log_correction", lambda self, path: path.new_zeros(len(path)))
    assert geweke_ratio(build("war-sv", 2)) > 1


def test_auto_takes_it_wherever_it_serves():
    class Changed(WishartSV):
        pass

    data = build("war-sv", 2).as_data(torch.ones(5, 2))
    assert make_kernel(build("war-sv", 2), data).name == "hmc"
    assert make_kernel(build("war-sv", 2), data, particles=8).name == "pgas"
    assert make_kernel(build("war-sv", 2), data, ancestor_sampling=False).name == "pgas"
    assert make_kernel(Changed(2), data).name == "pgas"


def test_a_run_that_auto_began_with_particle_gibbs_goes_on_with_it(tmp_path, monkeypatch):
    returns, short = simulated("war-sv", 20, 2)[0], {"chains": 2, "warmup": 2, "draws": 4}
    with monkeypatch.context() as older:
        older.setattr(factories, "innovations_of", lambda model, data: None)
        older.setattr(factories, "rough_posterior_of", lambda model, data: None)
        torchsv.fit("war-sv", returns, out=tmp_path, **short)
    assert torchsv.resume(tmp_path, draws=6).posterior.sampler == "pgas"
    assert torchsv.fit("war-sv", returns, start=tmp_path, **short).posterior.sampler == "hmc"


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    returns = simulated("war-sv", 20, 2)[0]
    torchsv.fit("war-sv", returns, out=tmp_path, chains=2, warmup=12, draws=4)
    whole = torchsv.fit("war-sv", returns, chains=2, warmup=12, draws=8)
    assert torchsv.resume(tmp_path, draws=8).draws().equals(whole.draws())
