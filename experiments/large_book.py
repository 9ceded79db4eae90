"""Forecasts of 452 stocks: `auto` on 2007, and on 2006 the choice between blocks and principal components."""

from typing import Any

import pandas as pd
from study import Study

import torchsv


def score(name: str, returns: pd.DataFrame, year: str, models: list[str], **options: Any) -> pd.DataFrame:
    """Fit once to the days before `year`, and score its days on which no return is missing."""
    returns = returns if study.quick else returns.loc[:year]
    days = 3 if study.quick else len(returns.loc[year])
    sampling = study.size({"warmup": 12, "draws": 8, "chains": 1}, {"sampler": "laplace"}, {"draws": 300})
    result = torchsv.evaluation.backtest(
        models, returns, first=-days, refit=days, refresh=False, out=study.out / name, **sampling, **options
    )
    complete = result.returns.notna().all(axis=1)
    daily = {"log_score": -result.losses()[complete], "variance": result.losses("minimum_variance")[complete]}
    table = {key: values.mean() for key, values in daily.items()}
    table |= {f"{key}_se": values.sub(values.iloc[:, 0], axis=0).sem() for key, values in daily.items()}
    return pd.DataFrame(table).join(result.coverage().xs(0.99, level="level")).assign(scored=complete.sum())


study = Study(__file__, __doc__, ("choice", "2007"))
stocks = study.returns("sp452_returns", 4)
if study.wants("choice") and not study.quick:
    for step in (20, 10):
        some = stocks.iloc[:, ::step]
        name = f"choice-{some.shape[1]}"
        study.show(name, score(name, some, "2006", ["cmsv-gft-block", "cmsv-pc"]))
if study.wants("2007"):
    study.show("2007", score("2007", stocks, "2007", [study.size("cmsv-pc", "auto", "auto"), "historical"]))
