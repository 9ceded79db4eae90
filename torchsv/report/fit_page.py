"""The page of a fit: its verdicts, parameters, paths, forecast and diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchsv.approx.sites import common_series_of
from torchsv.errors import DataError, DegenerateWeightsError, ModelError, SettingsError
from torchsv.evaluation.adequacy import replicates, statistics
from torchsv.evaluation.adequacy.verdict import CHECKED_DAYS, Adequacy, check
from torchsv.evaluation.forecasting.forecast import forecast
from torchsv.evaluation.tables import chosen_assets
from torchsv.limits import check_size
from torchsv.report import plots, text
from torchsv.report.pages import Section, stand_in_key, write_page
from torchsv.runs.outputs import PAGE, check_replaceable
from torchsv.runs.run import Run
from torchsv.runs.sampling.moments import MANY_ASSETS
from torchsv.runs.sampling.summary import by_kind

# What keeps one section from being shown, as when a forecast needs covariates. The page is written all the same.
_CANNOT = (DataError, DegenerateWeightsError, ModelError, NotImplementedError, SettingsError)
_MOST_LISTED = 1000  # parameters, beyond which the page has only their kinds
_DAYS_FOR_MANY, _PATHS_FOR_MANY = 100, 2000  # that are checked, and in the fan chart, for more than `MANY_ASSETS`


def fit_page(run: Run, out: Path, assets: str | Sequence[str] | None, horizon: int) -> Path:
    """Write a fit's summary and figures as a self-contained HTML page, and return its path."""
    check_replaceable(out, PAGE)  # before the figures, which take a while
    check_size("horizon", horizon)
    chosen, verdict, doubts = chosen_assets(assets, run.inputs.assets), text.verdict(run), run.all_warnings
    sections = [*_parameters(run), *_paths(run, chosen), _forecast(run, chosen, horizon)]
    try:
        adequacy = check(run, CHECKED_DAYS if len(run.inputs.assets) <= MANY_ASSETS else _DAYS_FOR_MANY)
    except _CANNOT as error:
        sections.append(Section("Is the model adequate?", f"Not checked. {error}"))
    else:
        verdict, doubts = f"{verdict} {adequacy.verdict}", doubts + adequacy.warnings
        sections += _adequacy(run, chosen, adequacy)
    notes = [*text.facts(run), *run.inputs.notices, *stand_in_key(run.inputs.assets)]
    return write_page(out, f"Fit of {run.record.name}", [*sections, *_chains(run, chosen)], notes, verdict, doubts)


def _parameters(run: Run) -> list[Section]:
    summary = run.summary()
    kinds = [Section("Parameters by kind", text.BY_KIND, by_kind(summary))] if len(summary) > text.MOST_ROWS else []
    return kinds if len(summary) > _MOST_LISTED else [*kinds, Section("Parameters", table=summary)]


def _paths(run: Run, assets: list[str]) -> list[Section]:
    size, correlation = len(assets), run.posterior.moments.get("correlation")
    pairs = _limit(size * (size - 1) // 2, plots.MOST_PAIRS)
    wanted = {
        "volatility": (
            "Volatility",
            f"Posterior mean and 90% band of each day's standard deviation, given all days.{_limit(size)}",
        )
    }
    if size > 1 and (correlation is None or correlation.tril(-1).any()):  # and so not for independent series
        wanted["correlation"] = "Correlation", f"Posterior mean and 90% band, given all days.{pairs}"
        wanted["heatmap"] = "Average correlation", f"The mean over all days.{_limit(size, MANY_ASSETS)}"
    if run._model is not None and common_series_of(run.model) is not None:
        wanted["factors"] = (
            "Common factors",
            "They move all volatilities, or all correlations. Mean and 90% band.",
        )
    return _plots(run, assets, wanted)


def _forecast(run: Run, assets: list[str], horizon: int) -> Section:
    note = f"Cumulative returns from the last day: the days before it, and bands of those ahead.{_limit(len(assets))}"
    paths = plots.PATHS if len(run.inputs.assets) <= MANY_ASSETS else _PATHS_FOR_MANY
    return _drawn("Forecast", note, lambda: plots.plot(run, "forecast", assets, forecast(run, horizon, paths, None, 0)))


def _adequacy(run: Run, assets: list[str], adequacy: Adequacy) -> list[Section]:
    wanted = {
        "pit": (
            "Probability integral transforms",
            "Each return's probability under the forecast from the days before. A true model's bars are level, and "
            f"95% of them end in the grey band. High bars at the ends mean too little risk.{_limit(len(assets))}",
        ),
        "residuals": (
            "Residuals",
            "Returns standardised by the one-step forecasts, against normal quantiles. They bend away even for a "
            f"true model, whose forecasts have fat tails.{_limit(len(assets))}",
        ),
    }
    return [
        Section("Is the model adequate?", f"{adequacy.verdict} {statistics.LEGEND}", adequacy.tests),
        Section("Posterior predictive checks", replicates.LEGEND, adequacy.features),
        *_plots(run, assets, wanted, residuals=adequacy._residuals),
    ]


def _chains(run: Run, assets: list[str]) -> list[Section]:
    slowest = _limit(len(run.summary()), plots.MOST_PARAMETERS, "the {} slowest to mix")
    wanted = {
        "traces": ("Traces", f"One colour for each chain. They should overlap.{slowest}"),
        "autocorrelation": ("Autocorrelation", f"Of the draws, by lag.{slowest}"),
        "priors": ("Prior and posterior", f"Where the two look alike, the data say little.{slowest}"),
    }
    return _plots(run, assets, wanted) if len(run.summary()) else []


def _plots(run: Run, assets: list[str], wanted: dict[str, tuple[str, str]], **known: Any) -> list[Section]:
    """Return a section for each plot, given by its name with a title and a note."""
    return [_drawn(*words, partial(plots.plot, run, name, assets, **known)) for name, words in wanted.items()]


def _drawn(title: str, note: str, draw: Callable[[], Figure]) -> Section:
    try:
        return Section(title, note, figure=draw())
    except _CANNOT as error:
        return Section(title, f"Not shown. {error}")


def _limit(total: int, most: int | None = None, which: str = "the first {}") -> str:
    most = most or plots.most_panels(total)
    return f" Shown are {which.format(most)} of {total}." if total > most else ""
