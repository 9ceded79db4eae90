"""Chen (2020): joint against two-stage estimation, leverage with heavy tails, and the Asian indices."""

from typing import Any

import pandas as pd
from study import Study

import torchsv
from torchsv.evaluation import compare

TRUTH = {"mu_h": 0.3, "phi_h": 0.9, "sigma2_h": 0.05, "mu_q": 0.7, "phi_q": 0.8, "sigma2_q": 0.05}
TRUTH |= {"psi_h": -0.5, "psi_q": -0.3, "eta2_h": 0.2, "eta2_q": 0.2, "rho": -0.5, "nu": 20.0}


def replicate(job: tuple[str, dict[str, Any], int, int, dict[str, int]]) -> pd.DataFrame:
    name, options, days, seed, settings = job
    model = torchsv.models.build(name, 3)
    truth = {key: TRUTH[key] for key in model.declared}
    y = model.simulate(days, truth, seed=seed).observations
    fit = torchsv.fit(
        name,
        y[:, :3],
        realized=model.realized_covariance(y),
        options=options,
        priors="ksc",
        demean=False,
        seed=seed,
        **settings,
    )
    means = {key: draws.mean((0, 1)) for key, draws in fit.posterior.params.items()}
    rows = [
        (key, truth[key], mean.mean().item(), (mean - truth[key]).square().mean().item()) for key, mean in means.items()
    ]
    return pd.DataFrame(rows, columns=["parameter", "truth", "mean", "squared_error"])


def simulate(label: str, name: str, days: int, **options: Any) -> None:
    settings = {"chains": 1, "warmup": study.size(12, 150, 1000), "draws": study.size(8, 200, 4000)}
    jobs = [(name, options, study.size(25, days, days), seed, settings) for seed in range(study.size(1, 10, 100))]
    study.show(label, pd.concat(study.jobs(label, replicate, jobs)).groupby("parameter", sort=False).mean())


study = Study(__file__, __doc__, ("stages", "tails", "asia", "dcc"))
if study.wants("stages"):
    simulate("joint", "rmsv-gft", 500)
    simulate("two-stage", "rmsv-gft", 500, two_stage=True)
if study.wants("tails"):
    simulate("leverage-and-tails", "msvlt-gft", 1000)
if study.wants("asia"):
    fit = study.fit(
        "asia", "msvlt-gft", study.returns("asia3_returns", 3), priors="ksc", **study.sampling(1000, 20_000)
    )
    study.show("tables-15-17", fit.summary())
if study.wants("dcc"):
    returns, names = study.returns("asia3_returns", 2), ["msv-dcc", "msv-gft", "msv-cc"][: study.size(1, 3, 3)]
    settings = study.sampling(1000, 20_000) | study.size({}, {"warmup": 150, "draws": "auto"}, {})
    fits = {name: study.fit(name, name, returns, priors="tied", **settings) for name in names}
    study.show("table-7", fits["msv-dcc"].summary())
    if not study.quick:  # its fit is too short for an evidence, and each day of this backtest moves 80,000 matrices
        study.show("table-7-evidence", compare(fits, draws=study.size(0, 64, 2048), scheduler=study.scheduler))
        shorter = study.size({}, {"warmup": 80, "draws": 120}, {})
        study.backtest("asia-forecasts", [*names, "garch-dcc-t"], returns, 250, 250, priors="tied", **shorter)
