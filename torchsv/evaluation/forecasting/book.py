"""The risk of a book of positions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchsv.errors import ModelError, SettingsError
from torchsv.evaluation.forecasting.portfolio import UNITS, Portfolio, by_paths
from torchsv.evaluation.forecasting.risk import as_levels, tail_contributions, tail_risk, tail_risk_errors
from torchsv.evaluation.tables import vector_table
from torchsv.limits import check_size

BOOK_LEVELS = (0.95, 0.975, 0.99)
_LARGE_DRIFT = 0.4  # of the profit's interquartile range, which is about half an sd


@dataclass(frozen=True, eq=False, repr=False)
class Book:
    """Positions in money, revalued along each path of a forecast, as `Forecast.book` gives them.

    Nothing is traded on the way. Every figure is in the positions' currency, and runs from today to the day named.

    Attributes:
        positions: The market value of each asset today, which is negative for a short.
        units: What the returns were taken to be, such as "log-percent".
        warnings: Every reason to doubt the forecast.
    """

    positions: pd.Series
    units: str
    _returns: Tensor
    warnings: list[str] = field(default_factory=list)

    @property
    def description(self) -> str:
        """Sentences that say what is held and in which units, and whether the risk leans on the mean returns."""
        held = self.positions[self.positions != 0]
        return (
            f"A book of {len(held)} of the {len(self.positions)} assets, worth {held.sum():,.2f} net and "
            f"{held.abs().sum():,.2f} gross, revalued along {len(self._returns):,} paths of {UNITS[self.units]}. "
            f"Losses are positive, in the positions' currency.{self._drift_notice()}"
        )

    def profits(self) -> pd.DataFrame:
        """Return the book's profit up to each day ahead, with one row for each path."""
        return pd.DataFrame(self._profits.numpy().copy(), pd.RangeIndex(len(self._profits), name="path"), self._days)

    def risk(self, level: float | Sequence[float] = BOOK_LEVELS) -> pd.DataFrame:
        """Return the value at risk and the expected shortfall by day and level, as positive losses.

        The columns that end in `_se` are Monte Carlo errors: how much a figure varies with the forecast's seed.
        """
        profits, tables = self._profits, {}
        names = ["value_at_risk", "expected_shortfall", "value_at_risk_se", "expected_shortfall_se"]
        for one in as_levels(level):
            values = torch.stack([*tail_risk(profits, one), *tail_risk_errors(profits, one)], -1)
            tables[one] = vector_table(values, self._days, names)
        return pd.concat(tables, names=["level"]).swaplevel().sort_index()

    def contributions(self, level: float = 0.99, day: int | None = None) -> pd.DataFrame:
        """Return each asset's part of the risk up to `day`, by default the last. The parts add up to the book's risk.

        A part is the position times the risk's derivative in it, so that of a hedge is negative. "share" is the
        asset's fraction of the expected shortfall.
        """
        returns = self._returns[:, : day_index(day, len(self._days)) + 1]
        parts = tail_contributions(by_paths(lambda some: self._asset_profits(some)[:, -1], returns), level)
        table = vector_table(torch.stack(parts, -1) + 0, self.positions.index, ["value_at_risk", "expected_shortfall"])
        table.insert(0, "position", self.positions)
        return table.assign(share=table["expected_shortfall"] / table["expected_shortfall"].sum())

    def __repr__(self) -> str:
        table = self.risk().loc[sorted({1, len(self._days)})].round(2).to_string()
        return "\n".join([self.description, table, *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def _days(self) -> pd.Index:
        return pd.RangeIndex(1, self._returns.shape[1] + 1, name="day")

    @cached_property
    def _profits(self) -> Tensor:
        return by_paths(lambda some: self._asset_profits(some).sum(-1), self._returns)

    def _drift_notice(self) -> str:
        """A short history gives a wild mean return, which over some days can outweigh the risk."""
        low, median, high = self._profits[:, -1].quantile(self._profits.new_tensor([0.25, 0.5, 0.75])).tolist()
        if abs(median) <= _LARGE_DRIFT * (high - low):
            return ""
        return (
            f" The forecast's mean returns move this risk a great deal: the median profit by day {len(self._days)} is "
            f"{median:,.2f}. Outside a stress test, they come from the fitted days. A short history makes them wild."
        )

    def _asset_profits(self, returns: Tensor) -> Tensor:
        profits = Portfolio(torch.tensor(self.positions.to_numpy()), self.units).asset_profits(returns)
        if not profits.isfinite().all():
            raise ModelError("A simulated price overflows. Check the units, or take a shorter horizon.")
        return profits


def day_index(day: int | None, horizon: int) -> int:
    """Return the position of a day ahead, which counts from 1 and is by default the last."""
    day = horizon if day is None else day
    check_size("horizon", day)
    if day > horizon:
        raise SettingsError(f"The forecast ends on day {horizon}, so it has no day {day}.")
    return day - 1
