"""Out-of-sample forecasts over expanding or rolling windows."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchsv.core.model import StateSpaceModel
from torchsv.core.random import derive_seed
from torchsv.core.returns import returns_view
from torchsv.data.checks import check_returns
from torchsv.data.realized import align_realized
from torchsv.data.series import align, as_returns, checked_index
from torchsv.errors import ConvergenceWarning, DataError, SettingsError, TorchsvWarning, unknown_name
from torchsv.evaluation.backtesting.arguments import FEWEST_DAYS, check_risk, check_trading, first_row, tested_portfolio
from torchsv.evaluation.backtesting.baselines import BASELINES
from torchsv.evaluation.backtesting.daily import RiskTest, Window, forecast_window
from torchsv.evaluation.backtesting.factored import DailyArrays
from torchsv.evaluation.backtesting.forecasters import Forecaster, Market, ModelForecaster
from torchsv.evaluation.backtesting.scoring import EQUAL_WEIGHT, Backtest
from torchsv.evaluation.forecasting.portfolio import Holdings
from torchsv.evaluation.forecasting.risk import as_levels
from torchsv.limits import check_finite, check_size, check_sizes
from torchsv.models.auto import AUTO, options_of
from torchsv.models.registry import presets
from torchsv.runs.jobs.workers import run_jobs
from torchsv.runs.recipe import Priors, Recipe
from torchsv.runs.sampling.settings import Settings, usable_device
from torchsv.runs.sampling.stopping import draw_settings
from torchsv.runs.sampling.summary import APPROXIMATE

_LARGEST_R_HAT = 1.2  # these chains are short, and forecasts average over them


def backtest(
    models: Sequence[str] | Mapping[str, str | StateSpaceModel | Forecaster],
    returns: Any,
    *,
    first: int | str = -250,
    refit: int = 63,
    window: int | None = None,
    realized: Any = None,
    index: Any = None,
    covariates: Any = None,
    options: Mapping[str, Any] | None = None,
    priors: Priors = None,
    weights: Holdings | None = None,
    positions: Holdings | None = None,
    units: str | None = None,
    level: float | Sequence[float] = (0.95, 0.99),
    horizon: int = 1,
    target: float | None = None,
    risk_free: float = 0.0,
    max_weight: float | None = None,
    costs: float = 0.0,
    sampler: str = "auto",
    refresh: bool = True,
    chains: int = 2,
    warmup: int = 300,
    draws: int | str = 300,
    seed: int = 0,
    device: str = "cpu",
    strands: int = 2,
    threads: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    on_progress: Callable[[int, int], object] | None = None,
) -> Backtest:
    """Forecast each day from `first` on, with each model, from the days before it alone.

    Args:
        models: Names of models and baselines, or a mapping from labels to names, models or forecasters.
        first: The first day to forecast: a date, or a row, which if negative counts from the end.
        refit: The days between fits. Between them, the fit is carried on by filtering.
        window: The days that each fit uses. By default it uses all that came before.
        options: Model options, each of which goes to the models that take it.
        weights: The portfolio whose value at risk and expected shortfall are tested, as in `Forecast.risk`.
        positions: A book in money to test in its place, with the returns' `units`, as in `Forecast.book`.
        level: The level of those two figures, or several.
        horizon: The days that they cover. All else is of one day.
        target: The daily mean of the target-return portfolio; by default a twentieth of an early day's sd.
        max_weight: The largest weight, long or short, in that portfolio.
        costs: The cost of trading a weight of one, in the returns' units: 0.1 is ten basis points in percent.
        sampler, draws: As in `fit`.
        refresh: As in `Fit.update`: whether MCMC replaces the draws between fits, when they thin out.
        strands: How many windows of a model are fitted side by side. Each later fit starts from the one that is
            this many windows earlier, with a quarter of the warm-up.
        out: A folder that keeps finished windows, so that the same call goes on after an interruption.
        on_progress: Called with the windows done and their total.
    """
    given = as_returns(returns, beside=(realized, index, covariates))
    table = given.table
    start = first_row(table.index, first)
    check_sizes(refit=refit, window=window, strands=strands, threads=threads, chains=chains)
    length = draw_settings(draws)
    check_size("warmup", warmup, least=0)
    check_finite("target", 0.0 if target is None else target)
    check_finite("risk_free", risk_free)
    check_trading(max_weight, costs)
    if window is not None and not FEWEST_DAYS <= window <= start:
        raise SettingsError(f"A backtest needs a window of {FEWEST_DAYS} to {start} days, not {window}.")
    check_returns(table.iloc[:start])  # the first fit must be possible
    index, index_warnings = checked_index(index)
    doubts = given.warnings + check_returns(table) + index_warnings
    if realized is not None:
        realized, _, found = align_realized(realized, table)
        doubts += found
    index = None if index is None else align(index, table.index, "index returns", allow_missing=True)
    market = Market(
        table, realized, index, None if covariates is None else align(covariates, table.index, "covariates")
    )
    place = str(usable_device(device, remote=bool(scheduler)))
    settings = Settings(chains, warmup, sampler=sampler, threads=1, device=place, **length)
    named = dict(models) if isinstance(models, Mapping) else {name: name for name in models}
    first_past = market.days(0 if window is None else start - window, start)
    forecasters, notices = _forecasters(named, first_past, dict(options or {}), priors, settings, refresh)
    risk = RiskTest(tested_portfolio(given, weights, positions, units), as_levels(level), horizon)
    check_risk(risk, forecasters, len(table) - start)

    for doubt in doubts:
        warnings.warn(doubt, TorchsvWarning, stacklevel=2)

    origins = list(range(start, len(table), refit))
    results: dict[tuple[str, int], dict[str, Any]] = {}
    warm: dict[tuple[str, int], dict[str, Any]] = {}
    for wave in range(0, len(origins), strands):
        keys = [(name, number) for name in forecasters for number in range(wave, min(wave + strands, len(origins)))]
        jobs = []
        for name, number in keys:
            origin = origins[number]
            past = market.days(0 if window is None else origin - window, origin)
            ahead, earlier = market.days(origin, origin + refit + horizon - 1), warm.get((name, number % strands))
            jobs.append(Window(forecasters[name], past, ahead, refit, risk, earlier, derive_seed(seed, origin)))
        keep = None if out is None else Path(out) / "windows" / f"{wave:05d}"
        done = run_jobs(
            forecast_window,
            jobs,
            scheduler,
            processes=threads or torch.get_num_threads(),
            threads=1,
            keep=keep,
            device=device,
        )
        for (name, number), result in zip(keys, done, strict=True):
            warm[name, number % strands], results[name, number] = result.pop("warm"), result
        if on_progress is not None:
            on_progress(min(wave + strands, len(origins)), len(origins))

    forecasts, data_doubted = dict[str, dict[str, Any]](), bool(doubts)
    for name in forecasters:
        parts = [results[name, number] for number in range(len(origins))]
        forecasts[name] = DailyArrays.joined([part["days"] for part in parts])
        for warning in _doubts_about_fits(name, parts, data_doubted):
            warnings.warn(warning, stacklevel=2)
            doubts.append(str(warning))
    target = float(table.iloc[:start].std().mean()) / 20 + risk_free if target is None else target
    first_scenarios = {name: results[name, 0]["scenarios"] for name in forecasters}
    later, equal = market.days(start, len(table)), EQUAL_WEIGHT in named.values()
    rules = (target, risk_free, max_weight, costs)
    return Backtest(later.returns, later.realized, forecasts, first_scenarios, equal, *rules, doubts, notices, risk)


def _doubts_about_fits(name: str, windows: list[dict[str, Any]], data_doubted: bool) -> list[Warning]:
    found: list[Warning] = []
    if unconverged := sum(not window["r_hat"] <= _LARGEST_R_HAT for window in windows):
        advice = "Mend the doubtful data first, and only then take more draws." if data_doubted else "Take more draws."
        doubt = f"{name}: {unconverged} of {len(windows)} fits have an R-hat over {_LARGEST_R_HAT}. {advice}"
        found.append(ConvergenceWarning(doubt))
    if thinned := sum(window["thinned"] for window in windows):
        doubt = (
            f"{name}: in {thinned} of {len(windows)} windows, some forecasts rest on too few draws of the parameters "
            "that still carry weight. Refit more often."
        )
        found.append(TorchsvWarning(doubt))
    if windows[0]["approximate"]:
        found.append(TorchsvWarning(f"{name}: {APPROXIMATE}"))
    return found


def _forecasters(
    named: dict[str, Any], past: Market, options: dict[str, Any], priors: Priors, settings: Settings, refresh: bool
) -> tuple[dict[str, Forecaster], list[str]]:
    """Turn each name or model into a `Forecaster`, and check before any fit that it has its options and data.

    The first window's `past` decides, for all windows, the model that "auto" stands for, any groups, and the number
    of principal components. The notices that are returned say how.
    """
    known, found, unused, notices = [*presets(), AUTO], dict[str, Forecaster](), set(options), list[str]()
    if not named:
        raise SettingsError("A backtest needs at least one model.")
    for label, model in named.items():
        if isinstance(model, str) and model not in known:
            if model in BASELINES:
                found[label] = BASELINES[model]()
            elif model != EQUAL_WEIGHT:
                raise SettingsError(unknown_name("model", model, [*BASELINES, EQUAL_WEIGHT, *known]))
        elif isinstance(model, Forecaster):
            found[label] = model
        else:
            own = {key: value for key, value in options.items() if isinstance(model, str) and key in options_of(model)}
            recipe, decided = Recipe(model, own, priors).settled(past.returns, past.realized, past.covariates)
            unused -= set(own)
            notices += [f"{label}: {notice}" for notice in decided]
            built = recipe.build(past.returns, past.index, past.covariates)
            if "realized" in returns_view(built).takes and past.realized is None:
                raise DataError(f"{label} needs realized covariances: give --realized FILE, or realized= in Python.")
            found[label] = ModelForecaster(recipe, settings, refresh)
    if unused:
        raise SettingsError(f"None of these models takes the option {unused.pop()!r}.")
    return found, notices
