"""Prices: telling them from returns, and turning them into returns."""

import numpy as np
import pandas as pd

from torchsv.data.options import count, day_text, listing
from torchsv.errors import DataError

GAP_RULES = ("drop", "keep", "common")
_SPLITS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])


def resembles(column: pd.Series) -> str | None:
    """'prices' for a series that moves little against its level, 'returns' for one that changes sign."""
    values = column.to_numpy()
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) > 1 and np.median(np.abs(np.diff(values))) < 0.25 * np.median(values):
        return "prices"
    return "returns" if len(values) and np.mean(values < 0) >= 0.1 else None


def find_kind(table: pd.DataFrame) -> str:
    """Whether a file holds prices or returns. An interest rate among returns is taken as a return."""
    kinds = {name: resembles(column) for name, column in table.items() if column.notna().any()}
    levels, changes = ([name for name in kinds if kinds[name] == kind] for kind in ("prices", "returns"))
    if changes:
        size = table[changes].abs().max().median()
        if too_high := [name for name in levels if table[name].median() > size]:
            raise DataError(
                f"Some series look like prices ({listing(too_high)}) and some like returns ({listing(changes)}). "
                "Pick one kind with --columns, or pass --input."
            )
        return "returns"
    if len(levels) < len(kinds) / 2:
        raise DataError("Cannot tell whether these are prices or returns. Pass --input prices or --input returns.")
    if levels and all(_is_gross_return(table[name].dropna()) for name in levels):
        raise DataError("The values scatter around 1 like gross returns. Subtract 1 from them, or pass --input prices.")
    return "prices"


def _is_gross_return(values: pd.Series) -> bool:
    # The changes of a series without memory have twice its variance; those of a price have far less.
    return len(values) >= 30 and abs(values.median() - 1) < 0.05 and values.diff().var() > 1.4 * values.var()


def trading_days(prices: pd.DataFrame, gaps: str) -> pd.DataFrame:
    """A day on which nothing traded is no day at all, like a weekend."""
    return prices.dropna(how="any" if gaps == "common" else "all")


def log_returns(prices: pd.DataFrame, gaps: str) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Log returns in percent from the second row on, with notices and warnings."""
    changes = (100 * np.log(prices / prices.ffill().shift())).iloc[1:]
    across_gap = changes.notna() & prices.shift().isna().iloc[1:]
    notices, warnings = [], _splits(changes)
    if across_gap.any(axis=None):
        by_asset = across_gap.sum()
        found = f"{count(by_asset.sum(), 'price change')} across a gap"
        where = listing(f"{name} {number}" for name, number in by_asset.items() if number)
        if gaps == "keep":
            notices.append(f"Kept {found} ({where}), each as the return of the day on which it ends.")
        else:
            notices.append(
                f"Counted {found} as missing ({where}), since each spans several days. "
                "--gaps keep or --gaps common keeps them."
            )
            if hurt := list(by_asset.index[by_asset > np.maximum(5, 0.15 * changes.count())]):
                warnings.append(
                    f"Gaps take over 15% of the returns of {listing(hurt)}. "
                    "If the calendars or frequencies differ, pass --gaps common."
                )
            changes = changes.mask(across_gap)
    return changes, notices, warnings


def _splits(changes: pd.DataFrame) -> list[str]:
    found = []
    for name, column in changes.items():
        sizes = column.abs()
        for day, size in sizes[sizes > 35].items() if sizes.max() > 35 else ():
            distances = np.abs(size - 100 * np.log(_SPLITS))
            if distances.min() < 6 and size > 12 * sizes.median():
                ratio = f"{_SPLITS[distances.argmin()]:g}"
                found.append(f"{name} on {day_text(day)} ({'divided' if column[day] < 0 else 'multiplied'} by {ratio})")
    if not found:
        return []
    return [f"A price jumps as in an unadjusted split: {listing(found)}. If it is one, use adjusted prices."]
