"""What a table of returns must satisfy before a model sees it."""

import numpy as np
import pandas as pd

from torchsv.errors import DataError


def check_returns(table: pd.DataFrame) -> list[str]:
    for name, column in table.items():
        if np.isinf(column).any() or column.count() < 20 or column.nunique() == 1:
            raise DataError(f"{name!r} is constant, infinite or too short.")
    return []
