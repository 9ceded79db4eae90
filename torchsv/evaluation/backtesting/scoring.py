"""The result of a backtest, and the tables that judge it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsv.data.options import day_text
from torchsv.errors import SettingsError, unknown_name
from torchsv.evaluation.backtesting import coverage, portfolios
from torchsv.evaluation.backtesting.daily import RiskTest
from torchsv.evaluation.backtesting.factored import covariances_of, variances_of
from torchsv.evaluation.backtesting.losses import confidence_p_values, covariance_loss, divergence
from torchsv.runs.outputs import make_folder, write_tables
from torchsv.runs.sampling.moments import MANY_ASSETS

EQUAL_WEIGHT = "equal-weight"
LOSSES = ("log_score", "mse", "mae", "qlike", "multivariate_qlike", "minimum_variance")
# How each table's file begins, by which an earlier one is told from a user's own.
TABLE_HEADERS = {
    "scores": "model,log_score,mean_log_score,rmsfe,kld,",
    "portfolios": "model,portfolio,mean_return,variance,",
    "coverage": "model,level,breach_rate,kupiec_p,",
    "confidence_set": "loss,model,overall",
    "losses": r"loss,.*\nlog_score,",
    "daily_forecasts": "model,.*,asset,mean,volatility",
    "daily_risk": "model,level,.*,loss,value_at_risk,",
    "daily_weights": "model,portfolio,",
}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The one-day forecasts that `backtest` made, with methods that judge them.

    Attributes:
        returns: The returns of the days that were forecast.
        realized: Those days' realized covariances. Without them, products of returns stand in as the proxy.
        forecasts: For each model, arrays with one row a day: "mean", "covariance", "log_score"; for the portfolio
            that is tested "pit" and, with a column for each level, "value_at_risk" and "expected_shortfall"; and
            "realized" if it forecasts that. A factor or block model of over 100 assets keeps each day's `RiskModel`, as
            "loadings", "factor_covariance" and "specific_variances", from which "covariance" is formed if it is read.
        equal_weight: Whether the equally weighted portfolio is among the models.
        target: The daily mean return at which the target-return portfolio aims.
        risk_free: The daily return of what is not invested in the assets.
        max_weight: The largest weight in the target-return portfolio, if there is a bound.
        costs: The cost of trading a weight of one.
        warnings: Every reason to doubt the data or the fits.
        notices: What was decided for the models, such as the one that "auto" picked.
    """

    returns: pd.DataFrame
    realized: np.ndarray | None
    forecasts: dict[str, dict[str, np.ndarray]]
    first_scenarios: dict[str, np.ndarray]
    equal_weight: bool
    target: float
    risk_free: float
    max_weight: float | None
    costs: float
    warnings: list[str]
    notices: list[str]
    _risk: RiskTest

    @property
    def description(self) -> str:
        """A sentence that says how many days were forecast, and which."""
        days, size = self.returns.index, self.returns.shape[1]
        return f"{len(days)} one-day forecasts of {size} series, {day_text(days[0])} to {day_text(days[-1])}."

    def losses(self, loss: str = "log_score") -> pd.DataFrame:
        """Return one loss by day and model. Lower is better.

        `loss` is "log_score" (the negative log predictive density); "mse", "mae", "qlike" or "multivariate_qlike",
        which compare the covariance with its proxy; or "minimum_variance", the squared return of that portfolio.
        """
        if loss not in LOSSES:
            raise SettingsError(unknown_name("loss", loss, LOSSES))
        if loss == "minimum_variance":
            columns = {
                name: self._portfolio_returns(weights[loss if name != EQUAL_WEIGHT else "equal"]) ** 2
                for name, weights in self._all_weights.items()
            }
        else:
            columns = {name: self._loss(loss, forecast) for name, forecast in self.forecasts.items()}
        return pd.DataFrame(columns, index=self.returns.index)

    def scores(self) -> pd.DataFrame:
        """Return, for each model, the predictive log-likelihood in all and per day, and the mean of each loss."""
        returns = self.returns.to_numpy()
        table = {"log_score": -self.losses().sum(), "mean_log_score": -self.losses().mean()}
        table["rmsfe"] = pd.Series(
            {k: np.nanmean((returns - f["mean"]) ** 2) ** 0.5 for k, f in self.forecasts.items()}
        )
        table["kld"] = pd.Series(
            {k: np.mean(list(map(divergence, s.T, returns.T))) for k, s in self.first_scenarios.items()}
        )
        return pd.DataFrame(table | {loss: self.losses(loss).mean() for loss in LOSSES[1:-1]}).rename_axis("model")

    def portfolios(self) -> pd.DataFrame:
        """Return the mean return, variance and turnover of each model's portfolios.

        Turnover is the mean over days of the summed absolute changes in the weights, and "net_return" is the mean
        return less the costs of that turnover.
        """
        rows = {}
        for name, kinds in self._all_weights.items():
            for kind, weights in kinds.items():
                earned = pd.Series(self._portfolio_returns(weights))
                row = {"mean_return": earned.mean(), "variance": (earned**2).mean()}
                if self.realized is not None:
                    row["realized_variance"] = pd.Series(
                        np.einsum("ti,tij,tj->t", weights, self.realized, weights)
                    ).mean()
                turnover = pd.Series(np.abs(np.diff(weights, axis=0)).sum(1)).mean()
                net = earned.mean() - (self.costs * turnover if self.costs else 0)
                rows[name, kind] = row | {"turnover": turnover, "net_return": net}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["model", "portfolio"])

    def coverage(self) -> pd.DataFrame:
        """Return how often the tested portfolio lost more than its value at risk, with tests of its risk forecasts.

        A small p-value rejects. "kupiec_p" tests the number of breaches, "independence_p" that they do not cluster,
        "christoffersen_p" both, and "shortfall_p" their depth. "traffic_light" is the Basel Committee's zone. A
        horizon of h days is tested on every h-th day, so that no two tests overlap.
        """
        risk, step = self.daily_risk(), self._risk.horizon
        rows = [
            {"model": name, "level": level} | coverage.judge(risk.loc[name, level].iloc[::step], level)
            for name in self.forecasts
            for level in self._risk.levels
        ]
        return pd.DataFrame(rows, columns=["model", "level", *coverage.COLUMNS]).set_index(["model", "level"])

    def daily_risk(self) -> pd.DataFrame:
        """Return the tested portfolio's loss, and the risk forecast for it, by model, level and day.

        A row covers the horizon that begins with its day. "pit" is the forecast probability of a greater loss.
        """
        loss = [-self._risk.profit(self.returns, day) for day in range(len(self.returns))]
        tables = {
            (name, level): pd.DataFrame(
                {"loss": loss}
                | {key: forecast[key][:, column] for key in ("value_at_risk", "expected_shortfall")}
                | {"pit": forecast["pit"]},
                self._days,
            )
            for name, forecast in self.forecasts.items()
            for column, level in enumerate(self._risk.levels)
        }
        return _stacked(tables, ["model", "level", self._days.name], ["loss", "value_at_risk", "expected_shortfall"])

    def daily_forecasts(self) -> pd.DataFrame:
        """Return the forecast "mean" and "volatility" by model, day and asset.

        For up to 100 assets, a further column for each holds the covariances with it.
        """
        assets, tables = list(self.returns.columns), {}
        shown = assets if len(assets) <= MANY_ASSETS else []
        rows, columns = pd.MultiIndex.from_product([self._days, assets]), ["mean", "volatility", *shown]
        for name, forecast in self.forecasts.items():
            parts = [forecast["mean"], variances_of(forecast) ** 0.5, *([forecast["covariance"]] if shown else [])]
            tables[name] = pd.DataFrame(np.dstack(parts).reshape(len(rows), -1), rows, columns)
        return _stacked(tables, ["model", self._days.name, "asset"], columns)

    def daily_weights(self) -> pd.DataFrame:
        """Return the weights that are held through each day, by model, portfolio and day."""
        tables = {
            (name, kind): pd.DataFrame(weights, self._days, self.returns.columns)
            for name, kinds in self._all_weights.items()
            for kind, weights in kinds.items()
        }
        return pd.concat(tables, names=["model", "portfolio"]).sort_index()

    def confidence_set(
        self, losses: tuple[str, ...] = ("log_score", "multivariate_qlike", "minimum_variance")
    ) -> pd.DataFrame:
        """Return the p-values of the model confidence set (Hansen, Lunde and Nason, 2011), overall and by year.

        They are blank for a period of under 20 days, or where two models tie on every day.
        """
        tables = {}
        for loss in losses:
            daily = self.losses(loss).dropna()
            years = daily.groupby(daily.index.year) if isinstance(daily.index, pd.DatetimeIndex) else ()
            periods = {"overall": daily} | {str(year): rows for year, rows in years}
            tables[loss] = pd.DataFrame({period: confidence_p_values(rows) for period, rows in periods.items()})
        return pd.concat(tables).rename_axis(["loss", "model"])

    def to_csv(self, folder: str | Path) -> None:
        """Write every table, and each day's losses. They replace those of an earlier backtest, and no others."""
        tables = {name: getattr(self, name)() for name in TABLE_HEADERS if name != "losses"}
        tables["losses"] = pd.concat({loss: self.losses(loss) for loss in LOSSES}, names=["loss"])
        place = make_folder(folder)
        write_tables({place / f"{name}.csv": (table, TABLE_HEADERS[name]) for name, table in tables.items()})

    def __repr__(self) -> str:
        tables = [table.round(4).to_string() for table in (self.scores(), self.portfolios())]
        return "\n\n".join(
            [self.description, *self.notices, *tables, *(f"Warning: {warning}" for warning in self.warnings)]
        )

    def _loss(self, loss: str, forecast: dict[str, np.ndarray]) -> np.ndarray:
        if loss == "log_score":
            return -forecast["log_score"]
        return covariance_loss(loss, forecast, self.returns.to_numpy(), self.realized)

    @property
    def _days(self) -> pd.Index:
        return self.returns.index.rename(self.returns.index.name or "day")

    @cached_property
    def _all_weights(self) -> dict[str, dict[str, np.ndarray]]:
        aim = (self.target, self.risk_free, self.max_weight)
        weights = {}
        for name, forecast in self.forecasts.items():
            covariance = covariances_of(forecast)
            weights[name] = {
                "minimum_variance": portfolios.minimum_variance(covariance),
                "long_only": portfolios.long_only(covariance),
                "target_return": portfolios.at_target(forecast["mean"], covariance, *aim),
            }
        equal = np.full(self.returns.shape, 1 / self.returns.shape[1])
        return weights | ({EQUAL_WEIGHT: {"equal": equal}} if self.equal_weight else {})

    def _portfolio_returns(self, weights: np.ndarray) -> np.ndarray:
        return (weights * self.returns.to_numpy()).sum(1) + (1 - weights.sum(1)) * self.risk_free


def _stacked(tables: dict[Any, pd.DataFrame], names: list[str], columns: list[str]) -> pd.DataFrame:
    """Join the models' tables. A backtest of the equal weights alone has none, and gets an empty one."""
    if not tables:
        return pd.DataFrame(index=pd.MultiIndex.from_tuples([], names=names), columns=columns)
    return pd.concat(tables, names=names).sort_index(level=list(range(len(names) - 1)), sort_remaining=False)
