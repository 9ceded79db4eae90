"""A fit says when its chains have settled in different modes."""

from dataclasses import replace

import pytest
import torch

import torchsv
from tests.cases import simulated
from torchsv.runs.sampling.summary import doubts, summarise

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")


def verdict(draws):
    fit = torchsv.fit("sv", simulated("sv", 20, 1)[0], chains=2, warmup=0, draws=2)
    posterior = replace(fit.posterior, params={"Lambda": draws}, last_state=draws[..., None])
    return " ".join(doubts(summarise(posterior.params), posterior))


@pytest.mark.parametrize("drifting", [False, True])
def test_chains_that_have_settled_apart_are_told_from_ones_that_drift(drifting):
    torch.manual_seed(0)
    found = verdict(torch.randn(2, 200) + torch.tensor([[0.0], [20.0]]) + drifting * torch.linspace(0, 6, 200))
    assert ("several modes" in found, "Take more draws" in found) == (not drifting, drifting)


@pytest.mark.parametrize("away", [slice(100, None), slice(300)])
def test_a_chain_that_crosses_once_does_not_hide_the_modes(away):
    torch.manual_seed(0)
    draws = torch.randn(2, 400)
    draws[1, away] += 20
    assert "several modes" in verdict(draws)
