"""Realized covariances of five banks, in place of the papers' own data.

Chen, Fei and Yu (2025): Tables 3 and 4, and the realized rows of Tables 6 and 7. Chen (2020): forecasts of the
realized measures. Yamauchi and Omori (2021): estimates, and the comparison of portfolios.
"""

import numpy as np
import pandas as pd
from study import Study

study = Study(__file__, __doc__, ("estimates", "forecasts"))
returns, realized, market = study.banks()

if study.wants("estimates"):
    settings = {"realized": realized, **study.sampling(1000, 20_000)}
    study.show("tables-3-4", study.fit("rmsvl-gft", "rmsvl-gft", returns, priors="ksc", **settings).summary())
    study.show("fmrsv-estimates", study.fit("fmrsv", "fmrsv", returns, index=market, priors="yo", **settings).summary())
if study.wants("forecasts"):
    usual = ["msvl-gft", "rmsvl-cc", "rmsvl-gft", "fmsv", "fmrsv", "fmrsv-nl"]
    models = study.size(["rmsvl-gft"], usual, [*usual, "rmsv-cc", "rmsv-gft"])
    sampling = study.size({}, {"chains": 4, "draws": 600, "window": 1000}, {})
    result = study.backtest(
        "backtest",
        [*models, "garch-dcc-t", "garch-dcc", "equal-weight"],
        returns,
        study.size(0, 250, 755),
        250,
        realized=realized,
        index=market,
        **sampling,
    )
    errors = {}
    for name, forecast in result.forecasts.items():
        ratio = np.einsum("tii->ti", result.realized) / np.einsum(
            "tii->ti", forecast.get("realized", forecast["covariance"])
        )
        errors[name] = {"qlike": np.nanmean(ratio - np.log(ratio) - 1), "log_mse": np.nanmean(np.log(ratio) ** 2)}
    study.show("realized-variances", pd.DataFrame(errors).T)
