"""The integrators that move the path: their order, and which of them a fit takes."""

import pytest
import torch

import torchsv
from tests.cases import simulated, tame
from torchsv.core.data import Data
from torchsv.errors import SettingsError
from torchsv.mcmc import make_kernel
from torchsv.mcmc.chains import Chains
from torchsv.mcmc.integrators import SPLIT_INTEGRATORS
from torchsv.models import build

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")


@pytest.mark.parametrize(("name", "order"), [("leapfrog", 2), ("omelyan", 4)])
def test_half_the_step_cuts_the_error_in_the_energy_by_the_order(name, order):
    model = tame("svl")
    data = Data(model.simulate(50, seed=0).observations)
    kernel = make_kernel(model, data)
    state = Chains(kernel, chains=8, warmup=10).run(1)
    target = kernel.target(state, data, None)

    def error(steps):
        torch.manual_seed(0)
        size = model.like.new_tensor([1 / steps])
        return SPLIT_INTEGRATORS[name][0](target, kernel.adaptation.metric, target.current(), size, steps)[1].norm()

    assert float(error(20) / error(40)) == pytest.approx(2**order, rel=0.1)


@pytest.mark.parametrize(
    ("name", "days", "expected"),
    [
        ("msv-gft-block", 5000, "omelyan"),
        ("msv-gft-block", 500, "leapfrog"),
        ("cmsv-gft-block", 5000, "leapfrog"),
        ("msv-gft", 5000, "leapfrog"),
    ],
)
def test_a_large_stiff_model_takes_the_fourth_order(name, days, expected):
    model = build(name, 6, **({"groups": list("aabbcc")} if name.endswith("block") else {}))
    data = Data(torch.ones(days, 6).double())
    assert make_kernel(model, data).trajectory.integrator == expected
    assert make_kernel(model, data, integrator="leapfrog").trajectory.integrator == "leapfrog"


def test_a_run_of_the_first_format_goes_on_with_leapfrog():
    model = tame("sv")
    data = Data(model.simulate(20, seed=0).observations)
    old, new = make_kernel(model, data), make_kernel(model, data, integrator="omelyan")
    state = Chains(old, warmup=3).run(1)
    new.load_state_dict({key: value for key, value in old.state_dict().items() if key != "integrator"})
    paths = [Chains(kernel, warmup=0, start=state).run(2).path for kernel in (old, new)]
    assert paths[0].equal(paths[1])


def test_a_resumed_run_equals_a_longer_one(tmp_path):
    returns, short = simulated("sv", 20, 1)[0], {"warmup": 3, "sampler_options": {"integrator": "omelyan"}}
    torchsv.fit("sv", returns, draws=2, out=tmp_path, **short)
    longer = torchsv.fit("sv", returns, draws=4, **short)
    assert torchsv.resume(tmp_path, draws=4).draws().equals(longer.draws())
    assert not (longer.posterior.info["gradient_evaluations"][:, 1:] % 5).any()


@pytest.mark.parametrize(
    ("name", "assets", "integrator", "message"),
    [("sv", 1, "omelian", "omelyan"), ("sv", 1, 4, "integrator"), ("war-sv", 2, "omelyan", "only the integrator")],
)
def test_an_integrator_that_cannot_run_is_refused(name, assets, integrator, message):
    with pytest.raises(SettingsError, match=message):
        make_kernel(build(name, assets), Data(torch.randn(9, assets).double()), integrator=integrator)
