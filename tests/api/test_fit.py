import json

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsv
from tests.cases import CASES, simulated
from tests.marks import slow
from torchsv.errors import ConvergenceWarning, DataError, SettingsError
from torchsv.models import SV, build, parts

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 12, "draws": 8}
EVERY_KIND = [
    "svlj",
    "msvx-gft",
    "rmsv-gft-block",
    "msvl-dcc",
    "msvl-pairwise",
    "factor-msv-gft",
    "fmrsv",
    "war-sv",
    *slow("masvlt", "arx-msvl-cc", "msvlt-gft", "rmsvl-cc", "msvl-chol"),
]


@pytest.mark.parametrize("name", EVERY_KIND)
def test_every_kind_of_model_fits_stores_updates_and_forecasts(name, tmp_path, monkeypatch):
    monkeypatch.setattr("torchsv.runs.stages._MOST_DRAWS", 12)
    assets, options = CASES.get(name, (3, {}))
    returns, series = simulated(name, 43, assets, **options)
    returns.iloc[[5, 39, 41], 0] = np.nan
    options = {key: value for key, value in options.items() if key != "indices"}
    fit = torchsv.fit(name, returns[:40], options=options, out=tmp_path / "run", **series, **SHORT)
    loaded = torchsv.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert torch.equal(loaded.forecast(2, paths=50).returns, fit.forecast(2, paths=50).returns)
    loaded.update(returns, **series, out=tmp_path / "new")
    updated = torchsv.load(tmp_path / "new")
    for kind in ("smoothed", "filtered", "predicted"):
        assert np.linalg.eigvalsh(updated.covariance(kind).loc[returns.index[-1]]).min() > 0
        assert updated.volatility(kind).index.equals(returns.index)
    assert np.isfinite(updated.forecast(2, paths=200).table()["mean"]).all()


def test_results_carry_names_and_dates_and_tensorboard_reads_back(tmp_path):
    returns = simulated("msv-gft", 60, ["JPM", "GS"])[0]
    with pytest.warns(ConvergenceWarning, match="effective draws"):
        fit = torchsv.fit("msv-gft", returns, sampler="pgas", particles=10, out=tmp_path, **SHORT)
    assert "mu_q[GS,JPM]" in fit.summary().index
    assert list(fit.correlation().loc[returns.index[3]].columns) == ["JPM", "GS"]
    assert fit.to_arviz().posterior["phi_h"].sel(phi_h_dim="GS").shape == (2, 8)
    assert 0 < json.loads((tmp_path / "run.json").read_text())["update_rate"] <= 1
    chain, together = (EventAccumulator(str(tmp_path / "tensorboard" / run)).Reload() for run in ("chain-1", "all"))
    traced = [event.value for event in chain.Scalars("phi_h/GS")][12:]
    np.testing.assert_allclose(traced, fit.draws().loc[1, "phi_h[GS]"], rtol=1e-6)
    assert {"sampler/update_rate", "sampler/particle_ess", "sampler/interweaved_acceptance"} <= set(
        chain.Tags()["scalars"]
    )
    assert set(together.Tags()["scalars"]) == {
        "speed/sweeps_per_second",
        "convergence/largest_r_hat",
        "convergence/smallest_ess",
    }
    assert set(together.Tags()["images"]) == {"paths/volatility", "paths/correlation"}
    assert together.Histograms("posterior_phi_h/GS")[-1].histogram_value.num == 16


@pytest.mark.parametrize("name", ["svml", "msvl-gft"])
def test_the_default_priors_do_not_depend_on_the_units(name):
    returns = simulated(name, 60, 2)[0]
    settings = {"chains": 2, "warmup": 0, "draws": 3}
    percent, decimal = (torchsv.fit(name, returns * scale, **settings).model for scale in (1, 0.01))
    params = percent.sample_prior((5,))
    changes = {"mu_h": lambda v: v + np.log(1e-4), "mu": lambda v: v / 100, "lambda": lambda v: v * 100}
    moved = {key: changes.get(key, lambda v: v)(value) for key, value in params.items()}
    torch.testing.assert_close(decimal.log_prior(moved), percent.log_prior(params))


def test_forecasts_are_in_the_units_of_the_input_with_the_mean_restored():
    returns = simulated("msv-gft", 200, 2)[0] / 100 + 0.005
    fit = torchsv.fit("msv-gft", returns, chains=2, warmup=40, draws=20)
    forecast = fit.forecast(3)
    np.testing.assert_allclose(forecast.cumulative_mean.loc[3], 3 * returns.mean())
    np.testing.assert_allclose(fit.covariance().groupby("asset").mean().to_numpy().diagonal(), returns.var(), rtol=0.3)
    np.testing.assert_allclose(forecast.volatility["mean"].loc[1], fit.volatility().iloc[-1], rtol=0.2)
    np.testing.assert_allclose(
        forecast.cumulative_covariance.loc[3], forecast.returns.sum(1).T.cov(), rtol=0.15, atol=2e-5
    )
    assert forecast.risk({"y1": 1.0})["value_at_risk"][1] == pytest.approx(
        -np.quantile(forecast.returns[:, 0, 0], 0.01), abs=1e-3
    )


@pytest.mark.parametrize("sampler", ["hmc", "pgas", "pmmh"])
def test_every_parameter_can_be_fixed(sampler):
    fixed = {name: float(value) for name, value in build("svl").example_params().items()}
    fit = torchsv.fit("svl", simulated("svl", 30, 1)[0], fix=fixed, sampler=sampler, **SHORT)
    assert fit.summary().empty
    assert fit.posterior.paths.std(1).min() > 0


def test_priors_come_from_a_toml_file_and_the_model_is_copied(tmp_path):
    (tmp_path / "p.toml").write_text('base = "dk"\n[phi_h]\nfamily = "uniform"\nlow = 0.1\nhigh = 0.2\n')
    model = build("sv")
    fit = torchsv.fit(model, simulated("sv", 30, 1)[0], priors=tmp_path / "p.toml", dtype=torch.float32, **SHORT)
    assert fit.draws()["phi_h"].between(0.1, 0.2).all()
    assert fit.model.declared["mu_h"].spec["mean"] == 1
    assert model.declared["phi_h"].spec["family"] == "beta"


def test_two_stages_fix_the_biases(monkeypatch):
    monkeypatch.setattr("torchsv.runs.stages._MOST_DRAWS", 60)
    returns, series = simulated("rmsv-gft", 400, 2)
    fit = torchsv.fit("rmsv-gft", returns, options={"two_stage": True}, **series, **SHORT)
    assert not any(name.startswith("psi") for name in fit.summary().index)
    assert fit.posterior.params["psi_q"].unique().item() == pytest.approx(-0.05, abs=0.2)


def test_a_stalled_path_gets_a_warning():
    options = {"block": 0, "twisted": False, "interweave": False, "ancestor_sampling": False}
    with pytest.warns(ConvergenceWarning, match="stalled"):
        torchsv.fit("sv", simulated("sv", 200, 1)[0], sampler="pgas", particles=2, sampler_options=options, **SHORT)


def test_the_kept_paths_stay_bounded():
    fit = torchsv.fit("sv", simulated("sv", 20, 1)[0], chains=64, warmup=0, draws=40)
    assert fit.posterior.paths.shape[1] <= 4


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("rmsv-gft", {}, SettingsError, "--realized"),
        ("msv-gft", {"particles": 10**8}, SettingsError, "GB of memory"),
        ("msv-gft", {"sampler": "nuts"}, SettingsError, "Unknown sampler"),
        (SV(2, correlation=type("OwnDCC", (parts.DCC,), {})()), {"sampler": "hmc"}, SettingsError, r"hmc\+pgas"),
        ("msv-gft", {"priors": "kcs"}, SettingsError, "ksc"),
        ("msv-gft", {"device": "cuda:99"}, SettingsError, "not available"),
        ("msv-gft", {"draws": 0}, SettingsError, "draws"),
        (build("msv-gft", 3), {}, DataError, "3 assets"),
    ],
)
def test_a_fit_that_cannot_work_is_refused_before_it_writes(name, options, error, message, tmp_path):
    with pytest.raises(error, match=message):
        torchsv.fit(name, simulated("msv-gft", 30, 2)[0], out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
