"""What a table of returns must satisfy before a model sees it."""

import numpy as np
import pandas as pd

from torchsv.data.collinearity import check_independent
from torchsv.data.doubts import stale_prices
from torchsv.data.options import day_text, listing
from torchsv.data.prices import resembles
from torchsv.data.vocabulary import names_quotes
from torchsv.errors import DataError
from torchsv.limits import LIMITS

MIN_DAYS = 20


def check_returns(table: pd.DataFrame) -> list[str]:
    """Raise `DataError` for returns that no model can fit, and give warnings for doubtful ones.

    These are the checks that need the whole history. Those that also hold for a few new days, such as for huge
    jumps, are made in reading, and their warnings are in `Returns.warnings`.
    """
    if table.empty:
        raise DataError(f"There are no returns: the table has shape {table.shape}.")
    hint = " Days go in rows and series in columns." if table.shape[1] >= MIN_DAYS > len(table) else ""
    if table.shape[1] > LIMITS["assets"]:
        raise DataError(f"There are {table.shape[1]:,} series, and the limit is {LIMITS['assets']:,}.{hint}")
    infinite = np.isinf(table)
    if infinite.any(axis=None):
        name = infinite.any().idxmax()
        raise DataError(f"{name!r} is infinite at {day_text(infinite[name].idxmax())}. A missing return is NaN.")
    days = table.count()
    if (days < MIN_DAYS).any():
        short = listing(f"{name!r} has {number}" for name, number in days[days < MIN_DAYS].items())
        way_out = hint or " --columns picks the others." * bool((days >= MIN_DAYS).any())
        raise DataError(f"Too few days: a series needs {MIN_DAYS} returns, and {short}.{way_out}")
    # Prices that grow at a fixed rate give returns that differ by rounding alone.
    constant = table.columns[table.max() - table.min() <= 1e-9 * table.abs().max()]
    if len(constant):
        raise DataError(
            f"A constant series has no volatility to model: {listing(map(repr, constant))}. "
            "Leave it out with --columns."
        )
    warnings = check_independent(table) + stale_prices(table)
    if levels := [name for name, column in table.items() if resembles(column) == "prices"]:
        warnings.append(
            f"These look like prices or rates, not returns: {listing(levels)}. "
            "torchsv.data.read_returns turns the prices in a file or a table into returns."
        )
    if names_quotes(table.columns):
        warnings.append("The open, high and low of one asset are taken as separate assets. Keep only its close.")
    return warnings
