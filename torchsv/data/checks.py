"""What a table of returns must satisfy before a model sees it."""

import numpy as np
import pandas as pd

from torchsv.data.options import count, day_text, listing
from torchsv.data.prices import resembles
from torchsv.errors import DataError

MIN_DAYS = 20
ZERO_RUN = 10


def check_returns(table: pd.DataFrame) -> list[str]:
    """Raise `DataError` for returns that no model can fit, and give warnings for doubtful ones."""
    if table.empty:
        raise DataError(f"There are no returns: the table has shape {table.shape}.")
    infinite = np.isinf(table)
    if infinite.any(axis=None):
        name = infinite.any().idxmax()
        raise DataError(f"{name!r} is infinite at {day_text(infinite[name].idxmax())}. A missing return is NaN.")
    days = table.count()
    if (days < MIN_DAYS).any():
        short = listing(f"{name!r} has {number}" for name, number in days[days < MIN_DAYS].items())
        hint = " Days go in rows and series in columns." if table.shape[1] >= MIN_DAYS > len(table) else ""
        raise DataError(f"Too few days: a series needs {MIN_DAYS} returns, and {short}.{hint}")
    # Prices that grow at a fixed rate give returns that differ by rounding alone.
    constant = table.columns[table.max() - table.min() <= 1e-9 * table.abs().max()]
    if len(constant):
        raise DataError(
            f"A constant series has no volatility to model: {listing(map(repr, constant))}. "
            "Leave it out with --columns."
        )
    _check_distinct(table)
    warnings = []
    if runs := [run for _, column in table.items() if (run := _zero_run(column))]:
        warnings.append(
            f"A long run of zero returns drags the volatility towards zero: {listing(runs)}. "
            "If the prices were stale or filled in, mark those days as missing."
        )
    if levels := [name for name, column in table.items() if resembles(column) == "prices"]:
        warnings.append(f"These look like prices or rates, not returns: {listing(levels)}.")
    return warnings


def _check_distinct(table: pd.DataFrame) -> None:
    """Refuse two series that are proportional on the days they share, since their correlation is singular."""
    values = (table / table.abs().max()).fillna(0).to_numpy()
    present = table.notna().to_numpy(dtype=float)
    squares = (values**2).T @ present
    proportional = (values.T @ values) ** 2 > (1 - 1e-10) * squares * squares.T
    pairs = np.argwhere(np.triu(proportional & (present.T @ present >= MIN_DAYS), 1))
    if len(pairs):
        names = listing(f"{table.columns[i]!r} and {table.columns[j]!r}" for i, j in pairs)
        raise DataError(f"Two series are identical, up to scale: {names}. Leave one out with --columns.")


def _zero_run(column: pd.Series) -> str | None:
    column = column.dropna()
    edges = np.flatnonzero(np.diff(column.to_numpy() == 0, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    if lengths.max(initial=0) < ZERO_RUN:
        return None
    return f"{column.name} has {count(lengths.max(), 'zero')} from {day_text(column.index[starts[lengths.argmax()]])}"
