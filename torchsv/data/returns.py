"""Files to returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsv.data.series import read_series


@dataclass(frozen=True)
class Returns:
    table: pd.DataFrame
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    units: str = "as given"
    last_prices: pd.Series | None = None


def read_returns(*paths: str | Path, columns: Any = None, start: Any = None, end: Any = None, input: str | None = None, previous_prices: pd.Series | None = None) -> Returns:
    table = pd.concat([read_series(path) for path in paths], axis=1, sort=True)
    if columns:
        table = table[columns.split(",") if isinstance(columns, str) else list(columns)]
    if input == "returns" or (input is None and (table <= 0).any().any()):
        return Returns(table.loc[start:end])
    before = table.shift() if previous_prices is None else table.shift().fillna(previous_prices, limit=1)
    returns = (100 * np.log(table / before)).dropna(how="all").loc[start:end]
    return Returns(returns, units="percent", last_prices=table.loc[:end].ffill().iloc[-1])
