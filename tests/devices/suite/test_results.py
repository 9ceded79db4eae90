"""What a fit works out later, it works out on the device as on the CPU."""

import pytest

import torchsv
from tests.cases import simulated
from tests.devices.suite.support import assert_same_tables
from torchsv.evaluation.adequacy.replicates import predictive_checks
from torchsv.evaluation.tracking import tracker
from torchsv.evaluation.tracking.gaussian import GaussianFilters

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("same_draws", "quick_operators"),
    pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning"),  # about so few days and draws
]


@pytest.mark.parametrize(("name", "assets"), [("cmsv-gft", 3), ("svlj", 1)])
def test_paths_residuals_checks_and_risk(name, assets, gpu, tmp_path):
    torchsv.fit(name, simulated(name, 25, assets)[0], chains=2, warmup=0, draws=2, out=tmp_path)

    def work(device):
        fit = torchsv.load(tmp_path, device=device)
        stress = {"given": {fit.inputs.assets[0]: -3.0}} if assets > 1 else {}
        return {
            "states": fit.states(),
            "bands": fit.bands(),
            "predicted": fit.covariance("predicted"),
            "residuals": fit.residuals(),
            "features": predictive_checks(fit),
            "risk": fit.forecast(2, paths=200, **stress).risk(),
        }

    assert_same_tables(work, gpu)


def test_an_update_that_refreshes_its_draws(gpu, monkeypatch):
    monkeypatch.setattr(GaussianFilters, "is_thin", True)
    monkeypatch.setattr(tracker, "_REFRESH_DRAWS", 8)
    returns = simulated("svl", 21, 1)[0]
    fit = torchsv.fit("svl", returns[:20], chains=2, warmup=2, draws=4, sampler_options={"max_steps": 2})

    def work(device):
        updated = fit.update(returns[20:], device=device)
        assert any("refreshed" in notice for notice in updated.inputs.notices)
        return {"forecast": updated.forecast(paths=20).table()}

    assert_same_tables(work, gpu)


def test_an_update_of_a_large_state(gpu, monkeypatch):
    monkeypatch.setattr(tracker, "MOST_CORRELATED", 0)
    returns = simulated("cmsv-gft", 22, 3)[0]
    fit = torchsv.fit("cmsv-gft", returns[:20], chains=2, warmup=0, draws=2)
    assert_same_tables(lambda device: {"forecast": fit.update(returns, device=device).forecast(paths=20).table()}, gpu)
