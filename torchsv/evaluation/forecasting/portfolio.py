"""What is held, and what it earns along paths of returns.

Weights multiply the returns as they stand, so their profit is a sum in the returns' units. Positions are money, and
are revalued: one of size m earns `m (exp(r_1 + ... + r_h) - 1)` over h days of log returns r.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsv.data.positions import read_holdings
from torchsv.errors import SettingsError, unknown_name

Holdings = Mapping[str, float] | Sequence[float] | str | Path
UNITS = {
    "log-percent": "log returns in percent",
    "log": "log returns in decimals",
    "simple-percent": "simple returns in percent",
    "simple": "simple returns in decimals",
}
_ELEMENTS = 500_000  # of the paths, revalued at once
_LARGEST_MOVE = 0.25  # the median absolute return, beyond which the returns cannot be in the units stated


@dataclass(frozen=True, eq=False)
class Portfolio:
    """An amount of each asset, `(p,)`. With the returns' `units` these are positions, and otherwise weights."""

    amounts: Tensor
    units: str | None = None

    def asset_profits(self, returns: Tensor) -> Tensor:
        """Return what each asset has earned up to each day, for `returns` `(..., days, p)`, in that shape."""
        gains = returns.cumsum(-2) if self.units is None else simple_returns(returns, self.units)
        return torch.where(self.amounts == 0, 0.0, gains * self.amounts)  # the returns of what is not held may be NaN

    def profits(self, returns: Tensor) -> Tensor:
        """Return what the portfolio has earned up to each day, `(..., days)`."""
        return self.asset_profits(returns).sum(-1)


def simple_returns(returns: Tensor, units: str) -> Tensor:
    """Return the relative change of each price up to each day, for `returns` `(..., days, p)` in the given units."""
    decimals = returns / 100 if units.endswith("percent") else returns
    if units.startswith("log"):
        return decimals.cumsum(-2).expm1()
    return (1 + decimals).clamp_min(0).cumprod(-2) - 1  # a price cannot fall below zero


def by_paths(function: Callable[[Tensor], Tensor], returns: Tensor) -> Tensor:
    """Apply a function to `returns` `(paths, days, p)` a few paths at a time, which spares copies of them all."""
    pieces = returns.split(max(1, _ELEMENTS // returns[0].numel()))
    return torch.cat([function(some).contiguous() for some in pieces])


def known_units(units: str, last_prices: pd.Series | None, assets: Sequence[str]) -> str | None:
    """Return "log-percent" if the reader made all the returns from prices, and otherwise None."""
    from_prices = last_prices is not None and len(last_prices) == len(assets)
    return "log-percent" if units == "percent" and from_prices else None


def resolve_units(stated: str | None, known: str | None, returns: Tensor) -> str:
    """Return the units of the returns. They are never guessed, since a wrong guess is out a hundredfold."""
    units = stated or known
    if units is None:
        raise SettingsError(
            "The returns were not made from prices, so say what they are, with --units (units= in Python): "
            f"{', '.join(UNITS)}."
        )
    if units not in UNITS:
        raise SettingsError(unknown_name("units", str(units), UNITS))
    if known not in (None, units):
        raise SettingsError(f"The returns were made from prices, so their units are {known}, not {units}.")
    typical = float(returns.abs().nanmedian())
    if not units.endswith("percent") and typical > _LARGEST_MOVE:
        raise SettingsError(f"As {UNITS[units]}, a typical move would be {typical:.0%}. Are they {units}-percent?")
    return units


def as_amounts(holdings: Holdings | None, assets: list[str], kind: str = "weights") -> Tensor:
    """Return one number for each asset. A mapping or a file gives zero to those left out; None weighs all equally."""
    if holdings is None:
        holdings = [1 / len(assets)] * len(assets)
    if isinstance(holdings, str | os.PathLike):
        holdings = read_holdings(holdings, assets, kind)
    if hasattr(holdings, "keys"):
        named = dict(holdings)
        if unknown := [name for name in named if name not in assets]:
            raise SettingsError(unknown_name("asset", str(unknown[0]), assets))
        holdings = [named.get(asset, 0.0) for asset in assets]
    try:
        values = torch.tensor(np.array(holdings, dtype=float))
    except (TypeError, ValueError):
        values = torch.empty(0)
    if values.shape != (len(assets),) or not values.isfinite().all():
        raise SettingsError(f"The {kind} must be {len(assets)} numbers, one for each of {', '.join(assets)}.")
    return values
