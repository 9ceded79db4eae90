"""Dimitrakopoulos and Kolossiatis (2020), Tables 1 to 4: seven univariate models on four series."""

import warnings

import pandas as pd
from study import Study

import torchsv

MODELS = ["masvm", "masvl", "masv", "svm", "svl", "sv", "svml"]
TABLES = {
    "1": "equity_hedge_returns",
    "2": "sp500_1970_1979_returns",
    "3": "php_usd_returns",
    "4": "gasoline_gulf_weekly_returns",
}


def estimate(job: tuple[str, pd.DataFrame, dict[str, int], int]) -> pd.Series:
    name, returns, settings, draws = job
    with warnings.catch_warnings(action="ignore"):  # the table has the diagnostics
        fit = torchsv.fit(name, returns, priors="dk", **settings)
    summary, found = fit.summary(), torchsv.evaluation.evidence(fit, draws=draws)
    fitness = {"log_ml": found.importance, "log_ml_se": found.importance_se, "dic": found.dic, "dic_se": found.dic_se}
    fitness["effective_parameters"] = found.effective_parameters
    mixing = {"largest_inefficiency": summary["inefficiency"].max(), "largest_r_hat": summary["r_hat"].max()}
    return pd.concat([summary["mean"], pd.Series(fitness | mixing)]).rename(name)


study = Study(__file__, __doc__, tuple(TABLES))
settings = study.size({"warmup": 12, "draws": 50}, {"warmup": 150, "draws": 250}, {"warmup": 1000, "draws": 20_000})
for number in filter(study.wants, study.size("1", TABLES, TABLES)):
    returns = study.returns(TABLES[number])
    models = study.size(MODELS[:1], MODELS, MODELS)
    jobs = [(name, returns, settings, study.size(16, 128, 4096)) for name in models]
    study.show(f"table-{number}", pd.concat(study.jobs(f"table-{number}", estimate, jobs), axis=1))
    study.backtest(f"forecasts-{number}", models, returns, 100, 100, priors="dk")
