"""Filters under torch.func and torch.compile."""

import pytest
import torch
from torch.func import grad, vmap

from tests.linear import PARAMS, bias_z, problem, z_score
from tests.marks import slow
from torchsv import nn
from torchsv.core.distributions import unvalidated
from torchsv.models import build
from torchsv.smc import particle_filter
from torchsv.smc.day import Inputs
from torchsv.smc.filter import Filter
from torchsv.smc.step import step

needs_recent_torch = pytest.mark.skipif(torch.__version__ < "2.13", reason="an older torch.compile breaks the graph")


@pytest.mark.parametrize("proposal", ["bootstrap", "auxiliary"])
def test_mapped_filters_are_independent_and_unbiased(proposal):
    torch.manual_seed(0)
    model, y, exact = problem()
    layer = nn.ParticleFilter(model, 100, start=PARAMS, proposal=proposal)
    found = vmap(lambda y: layer(y).log_likelihood, randomness="different")(y.expand(1500, -1, -1))
    assert len(found.unique()) == 1500
    assert bias_z(found.detach(), exact.log_likelihood) < 4


def test_mapped_gradients_are_the_score():
    torch.manual_seed(0)
    model, y, _ = problem()
    phi = model.as_params(PARAMS)["phi"]
    score = grad(lambda phi: particle_filter(model, {**PARAMS, "phi": phi}, y, particles=2000).log_likelihood)
    exact = grad(lambda phi: model.kalman({**PARAMS, "phi": phi}, y).log_likelihood)(phi)
    assert z_score(vmap(score, randomness="different")(phi.expand(60, -1)), exact) < 4


@pytest.mark.parametrize("name", ["svl", "msvl-gft"])
def test_grad_equals_autograd(name):
    model = build(name, 1 if name == "svl" else 3)
    params = model.example_params()
    y = model.simulate(8, params, seed=0).observations

    def log_likelihood(phi):
        return particle_filter(model, {**params, "phi_h": phi}, y, particles=30, ess_threshold=0.9, seed=0)[0]

    phi = params["phi_h"].clone().requires_grad_()
    torch.testing.assert_close(grad(log_likelihood)(params["phi_h"]), torch.autograd.grad(log_likelihood(phi), phi)[0])


@needs_recent_torch
@pytest.mark.parametrize("name", ["svl", *slow("msvl-gft")])
def test_a_step_is_one_graph(name):
    torch.compiler.reset()
    model = build(name, 1 if name == "svl" else 3)
    params = model.example_params()
    with unvalidated():
        run = Filter.of(model, params, model.simulate(2, params, seed=0).observations, particles=20, ess_threshold=1)
        first = step(run.fk, None, None, Inputs.at(run.data, 0)).generation

        def advance(previous, inputs):
            return step(run.fk, run.selection, previous, inputs).generation

        found = []
        for function in (advance, torch.compile(advance, fullgraph=True, backend="aot_eager")):
            torch.manual_seed(0)
            found.append(function(first, Inputs.at(run.data, 1)))
    torch.testing.assert_close(*found)


@needs_recent_torch
@pytest.mark.parametrize("days", [2, *slow(4)])
def test_the_layer_is_one_graph_with_its_gradient(days):
    torch.compiler.reset()
    model, y, _ = problem()
    layer, found = nn.ParticleFilter(model, 16, start=PARAMS, ess_threshold=1), []
    for function in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(0)
        total = function(y[4 : 4 + days]).log_likelihood
        found.append((total, torch.autograd.grad(total, layer.theta)))
    torch.testing.assert_close(*found)
