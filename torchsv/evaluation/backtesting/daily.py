"""One window of a backtest: a fit, and then each day's forecast and the risk of the portfolio that is tested."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsv.core.factor_form import FactorForm
from torchsv.core.random import seeded_everywhere
from torchsv.errors import ConvergenceError, ModelError
from torchsv.evaluation.backtesting.factored import as_arrays
from torchsv.evaluation.backtesting.forecasters import Forecaster, Market, ModelForecaster, Prediction
from torchsv.evaluation.forecasting.portfolio import Portfolio
from torchsv.evaluation.forecasting.risk import tail_risk


@dataclass(frozen=True, eq=False)
class RiskTest:
    """The portfolio whose risk is forecast each day, at some levels, over `horizon` days that begin with that day."""

    portfolio: Portfolio
    levels: tuple[float, ...]
    horizon: int

    @property
    def description(self) -> str:
        """A sentence that says whose risk is tested, over how long, and in which units."""
        amounts, units = self.portfolio.amounts, "the returns' units"
        held = "the equally weighted portfolio" if (amounts == 1 / len(amounts)).all() else "the given weights"
        if self.portfolio.units is not None:
            held, units = "the given positions", "their currency"
        span = "one day" if self.horizon == 1 else f"periods of {self.horizon} days that do not overlap"
        return f"The risk of {held}, in {units}, over {span}."

    def profit(self, returns: pd.DataFrame, day: int) -> float:
        """Return what the portfolio earned from the row `day` on. It is NaN if a return is missing or yet to come."""
        rows = torch.tensor(np.array(returns.iloc[day : day + self.horizon], order="C"))
        return float(self.portfolio.profits(rows)[-1]) if len(rows) == self.horizon else np.nan

    def judge(self, paths: Tensor | None, outcome: float) -> dict[str, Any]:
        """Return the risk of simulated `paths`, `(n, horizon, p)`, and where the `outcome` lies among them."""
        profits = None if paths is None else self.portfolio.profits(paths.double())[:, -1]
        risks = np.array([(np.nan, np.nan) if profits is None else tail_risk(profits, one) for one in self.levels])
        pit = np.nan if profits is None or np.isnan(outcome) else (profits < outcome).double().mean()
        return {"value_at_risk": risks[:, 0], "expected_shortfall": risks[:, 1], "pit": pit}


class Window(NamedTuple):
    """One job. The first `days` of `ahead` are forecast, and any later ones only complete the last horizons."""

    forecaster: Forecaster
    past: Market
    ahead: Market
    days: int
    risk: RiskTest
    warm: dict[str, Any] | None
    seed: int


def forecast_window(window: Window) -> dict[str, Any]:
    """Fit one forecaster to the past, and then let it predict and observe each day up to the next fit."""
    forecaster, ahead, risk = copy.deepcopy(window.forecaster), window.ahead, window.risk
    rows, thinned = [], False
    with seeded_everywhere(window.seed):
        warm = forecaster.start(window.past, window.warm) or {}
        for day in range(min(window.days, len(ahead.returns))):
            today = ahead.days(day, day + 1)
            thinned = isinstance(forecaster, ModelForecaster) and forecaster.thinned
            known = None if ahead.covariates is None else ahead.covariates.to_numpy()[day : day + risk.horizon]
            prediction = _checked(forecaster.predict(None if known is None else known[0].copy()), today)
            if not day:
                scenarios = prediction.scenarios.numpy()
            row = risk.judge(_paths(forecaster, prediction, risk.horizon, known), risk.profit(ahead.returns, day))
            row |= {"mean": prediction.mean} | as_arrays(prediction.covariance)
            row |= {} if prediction.realized is None else {"realized": prediction.realized}
            rows.append(row | {"log_score": forecaster.observe(today)})
    days = {key: np.array([np.asarray(row[key], float) for row in rows]) for key in rows[0]}
    return {
        "days": days,
        "scenarios": scenarios,
        "warm": warm,
        "r_hat": warm.get("r_hat", 1.0),
        "approximate": warm.get("approximate", False),
        "thinned": thinned,
    }


def _checked(prediction: Prediction, today: Market) -> Prediction:
    """Return a prediction as tensors, once it is known to have the right shapes and a finite covariance."""
    mean, scenarios = (torch.as_tensor(part).detach() for part in (prediction.mean, prediction.scenarios))
    size, covariance = today.returns.shape[1], prediction.covariance
    if not isinstance(covariance, FactorForm):
        covariance = torch.as_tensor(covariance).detach()
    shape = (covariance.size, covariance.size) if isinstance(covariance, FactorForm) else tuple(covariance.shape)
    if (mean.shape, shape, scenarios.shape[1:]) != ((size,), (size, size), (size,)):
        raise ModelError(
            f"A prediction needs a mean ({size},), a covariance ({size}, {size}) and scenarios (n, {size}), not "
            f"{tuple(mean.shape)}, {shape} and {tuple(scenarios.shape)}."
        )
    if not all(part.isfinite().all() for part in as_arrays(covariance).values()):
        raise ConvergenceError(f"The forecast for {today.returns.index[0]} is not finite.")
    return Prediction(mean, covariance, scenarios, prediction.realized)


def _paths(forecaster: Any, prediction: Prediction, horizon: int, covariates: np.ndarray | None) -> Tensor | None:
    """Return paths of returns over the horizon, or None where the covariates end before it does."""
    if horizon == 1:
        return prediction.scenarios[:, None]
    if covariates is not None and len(covariates) < horizon:
        return None
    paths, wanted = torch.as_tensor(forecaster.simulate(horizon, covariates)), (horizon, len(prediction.mean))
    if paths.shape[1:] != wanted:
        raise ModelError(f"simulate must return paths (n, {horizon}, {wanted[1]}), not {tuple(paths.shape)}.")
    return paths
