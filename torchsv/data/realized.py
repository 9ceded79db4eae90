"""Realized covariances."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsv.data.series import read_series


def read_realized(path: str | Path) -> pd.DataFrame:
    return read_series(path)


def align_realized(realized: Any, returns: pd.DataFrame) -> tuple[np.ndarray, list[str], list[str]]:
    if not isinstance(realized, pd.DataFrame):
        return np.asarray(realized, dtype=float), [], []
    names = [f"{a}_{b}" if f"{a}_{b}" in realized else f"{b}_{a}" for a in returns for b in returns]
    p = returns.shape[1]
    return realized.reindex(returns.index)[names].to_numpy(copy=True).reshape(-1, p, p), [], []
