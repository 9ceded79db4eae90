"""`compile=True` replays CUDA graphs, and gives the results of the plain loop."""

import pytest
import torch
from torch.distributions import Normal

import torchsv
from tests.cases import simulated
from tests.devices.suite.support import placed
from tests.marks import slow
from torchsv import nn, smc
from torchsv.compiler import capture
from torchsv.compiler.function import CompiledFunction
from torchsv.errors import TorchsvWarning
from torchsv.smc.loop import scan


@pytest.fixture(autouse=True)
def graphs(monkeypatch):
    """Each test starts without graphs, and this tells whether each of its programs is one."""
    monkeypatch.setattr(capture, "_GRAPHS", {})
    return lambda: [program._graph is not None for program in capture._GRAPHS.values()]


@pytest.mark.parametrize("name", ["svl", *slow("msvl-gft", "msvlt-gft", "msvl-gft-block", "fmsv", "masvl", "war-sv")])
def test_one_graph_serves_filters_with_any_seed_and_parameters(name, gpu, graphs):
    model, params, y, _ = placed(name, gpu, 8)
    for seed, scale in [(0, 1.0), (1, 0.9)]:
        values = {key: value * scale for key, value in params.items()}
        results = [
            smc.particle_filter(model, values, y.y * scale, particles=16, moments=True, compile=compile, seed=seed)
            for compile in (False, True)
        ]
        torch.testing.assert_close(*results)
    assert graphs() == [True]


@pytest.mark.parametrize("name", ["svl", *slow("msvl-gft")])
def test_a_sweep(name, gpu, graphs):
    model, params, y, path = placed(name, gpu, 8)
    options = {"particles": 8, "block": None, "proposal": "twisted", "seed": 0}  # in blocks, spare ones would draw too
    plain, captured = (smc.conditional_smc(model, params, y, path, compile=c, **options) for c in (False, True))
    torch.testing.assert_close(captured, plain)
    assert graphs() == [True]


def test_a_loop_that_runs_backwards(gpu, graphs):
    model, params, y, _ = placed("svl", gpu, 8)
    plain, captured = (smc.backward_sample(model, params, y, paths=4, particles=8, compile=c, seed=0) for c in (0, 1))
    torch.testing.assert_close(captured, plain)
    assert graphs() == [True, True]


@pytest.mark.parametrize("name", ["svl", *slow("msvl-gft", "fmsv")])
def test_hmc_draws_what_it_draws_without_graphs(name, gpu, graphs, quick_operators):
    returns = simulated(name, 20, 1 if name == "svl" else 3)[0]
    settings = {"chains": 2, "warmup": 3, "draws": 3, "sampler_options": {"max_steps": 2}, "device": gpu}
    plain, captured = (torchsv.fit(name, returns, compile=compile, **settings) for compile in (False, True))
    torch.testing.assert_close(captured.posterior.params, plain.posterior.params)
    assert graphs() and all(graphs())


def test_a_streaming_filter(gpu, graphs):
    model, params, y, _ = placed("svl", gpu, days=4)
    totals = []
    for compile in (False, True):
        torch.manual_seed(0)
        stream = nn.StreamingFilter(model, params, 16, compile=compile)
        totals.append([stream.step(row).log_likelihood for row in y.y])
    torch.testing.assert_close(*totals)
    assert graphs() == [True]


def test_a_state_may_be_a_view_of_the_one_before(gpu):
    def fibonacci(state, _):
        return (state[1], state[0] + state[1]), [state[0]]

    start = torch.zeros(1, device=gpu), torch.ones(1, device=gpu)
    assert scan(fibonacci, start, range(7), compile=True)[1][0].flatten().tolist() == [0, 1, 1, 2, 3, 5, 8]


def test_a_scalar_of_the_host_does_not_go_stale(gpu):
    x = torch.ones(2, device=gpu)
    for factor in (torch.tensor(2.0), torch.tensor(3.0)):
        assert CompiledFunction(lambda x, factor=factor: x * factor)(x).tolist() == [factor.item()] * 2


def test_functions_that_share_a_graph_keep_their_own_constants_and_results(gpu, graphs):
    x = torch.ones(2, device=gpu)
    double, triple = (CompiledFunction(lambda x, by=by: x * by) for by in (2 * x, 3 * x))
    results = [function(x) for function in (double, triple, double)]
    assert [result[0].item() for result in results] == [2, 3, 2]
    assert graphs() == [True]


def test_only_the_latest_graphs_are_kept(gpu, graphs):
    for size in range(2, capture._MOST_GRAPHS + 4):
        CompiledFunction(torch.exp)(torch.ones(size, device=gpu))
    assert len(graphs()) == capture._MOST_GRAPHS


def test_a_failed_factorisation_is_raised(gpu):
    factorise, identity = CompiledFunction(torch.linalg.cholesky), torch.eye(2, device=gpu)
    assert factorise(identity).equal(identity)
    with pytest.raises(torch.linalg.LinAlgError):
        factorise(-identity)
    assert factorise(identity).equal(identity)


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda x: torch.linalg.eigh(x)[0].diag_embed() + 1, "waits"), (lambda x: x + torch.rand(()), "on the CPU")],
)
def test_a_step_that_needs_the_host_runs_without_a_graph(change, cause, gpu, graphs):
    def run(compile):
        torch.manual_seed(0)
        return scan(lambda x, _: (change(x), [x]), torch.eye(2, device=gpu), range(5), compile=compile)

    with pytest.warns(TorchsvWarning, match=cause):
        torch.testing.assert_close(run(True), run(False))
    assert graphs() == [False]


def test_gradients_pass_through_a_loop_that_is_then_not_captured(gpu, graphs):
    class Walk(torchsv.StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.declare("drift", Normal(0.0, 1.0))

        def initial(self, params, context):
            return Normal(params["drift"], self.like + 1)

        def transition(self, params, x, context):
            return Normal(x + params["drift"], self.like + 1)

        def emission(self, params, x, context):
            return Normal(x, self.like + 1)

    def gradient(compile):
        torch.manual_seed(0)
        layer = nn.ParticleFilter(Walk(), 8, compile=compile).to(gpu)
        return torch.autograd.grad(layer(torch.ones(5, 1, device=gpu)).log_likelihood, layer.theta)

    with pytest.warns(TorchsvWarning, match="gradients"):
        torch.testing.assert_close(gradient(True), gradient(False))
    assert graphs() == []
