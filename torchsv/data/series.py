"""Tables in memory, and series that accompany the returns."""

from pathlib import Path
from typing import Any

import pandas as pd


def as_table(data: Any) -> pd.DataFrame:
    if hasattr(data, "detach"):
        data = data.detach().cpu().numpy()
    table = pd.DataFrame(data).astype(float)
    named = isinstance(data, pd.DataFrame) or getattr(data, "name", None) is not None
    table.columns = [str(name) if named else f"y{i}" for i, name in enumerate(table.columns, 1)]
    return table


def read_series(path: str | Path) -> pd.DataFrame:
    table = pd.read_csv(path, float_precision="round_trip")
    if str(table.columns[0]).lower() in ("date", "datetime"):
        table = table.set_index(pd.DatetimeIndex(table.pop(table.columns[0])))
    return as_table(table)


def align(series: Any, index: pd.Index, what: str) -> pd.DataFrame:
    return as_table(series).reindex(index)
