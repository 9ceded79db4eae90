"""Forecasts by simulation from the posterior."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsv.core.data import Context
from torchsv.core.devices import to_device
from torchsv.core.distributions import unvalidated
from torchsv.core.random import seeded
from torchsv.core.returns import returns_view
from torchsv.data.series import as_table
from torchsv.errors import DataError, ModelError, SettingsError
from torchsv.evaluation.forecasting.book import Book, day_index
from torchsv.evaluation.forecasting.covariances import LEVEL, Covariances, DayAhead
from torchsv.evaluation.forecasting.portfolio import as_amounts, by_paths, known_units, resolve_units, simple_returns
from torchsv.evaluation.forecasting.risk import tail_risk
from torchsv.evaluation.forecasting.stress import Move
from torchsv.evaluation.mixture import Mixture
from torchsv.evaluation.risk_model import RiskModel, factor_forms, risk_tables
from torchsv.evaluation.tables import band, band_table, chosen_assets, matrix_table, vector_table
from torchsv.evaluation.tracking.replay import last_scenarios
from torchsv.evaluation.tracking.scenarios import AT_ONCE, Rows, States
from torchsv.limits import check_size, require_memory
from torchsv.models.parts.correlation.base import pair_labels, to_correlation
from torchsv.ops.gft.layout import vecl
from torchsv.runs.inputs import covariates_for
from torchsv.runs.run import Run
from torchsv.runs.sampling.moments import MANY_ASSETS

_MATRIX_ELEMENTS = 20_000_000  # formed at once, which limits the paths that a wide model's moments use
_ENOUGH_MATRICES = 2000  # for many assets: their mean has an error under 1%, and more would dominate the cost
_ENOUGH_FORMS = 1000  # for more than `MANY_ASSETS`, since they are kept
_MOST_VOLATILITY = 5  # times the largest return in the data
_TAKE_LESS = "Take fewer paths or a shorter horizon."


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The predictive distribution of the next days' returns, as `Fit.forecast` gives it.

    Tables are indexed by the day ahead, from 1. Any mean that the fit removed is restored. Those of all pairs are
    worked out when they are first read. For hundreds of assets, `risk_model` and `covariance_matrix` cost far less.

    Attributes:
        returns: Simulated paths `(paths, horizon, p)`.
        mean: The predictive mean of each day's returns.
        cumulative_mean: That of the sum of the returns up to each day.
        volatility: Each day's mean and 90% band, with the columns (mean|lower|upper, series).
        realized: For a model with realized measures, such tables of their "variance" and "correlation".
        warnings: Every reason to doubt the fit that the forecast comes from, or the forecast itself.
    """

    returns: Tensor
    mean: pd.DataFrame
    cumulative_mean: pd.DataFrame
    volatility: pd.DataFrame
    realized: dict[str, pd.DataFrame]
    _covariances: Covariances
    warnings: list[str] = field(default_factory=list)
    _units: str | None = None  # of the returns, where they are known

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The predictive covariance of each day's returns. Rows are (day, asset), so `.loc[day]` is a matrix."""
        self._check_room_for_pairs()
        matrices = [self._covariances.daily(day).dense() for day in range(len(self.mean))]
        return matrix_table(torch.stack(matrices), self.mean.index, self._assets)

    @cached_property
    def cumulative_covariance(self) -> pd.DataFrame:
        """The covariance of the sum of the returns up to each day, laid out as `covariance` is."""
        self._check_room_for_pairs()
        return matrix_table(self._covariances.all_cumulative(self.returns), self.mean.index, self._assets)

    @cached_property
    def correlation(self) -> pd.DataFrame:
        """Each day's mean and 90% band of the correlations, with the columns (mean|lower|upper, pair)."""
        self._check_room_for_pairs()
        bands = [day.correlation_band() for day in self._covariances.days]
        return _bands_table(bands, self.mean.index, pair_labels(self._assets))

    def covariance_matrix(
        self, day: int | None = None, *, assets: str | Sequence[str] | None = None, cumulative: bool = False
    ) -> pd.DataFrame:
        """Return the covariance of one `day`'s returns, by default the last, for all the assets or for those named.

        With `cumulative` it is that of the sum of the returns up to the day.
        """
        chosen = chosen_assets(assets, self._assets)
        matrix = self._mixture(day, cumulative).dense(self.mean.columns.get_indexer(chosen).tolist())
        return vector_table(matrix, pd.Index(chosen, name="asset"), chosen)

    def risk_model(self, day: int | None = None, *, cumulative: bool = False) -> RiskModel:
        """Return that covariance as loadings, a factor covariance and specific variances, for a model with factors."""
        last = day_index(day, len(self.mean))
        forms = factor_forms([one.covariance for one in self._covariances.days[0 if cumulative else last : last + 1]])
        return risk_tables(self._mixture(day, cumulative).factor_form(forms), self._assets, self._covariances.factors)

    def book(self, positions: Mapping[str, float] | Sequence[float] | str | Path, *, units: str | None = None) -> Book:
        """Return positions in money, revalued exactly along each path, with their risk and its sources.

        Args:
            positions: Market values, negative for a short: by the assets' names, in their order, or in a file.
            units: What the returns are: "log-percent", "log", "simple-percent" or "simple". It is needed unless
                they were read from prices.
        """
        assets = pd.Index(self.mean.columns, name="asset")
        if positions is None or not (amounts := as_amounts(positions, list(assets), "positions")).any():
            raise SettingsError("The book holds nothing: every position is zero.")
        units = resolve_units(units, self._units, self.returns[:, 0])
        return Book(pd.Series(amounts.numpy(), assets), units, self.returns, self.warnings)

    def scenarios(self, day: int | None = None, *, units: str | None = None) -> pd.DataFrame:
        """Return each asset's simple return, in decimals, from today to `day`, with one row for each path.

        This is what an optimiser takes: `scenarios @ positions` is a book's profit. `day` is by default the last,
        and `units` is as in `book`.
        """
        units = resolve_units(units, self._units, self.returns[:, 0])
        returns = self.returns[:, : day_index(day, len(self.mean)) + 1]
        changes = by_paths(lambda some: simple_returns(some, units)[:, -1], returns)
        return vector_table(changes, pd.RangeIndex(len(changes), name="path"), list(self.mean.columns))

    def risk(self, weights: Mapping[str, float] | Sequence[float] | None = None, level: float = 0.99) -> pd.DataFrame:
        """Return the value at risk and expected shortfall of a weighted sum of the returns, on each day and up to it.

        They are positive losses, in the returns' units. `weights` go by the assets' names or by their order, and are
        equal by default. A sum of log returns understates what a short can lose: `book` revalues positions exactly.
        """
        daily = self.returns @ as_amounts(weights, list(self.mean.columns))
        names = ["value_at_risk", "expected_shortfall"]
        values = torch.stack([*tail_risk(daily, level), *tail_risk(daily.cumsum(1), level)], -1)
        return vector_table(values, self.mean.index, [*names, *(f"cumulative_{name}" for name in names)])

    def table(self, *, pairs: bool = True) -> pd.DataFrame:
        """Return everything but the paths in long form, with one row for each day, quantity and series.

        Without `pairs`, the correlations and covariances are left out.
        """
        days, totals = self.returns.unbind(1), accumulate(self.returns.unbind(1))
        parts = {"return": self._returns_band(days, self.mean), "volatility": self.volatility}
        parts["cumulative_return"] = self._returns_band(totals, self.cumulative_mean)
        parts |= {"correlation": self.correlation} if pairs else {}
        parts |= {f"realized_{k}": v for k, v in self.realized.items() if pairs or k != "correlation"}
        long = {name: part.stack(level=1, future_stack=True) for name, part in parts.items() if part.size}
        if pairs:
            entries = [f"{row},{column}" for row in self._assets for column in self._assets]
            rows = pd.MultiIndex.from_product([self.mean.index, entries])
            for name in ("covariance", "cumulative_covariance"):
                long[name] = pd.DataFrame({"mean": getattr(self, name).to_numpy().ravel()}, rows)
        return pd.concat(long).rename_axis(["quantity", "day", "series"]).reset_index()

    def __repr__(self) -> str:
        shown = {"mean": self.mean, "volatility": self.volatility["mean"]}
        lines = [f"Forecast from {len(self.returns)} paths", str(pd.concat(shown, axis=1).round(4))]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def _assets(self) -> list[str]:
        return list(self.mean.columns)

    def _mixture(self, day: int | None, cumulative: bool) -> Mixture:
        place = day_index(day, len(self.mean))
        return self._covariances.cumulative(place, self.returns) if cumulative else self._covariances.daily(place)

    def _check_room_for_pairs(self) -> None:
        require_memory(80 * self.mean.size * len(self._assets), None, "Ask for covariance_matrix or risk_model.")

    def _returns_band(self, days: Iterable[Tensor], mean: pd.DataFrame) -> pd.DataFrame:
        means = torch.tensor(mean.to_numpy())
        bands = [band(draws, LEVEL) | {"mean": row} for draws, row in zip(days, means, strict=True)]
        return _bands_table(bands, mean.index, self._assets)


@torch.no_grad()
def forecast(
    run: Run, horizon: int, paths: int, covariates: Any, seed: int, given: Mapping[str, float] | None = None
) -> Forecast:
    """Simulate `paths` futures of `horizon` days, each from a posterior draw of the parameters and the last state.

    `given` holds the first day's returns of some assets, on which all else is then conditional.
    """
    move = None if given is None else Move(given, run.inputs.means)
    check_size("horizon", horizon)
    check_size("paths", paths, least=2)
    model, assets, doubts = run.working_model(), run.inputs.assets, run.all_warnings
    size, future = len(assets), _future_covariates(run, covariates, horizon, model.like)
    copied = sum(value[0, 0].numel() for value in run.posterior.params.values()) if size <= MANY_ASSETS else 0
    require_memory(paths * (24 * horizon * size + 16 * (run.posterior.last_state.shape[-1] + copied)), None, _TAKE_LESS)
    returns = torch.empty(paths, horizon, size, dtype=torch.float64)
    days: list[DayAhead] = []
    bands: dict[str, list[dict[str, Tensor]]] = {}

    def context(ahead: int, previous: Tensor) -> Context:
        t = torch.tensor([len(run.inputs.y) + ahead], device=model.device)
        complete = bool(ahead) or not previous.isnan().any()
        return Context(t, previous, None if future is None else future[ahead], None, complete)

    def summarise(states: States, y: Tensor) -> None:
        means, covariance = states.mean_and_covariance()
        is_given = move is not None and not days
        days.append(DayAhead.of(y[:, :size].clone() if is_given else means, covariance, days, given=is_given))
        for name, draws in (_realized(states, y) | {"volatility": covariance.variances().sqrt()}).items():
            bands.setdefault(name, []).append(band(draws, LEVEL))

    with seeded(seed, model.device), unvalidated():
        now, first = last_scenarios(run, model, paths), context(0, run.inputs.y[-1].to(model.like))
        moved = None if move is None else move.next_day(model, now, first)  # it weighs all paths against each other
        groups, sample = _groups_and_sample(now.before(model, first), size, horizon, moved=move is not None)
        for group in groups:
            if moved is None:
                states = now.select(group).next_states(model, first)
                y = states.observations()
            else:
                states, y = moved[0].select(group), moved[1][group]
            for ahead in range(horizon):
                if ahead:
                    states = states.followed_by(y).next_states(model, context(ahead, y))
                    y = states.observations()
                if not y.isfinite().all():
                    raise ModelError(f"The simulated returns overflow {ahead + 1} days ahead. Take a shorter horizon.")
                returns[to_device(group, "cpu"), ahead] = y[:, :size].cpu().double()
                if group is groups[0]:
                    summarise(states.select(sample), y[sample])

    index, removed_means = pd.RangeIndex(1, horizon + 1, name="day"), torch.tensor(run.inputs.means.to_numpy())
    mean = torch.stack([day.means.mean(0) for day in days]) + removed_means
    tables = {
        name: _bands_table(found, index, pair_labels(assets) if name == "correlation" else assets)
        for name, found in bands.items()
    }
    volatility = tables.pop("volatility")
    doubts += _implausible_volatility(volatility["mean"], run.inputs.returns) + ([] if move is None else move.warnings)
    return Forecast(
        returns.add_(removed_means),
        vector_table(mean, index, assets),
        vector_table(mean.cumsum(0), index, assets),
        volatility,
        tables,
        Covariances(days, torch.arange(paths)[to_device(groups[0], "cpu")][sample], returns_view(model)._factor_names),
        doubts,
        known_units(run.inputs.units, run.inputs.last_prices, assets),
    )


def _groups_and_sample(states: States, size: int, horizon: int, *, moved: bool) -> tuple[Sequence[Rows], slice]:
    """Return the groups of paths that go through the later days together, and a sample of the first group.

    Moments are averaged over that sample, which is enough for them and costs far less than all paths would.
    """
    paths, has_factors = len(states.x), states.has_factors()
    if has_factors and size > MANY_ASSETS:
        order = torch.randperm(paths, device=states.x.device)
        count = _ENOUGH_FORMS * (1 + moved)  # the moments of a move's own day are only those of the sample's returns
        return [order[:count], *(order[count:].split(AT_ONCE) if count < paths else ())], slice(None)
    if not has_factors:
        require_memory(40 * horizon * size**2, None, _TAKE_LESS)
    most = max(2, _MATRIX_ELEMENTS // size**2)
    if moved:  # which puts copies side by side
        return [slice(None)], slice(None, None, -(-paths // most))
    return [slice(None)], slice(min(most, max(_ENOUGH_MATRICES, most // 10)))


def _implausible_volatility(volatility: pd.DataFrame, returns: pd.DataFrame) -> list[str]:
    """Return a warning if a forecast volatility is NaN, or far beyond the data, as after a failed fit."""
    if volatility.isna().any(axis=None):
        return [
            "The model's emission has no mean or variance, so only the simulated paths of this forecast are of use."
        ]
    largest, highest = returns.abs().max(), volatility.max()
    too_high = highest > _MOST_VOLATILITY * largest
    if not too_high.any():
        return []
    name = too_high.idxmax()
    return [
        f"The volatility forecast for {name}, {highest[name]:.4g}, is far above its largest return, "
        f"{largest[name]:.4g}. Do not use it. Look for zeros, jumps or wrong units in the data."
    ]


def _realized(states: States, y: Tensor) -> dict[str, Tensor]:
    """Return the realized "variance" and "correlation" in simulated days `y`, as far as the model has them."""
    realized = returns_view(states.model).realized_covariance(y)
    if realized is None:
        return {}
    found = {"variance": realized.diagonal(dim1=-2, dim2=-1)}
    return found if realized[0].isnan().any() else found | {"correlation": vecl(to_correlation(realized))}


def _bands_table(days: Sequence[dict[str, Tensor]], index: pd.Index, labels: list[str]) -> pd.DataFrame:
    return band_table({part: torch.stack([day[part] for day in days]) for part in days[0]}, index, labels)


def _future_covariates(run: Run, covariates: Any, horizon: int, like: Tensor) -> Tensor | None:
    """Return the covariates of the days ahead, `(horizon, k)`, or None for a fit that had none."""
    fitted = run.inputs.covariates
    rows = None
    if covariates is not None:
        table, days = covariates_for(run.model, as_table(covariates)), run.inputs.returns.index
        if len(table) > horizon and isinstance(table.index, pd.DatetimeIndex) and isinstance(days, pd.DatetimeIndex):
            table = table[table.index > days[-1]][:horizon]  # so that the fit's own file serves, once it is extended
        rows = torch.tensor(table.to_numpy()).to(like)
    if fitted is None and rows is not None:
        raise DataError("The fit had no covariates, so its forecast takes none.")
    if fitted is not None and (rows is None or rows.shape != (horizon, fitted.shape[-1]) or not rows.isfinite().all()):
        raise DataError(
            f"The forecast needs the covariates of the days ahead: {horizon} rows of {fitted.shape[-1]} "
            "(covariates=, or --covariates FILE)."
        )
    return rows
