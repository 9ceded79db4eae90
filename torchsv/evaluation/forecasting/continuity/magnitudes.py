"""Whether new values are of the same kind, and in the same units, as the returns that a run has seen.

A wrong kind or unit is off by a factor of about a hundred, and a crash by twenty or thirty, for a day. So the fewer
the new days, the further off they must be. Each function gives its reason, or None if it finds nothing wrong.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchsv.data.options import day_text, listing

_YEAR, _MONTH = 250, 20  # rows
_DECIMALS_UNDER = 0.1  # a typical return, under which returns are not in percent
_FALSE_ALARM = 1e-5


def prices_for_returns(old: pd.DataFrame, new: pd.DataFrame, last_prices: pd.Series | None) -> str | None:
    """Detect prices given as returns. They are positive, and far larger than returns or nearly constant."""
    level, days = new.min(), new.count()
    size, steady = level / _typical(old), new.diff().abs().max() < 0.1 * level
    found = steady & (((days >= 2) & (size > 8)) | (days >= 5))
    # A rebound after a crash is large too, but not beside the days before it.
    large = (size > 15) & (level > np.fmax(old.abs().max(), 3 * old.tail(5).abs().max()))
    if last_prices is not None:
        large |= (size > 3) & (level / last_prices.reindex(new.columns)).between(0.8, 1.25)
    if days.any() and large[days > 0].all():
        found |= large
    if not found.any():
        return None
    return (
        f"The new values of {listing(new.columns[found])} look like prices, or are in other units, and the run needs "
        "returns like those of its fit. Read prices with --input prices, or in Python with "
        "torchsv.data.read_returns(file, previous_prices=fit.inputs.last_prices)."
    )


def impossible_price_change(old: pd.DataFrame, new: pd.DataFrame) -> str | None:
    """Detect returns that were read as prices. `new` holds the log returns, in percent, that were made from them."""
    change, first = new.abs(), new.bfill().iloc[0].abs()
    size = change / _typical(old)
    wild = len(new) > 1 and change.stack().median() > 25 and size.stack().median() > 20
    apart = first.median() > 100 * np.log(4) or (first.median() > 25 and (first / _typical(old)).median() > 100)
    if not (wild or apart or first.max() > 100 * np.log(20)):
        return None
    name = first.idxmax()
    day = new[name].first_valid_index()
    return (
        f"Read as prices, the new values would multiply the price of {name} by {np.exp(new.at[day, name] / 100):.3g} "
        f"on {day_text(day)}. If they are returns, pass --input returns. If they are prices in other units, or after "
        "a split, give a file that starts before the run's last day and is adjusted throughout."
    )


def other_units(old: pd.DataFrame, new: pd.DataFrame) -> str | None:
    """Detect percent in place of decimals, or the reverse, in all series together or in single ones."""
    year, month = _typical(old), _typical(old, _MONTH)
    values = new.abs().where(new != 0)
    over, under = values / np.fmax(year, month), values / np.fmin(year, month)
    groups = [list(new.columns)] + ([[name] for name in new] if new.shape[1] > 1 and len(new) > 2 else [])
    for names in groups:
        if not (cells := int(values[names].count().sum())):
            continue
        days, ratio = values[names].count().max(), float(np.nanmedian(over[names]))
        crash = days == 1 and year[names].median() > _DECIMALS_UNDER and np.nanmedian(values[names]) < 100
        too_large = ratio > {1: 40, 2: 25}.get(days, 15) and not crash
        # A return falls under a small share of the typical one with a chance of at most about three times that share.
        share = float(np.nanquantile(under[names], 0.9))
        too_small = share < 0.06 and (3 * share) ** cells < _FALSE_ALARM * len(names) / new.shape[1]
        if too_large or too_small:
            return _units_message(names, float(np.nanmean((values[names] / year[names]) ** 2)) ** 0.5)
    return None


def rescaled(was: pd.DataFrame, now: pd.DataFrame) -> str | None:
    """Detect days that the run has seen, and that have come again at a hundred times or a hundredth of their size."""
    ratios = (now / was.where(was != 0)).stack().dropna()
    if len(ratios) and any(ratios.between(0.9 * factor, 1.1 * factor).mean() > 0.8 for factor in (0.01, 100)):
        return _units_message(list(now.columns), ratios.median())
    return None


def _units_message(names: list[str], ratio: float) -> str:
    guess = "decimals where the fit had percent" if ratio < 1 else "percent where the fit had decimals"
    return (
        f"The new returns of {listing(names)} are about {ratio:.3g} times the size of the run's, so they seem to be "
        f"in other units, such as {guess}. Give them in the units of the fit."
    )


def _typical(returns: pd.DataFrame, rows: int = _YEAR) -> pd.Series:
    """The standard deviation of each series' last rows, estimated so that a few wild days do not move it."""
    sizes = returns.abs().where(returns != 0)[::-1]
    return sizes.where(sizes.notna().cumsum() <= rows).median() / 0.6745
