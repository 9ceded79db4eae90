"""A large state is tracked without a covariance matrix, at the parameters of the fit."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsv
from torchsv.evaluation.tracking import tracker
from torchsv.evaluation.tracking.diagonal import DiagonalFilters
from torchsv.evaluation.tracking.replay import replay, tracker_of
from torchsv.models import SV, parts

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning")
ASSETS = [f"A{number}" for number in range(tracker.MOST_CORRELATED + 1)]
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(size=(26, len(ASSETS))), columns=ASSETS)
RETURNS.index = pd.bdate_range("2020-01-01", periods=len(RETURNS))
RETURNS.iloc[21, 0], RETURNS.iloc[22, 1] = np.nan, -30.0


@pytest.fixture(scope="module")
def fit():
    model = SV(ASSETS, correlation=parts.Independent())
    return torchsv.fit(model, RETURNS[:20], chains=2, warmup=2, draws=4, sampler_options={"max_steps": 2})


@pytest.fixture(scope="module")
def updated(fit):
    return fit.update(RETURNS[:25])


def test_the_filters_start_with_the_means_and_sds_of_the_fit(fit):
    filters, last = tracker_of(fit).filters, fit.posterior.last_state.flatten(0, 1)
    assert isinstance(filters, DiagonalFilters)
    torch.testing.assert_close([part[0] for part in filters.belief[:2]], [last.mean(0), last.std(0, correction=0)])


def test_the_states_learn_and_the_parameters_stay(fit, updated):
    torch.testing.assert_close(tracker_of(updated).filters.params, tracker_of(fit).filters.params, rtol=0, atol=0)
    filtered, predicted = (updated.volatility(kind)["A1"] for kind in ("filtered", "predicted"))
    assert filtered.iloc[22] > 2 * predicted.iloc[22]
    assert predicted.notna().all()


def test_a_refit_is_due_when_the_data_have_grown_by_over_a_quarter(updated):
    assert not any("time to refit" in warning for warning in updated.all_warnings)
    assert any("grown by 30%" in warning for warning in updated.update(RETURNS).all_warnings)


def test_a_stored_tracker_goes_on_as_an_unbroken_one_and_replays(fit, updated, tmp_path):
    fit.update(RETURNS[:22], out=tmp_path)
    later = torchsv.load(tmp_path).update(RETURNS[:25])
    assert later.carried["log_scores"] == updated.carried["log_scores"]
    assert [float(day.log_score) for day in replay(later, 20)] == later.carried["log_scores"]


def test_a_run_that_holds_whole_covariances_goes_on_from_their_diagonals(fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tracker, "MOST_CORRELATED", len(ASSETS))
        root = tracker_of(fit.update(RETURNS[:21], out=tmp_path)).filters.belief.root
    stored = torchsv.load(tmp_path)
    torch.testing.assert_close(tracker_of(stored).filters.belief.root.square(), (root @ root.mT).diagonal(0, -2, -1))
    assert np.isfinite(stored.update(RETURNS[:22]).carried["log_scores"]).all()
