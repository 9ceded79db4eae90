"""Whole fits to real data, against values from programs that share no code with this one."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchsv
from torchsv import smc
from torchsv.data import read_realized, read_returns
from torchsv.evaluation import evidence
from torchsv.mcmc import mcse

pytestmark = pytest.mark.slow

# Dimitrakopoulos and Kolossiatis (2020), Table 1: the log marginal likelihood, and each mean and sd.
NAMES = ("mu", "lambda", "psi", "mu_h", "phi_h", "rho", "sigma2_h")
TABLE_1 = {
    "sv": (-783.7, (0.045, 0.007), None, None, (-2.099, 0.193), (0.973, 0.007), None, (0.037, 0.008)),
    "svl": (-774.5, (0.038, 0.007), None, None, (-2.172, 0.133), (0.9626, 0.008), (-0.399, 0.075), (0.040, 0.009)),
    "svm": (-775.8, (0.095, 0.012), (-0.494, 0.098), None, (-2.134, 0.170), (0.969, 0.008), None, (0.042, 0.009)),
    "svml": (
        -771.8,
        (0.080, 0.012),
        (-0.403, 0.097),
        None,
        (-2.126, 0.168),
        (0.969, 0.008),
        (-0.306, 0.087),
        (0.041, 0.009),
    ),
    "masv": (-756.8, (0.044, 0.008), None, (0.185, 0.023), (-2.133, 0.192), (0.974, 0.007), None, (0.036, 0.007)),
    "masvl": (
        -746.1,
        (0.033, 0.008),
        None,
        (0.191, 0.023),
        (-2.194, 0.134),
        (0.9628, 0.008),
        (-0.456, 0.078),
        (0.041, 0.008),
    ),
    "masvm": (
        -753.4,
        (0.090, 0.013),
        (-0.474, 0.109),
        (0.175, 0.023),
        (-2.153, 0.177),
        (0.971, 0.008),
        None,
        (0.039, 0.008),
    ),
}
# stochvol 3.2.9 on the last 2500 returns of the S&P 500: each mean and its Monte Carlo error.
STOCHVOL = {
    "sv": {"mu_h": (-0.476, 0.004), "phi_h": (0.9676, 0.0002), "sigma_h": (0.2752, 0.0007)},
    "svl": {"mu_h": (-0.540, 0.003), "phi_h": (0.9594, 0.0001), "sigma_h": (0.3164, 0.0005), "rho": (-0.711, 0.001)},
}


@pytest.fixture
def series(shared):
    return lambda name, **options: read_returns(shared / "data" / "series" / f"{name}.csv", **options).table


def fit(*arguments, **options):
    return torchsv.fit(*arguments, threads=2, **options)


def largest_z(summary, reference):
    assert set(summary.index) == set(reference.index)
    return ((summary["mean"] - reference["mean"]) / np.hypot(summary["mcse"], reference["mcse"])).abs().max()


def test_six_stocks(series, shared, tmp_path):
    result = fit("msvl-gft", series("six_stocks_returns"), priors="ksc", out=tmp_path / "six-msvl-gft")
    reference = pd.read_csv(shared / "reference" / "six_stocks_msvl-gft.csv", index_col=0)
    assert largest_z(result.summary(), reference) < 4
    assert result.posterior.info["gradient_evaluations"].sum() / result.summary()["ess_bulk"].min() <= 150
    assert result.summary()["ess_bulk"].min() > 400
    # At an ESS near 500, the largest of 69 R-hats lies on either side of 1.01 by chance, so it is judged later.
    assert torchsv.resume(result.path, draws=1500).converged


def test_three_banks(series, shared, tmp_path):
    realized = read_realized(shared / "data" / "series" / "rc5_banks_rcov.csv")
    returns = series("rc5_banks_returns", columns="BAC,C,JPM")
    result = fit("rmsvl-gft", returns, realized=realized, priors="ksc", draws=500, out=tmp_path / "three-banks")
    reference = pd.read_csv(shared / "reference" / "three_banks_rmsvl-gft.csv", index_col=0)
    assert largest_z(result.summary(), reference) < 4


def test_five_banks(series, shared, tmp_path):
    realized = read_realized(shared / "data" / "series" / "rc5_banks_rcov.csv")
    result = fit(
        "rmsvl-gft", series("rc5_banks_returns"), realized=realized, priors="ksc", out=tmp_path / "banks-rmsvl-gft"
    )
    assert result.converged
    assert result.summary()["inefficiency"].max() <= 20


@pytest.mark.parametrize(("name", "sampler"), [("sv", "hmc"), ("svl", "hmc"), ("svl", "pgas")])
def test_stochvol(name, sampler, tmp_path):
    from arch.data import sp500

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().iloc[-2500:]
    settings = {"sampler": sampler, "particles": 20 if sampler == "pgas" else None, "out": tmp_path / "run"}
    draws = fit(name, returns, priors="ksc", fix={"mu": 0}, demean=True, **settings).posterior.params
    draws["sigma_h"] = draws["sigma2_h"].sqrt()
    for parameter, (mean, error) in STOCHVOL[name].items():
        assert abs(draws[parameter].mean() - mean) < 4 * np.hypot(error, mcse(draws[parameter])), parameter


@pytest.mark.parametrize("name", TABLE_1)
def test_equity_hedge(name, series, shared, tmp_path):
    result = fit(name, series("equity_hedge_returns"), priors="dk", out=tmp_path / f"hedge-{name}")
    summary, (log_evidence, *published) = result.summary(), TABLE_1[name]
    for parameter, row in zip(NAMES, published, strict=True):
        if row is not None:
            assert abs(summary["mean"][parameter] - row[0]) <= row[1] / 4, parameter
    assert summary["inefficiency"].max() <= 15
    found = evidence(result)
    assert abs(found.log_marginal_likelihood - log_evidence) <= 0.3, found
    quadrature = json.loads((shared / "reference" / "univariate_equity_hedge.json").read_text()).get(name)
    if quadrature is not None:
        error = np.hypot(0.05, found.importance_se)
        assert abs(found.importance - quadrature["log_marginal_likelihood"]) < 4 * error


def test_zero_returns_fit_cleanly(series):
    result = fit("masvl", series("php_usd_returns"), priors="dk")
    assert result.converged
    assert torch.tensor(result.volatility().to_numpy()).isfinite().all()


def test_asian_indices_converge(series, tmp_path):
    assert fit("msvlt-gft", series("asia3_returns"), priors="ksc", out=tmp_path / "asia-msvlt-gft").converged


@pytest.mark.parametrize("name", ["msv-dcc", "msvl-dcc"])
def test_so_do_the_dcc_models(name, series, tmp_path):
    settings = {"priors": "tied", "warmup": 150, "draws": "auto", "max_draws": 2000, "out": tmp_path / f"asia-{name}"}
    assert fit(name, series("asia3_returns"), **settings).converged


def test_fmrsv_converges_on_the_banks(series, shared, tmp_path):
    further = {
        "realized": read_realized(shared / "data" / "series" / "rc5_banks_rcov.csv"),
        "index": series("rc5_banks_market"),
    }
    assert fit("fmrsv", series("rc5_banks_returns"), priors="yo", out=tmp_path / "banks-fmrsv", **further).converged


def test_the_twist_rescues_the_six_stocks_likelihood_and_path(series, tmp_path):
    result = fit("msv-gft", series("six_stocks_returns"), priors="ksc", draws=600, out=tmp_path / "six-msv-gft")
    model, data, path = result.model, result.inputs.data, result.posterior.final_path
    params = {name: draws.mean((0, 1)) for name, draws in result.posterior.params.items()}
    torch.manual_seed(0)
    sites = smc.approximate(model, params, data)
    rate = smc.conditional_smc(model, params, data, path, particles=200, sites=sites)[1]["update_rate"].mean()
    logs = smc.particle_filter(
        model, params, data, particles=2000, proposal="twisted", batch_shape=(16,)
    ).log_likelihood
    print(f"update rate {rate:.2f}; log-likelihood {logs.mean():.1f} with sd {logs.std():.2f}")
    assert rate >= 0.75
    assert logs.std() <= 1.5
    assert abs(logs.mean() + 23953) <= 3


def test_the_default_priors_converge_on_the_six_stocks(series, tmp_path):
    assert fit("msvl-gft", series("six_stocks_returns"), draws=2000, out=tmp_path / "six-default").converged
