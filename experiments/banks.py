"""Realized covariances of five banks, in place of the papers' own data.

Chen, Fei and Yu (2025): Tables 3 and 4, and the realized rows of Tables 6 and 7. Chen (2020): forecasts of the
realized measures. Yamauchi and Omori (2021): estimates, and the comparison of portfolios.
"""

from typing import Any

import numpy as np
import pandas as pd
from study import Study

study = Study(__file__, __doc__, ("estimates", "forecasts", "rmsvl-gft"))
returns, realized, market = study.banks()


def forecast(label: str, models: list[str], **options: Any) -> None:
    """Backtest the models, and score their forecasts of the realized variances too."""
    options |= study.size({}, {"chains": 4, "draws": 600, "window": 1000}, {}) | {"realized": realized, "index": market}
    result = study.backtest(label, models, returns, study.size(0, 250, 755), 250, **options)
    errors = {}
    for name, found in result.forecasts.items():
        expected = found.get("realized", found["covariance"])
        ratio = np.einsum("tii->ti", result.realized) / np.einsum("tii->ti", expected)
        errors[name] = {"qlike": np.nanmean(ratio - np.log(ratio) - 1), "log_mse": np.nanmean(np.log(ratio) ** 2)}
    study.show(f"{label}-realized-variances", pd.DataFrame(errors).T)


if study.wants("estimates"):
    settings = {"realized": realized, **study.sampling(1000, 20_000)}
    study.show("tables-3-4", study.fit("rmsvl-gft", "rmsvl-gft", returns, priors="ksc", **settings).summary())
    study.show("fmrsv-estimates", study.fit("fmrsv", "fmrsv", returns, index=market, priors="yo", **settings).summary())
if study.wants("forecasts"):
    usual = ["msvl-gft", "rmsvl-cc", "fmsv", "fmrsv", "fmrsv-nl"]
    models = study.size([], usual, [*usual, "rmsv-cc", "rmsv-gft"])
    forecast("backtest", [*models, "garch-dcc-t", "garch-dcc", "equal-weight"])
if study.wants("rmsvl-gft"):  # with the default priors its chains disagree
    forecast("backtest-rmsvl-gft", ["rmsvl-gft"], priors="ksc")
