"""A fit with very many parameters is judged fairly, and shown by kind."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsv
from tests.cases import simulated
from torchsv.mcmc import r_hat
from torchsv.report.fit_page import _parameters
from torchsv.runs.sampling.summary import by_kind, doubts, r_hat_limit

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    out = tmp_path_factory.mktemp("many") / "run"
    return torchsv.fit("sv", simulated("sv", 20, 40)[0], chains=2, warmup=2, draws=8, out=out)


def test_the_limit_follows_the_largest_r_hat_of_chains_that_agree():
    assert r_hat_limit(1, 4) == r_hat_limit(100, 4) == 1.01
    assert r_hat_limit(1000, 4) == pytest.approx(1.012, abs=5e-4)
    # At this length 1.01 is exceeded by about one parameter in a thousand, and the limit for 6000 by one in 20,000.
    found = r_hat(torch.randn(4, 272, 6000, generator=torch.Generator().manual_seed(0)))
    assert (found >= 1.01).sum() > 2 >= (found >= r_hat_limit(6000, 4)).sum()


@pytest.mark.parametrize(("count", "largest", "passes"), [(50, 1.012, False), (5000, 1.012, True), (5000, 1.02, False)])
def test_the_verdict_allows_for_the_number_of_parameters(fit, count, largest, passes):
    summary = fit.summary().sample(count, replace=True, random_state=0).assign(r_hat=largest, ess_bulk=1e4)
    assert (not doubts(summary, replace(fit.posterior, info={}))) is passes


def test_the_printed_fit_and_the_report_have_a_row_for_each_kind(fit):
    summary, kinds = fit.summary(), by_kind(fit.summary())
    assert kinds["count"].to_dict() == dict.fromkeys(["mu", "mu_h", "phi_h", "sigma2_h"], 40)
    persistence = summary.filter(like="phi_h[", axis=0)
    assert kinds.loc["phi_h", "highest_mean"] == persistence["mean"].max()
    assert kinds.loc["phi_h", "r_hat"] == persistence["r_hat"].max()
    assert [line.split()[1] for line in str(fit).splitlines() if line.startswith("phi_h")] == ["40"]
    assert [len(section.table) for section in _parameters(fit)] == [4, 160]


def test_a_stored_run_opens_without_working_its_diagnostics_out_again(fit, monkeypatch):
    monkeypatch.delattr("torchsv.runs.run.summarise")
    pd.testing.assert_frame_equal(torchsv.load(fit.path).summary(), fit.summary(), check_exact=True)


def test_tensorboard_shows_every_kind(fit):
    events = EventAccumulator(str(fit.path / "tensorboard" / "chain-0")).Reload()
    assert {tag.split("/")[0] for tag in events.Tags()["scalars"]} > {"mu_h", "phi_h", "sigma2_h"}
    last = fit.posterior.params["sigma2_h"][0, -1].mean()
    assert events.Scalars("mean_of/sigma2_h")[-1].value == pytest.approx(float(last))
