"""Whether `auto` forecasts better than GARCH: each model is fitted once, and then scored on all later days."""

from typing import Any

import numpy as np
import pandas as pd
from study import Study

import torchsv

BASELINES = ["garch-dcc-t", "ewma", "historical"]


def score(name: str, returns: pd.DataFrame, first: str, models: Any = ("auto",), **options: Any) -> None:
    """Show each model's log score and minimum variance, and their differences from GJR-DCC with standard errors."""
    days = len(returns) if study.quick else int((returns.index >= first).sum())
    approximate = options.get("sampler") == "laplace"
    sampling = {"chains": 2, "warmup": 150, "draws": 100} if approximate else {"chains": 4, "draws": "auto"}
    once = {"first": -3, "warmup": 12, "draws": 8} if study.quick else {"first": -days, **sampling}
    result = torchsv.evaluation.backtest(
        [*models, *BASELINES], returns, refit=days, refresh=False, out=study.out / name, **once, **options
    )
    print(f"\n{name}", *result.warnings, sep="\n")
    study.show(name, pd.DataFrame({model: row(result, model) for model in result.forecasts}).T)


def row(result: Any, model: str) -> dict[str, float]:
    def daily(name: str) -> dict[str, np.ndarray]:
        forecast = result.forecasts[name]
        weights = np.linalg.solve(forecast["covariance"], np.ones((*result.returns.shape, 1)))[..., 0]
        portfolio = (weights * result.returns.to_numpy()).sum(1) / weights.sum(1)
        return {"log_score": forecast["log_score"], "variance": portfolio**2}

    found, rival = {}, daily(BASELINES[0])
    for key, values in daily(model).items():
        difference = values - rival[key]
        found |= {key: values.mean(), f"{key}_gain": difference.mean()}
        found[f"{key}_se"] = difference.std() / len(difference) ** 0.5
    return found


study = Study(__file__, __doc__, ("six", "dow", "banks", "asia", "example"))
if study.wants("six"):
    score("six", study.returns("six_stocks_returns", 2), "2013")
if study.wants("dow") and not study.quick:
    score("dow", study.returns("dow29_adjclose_2000_2015").loc["2003":], "2008")
sampler = study.size("laplace", "laplace", "auto")
if study.wants("example") and not study.quick:
    score("example", torchsv.data.example_returns().table, "2017", sampler=sampler)
if study.wants("asia") and not study.quick:
    score("asia", study.returns("asia3_returns"), "2012", sampler=sampler)
if study.wants("banks") and not study.quick:
    banks, realized, _ = study.banks()
    score("banks", banks.loc["2015":], "2020", ["cmsv-gft", "rcmsv-gft"], realized=realized, sampler=sampler)
