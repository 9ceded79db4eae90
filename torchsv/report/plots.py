"""The figures of a fit. Each shows a limited number of panels, so that it stays legible."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from torchsv.core.random import seeded
from torchsv.errors import SettingsError, unknown_name
from torchsv.evaluation import paths
from torchsv.evaluation.adequacy.one_step import OneStep, one_step
from torchsv.evaluation.forecasting.forecast import Forecast
from torchsv.evaluation.tables import chosen_assets
from torchsv.report import forecasts
from torchsv.report.figures import ShownFigure, date_axis, disable_math, legible, panels, set_title
from torchsv.runs.run import Run
from torchsv.runs.sampling.moments import MANY_ASSETS

MOST_PAIRS, MOST_PARAMETERS = 15, 12
HORIZON, PATHS = 20, 4000  # of a fan chart
_LAGS = 40
_PRIOR_DRAWS, _PRIOR_ELEMENTS = 100_000, 5_000_000  # the second bounds the draws of all a parameter's elements


def most_panels(assets: int) -> int:
    """Return how many of the assets a figure shows. Of hundreds any few are only examples, and each takes a while."""
    return 30 if assets <= MANY_ASSETS else 12


def plot(
    run: Run,
    what: str,
    assets: str | Sequence[str] | None = None,
    forecast: Forecast | None = None,
    residuals: OneStep | None = None,
) -> Figure:
    """Draw a figure of the chosen `assets`. That of a forecast needs one, and `residuals` spare a run of the filter."""
    chosen = chosen_assets(assets, run.inputs.assets)
    most = most_panels(len(chosen))
    if what in ("correlation", "heatmap") and len(chosen) < 2:
        raise SettingsError("A plot of correlations needs two or more assets.")
    of_parameters = {"traces": _traces, "autocorrelation": _autocorrelation, "priors": _priors}
    drawers: dict[str, Callable[[], Figure]] = {
        "volatility": lambda: _paths_with_bands(paths.bands(run, what, 0.9, most, chosen)),
        "correlation": lambda: _paths_with_bands(paths.bands(run, what, 0.9, MOST_PAIRS, chosen)),
        "factors": lambda: _paths_with_bands(paths.common_factors(run)),
        "heatmap": lambda: _heatmap(run, chosen[:MANY_ASSETS]),
        "forecast": lambda: _fan_chart(run, forecast, chosen),
        "residuals": lambda: forecasts.quantile_plots((residuals or one_step(run)).standardised[chosen[:most]]),
        "pit": lambda: forecasts.pit_histograms(_with_portfolio((residuals or one_step(run)).pit, run, chosen)),
        **dict.fromkeys(of_parameters, lambda: of_parameters[what](run, _slowest_to_mix(run, chosen))),
    }
    if what not in drawers:
        raise SettingsError(unknown_name("plot", what, drawers))
    figure = drawers[what]()
    titles = [axis.get_title("left") for axis in figure.axes]
    for axis, title in zip(figure.axes, legible(titles, run.inputs.assets), strict=True):
        set_title(axis, title)
    return figure


def _fan_chart(run: Run, forecast: Forecast | None, assets: list[str]) -> Figure:
    if not isinstance(forecast, Forecast) or list(forecast.mean.columns) != run.inputs.assets:
        raise SettingsError("forecast= takes what this fit's method forecast returns.")
    return forecasts.fan_chart(run.inputs.returns, forecast, assets[: most_panels(len(assets))])


def _with_portfolio(table: pd.DataFrame, run: Run, assets: list[str]) -> pd.DataFrame:
    """Return the columns of some assets; if all were chosen, the equally weighted portfolio's too."""
    portfolio = table.columns[len(assets) :] if len(assets) == len(run.inputs.assets) else []
    return table[[*assets[: most_panels(len(assets))], *portfolio]]


def _paths_with_bands(table: pd.DataFrame) -> Figure:
    names = list(table["mean"].columns)
    few = len(names) <= 3
    figure, axes = panels(names, 1 if few else 2 if len(names) <= 8 else 3, 2.6 if few else 1.7)
    for axis, name in zip(axes, names, strict=True):
        axis.fill_between(table.index, table["lower"][name], table["upper"][name], alpha=0.3, linewidth=0)
        axis.plot(table.index, table["mean"][name], linewidth=0.8)
        date_axis(axis, table.index)
    return figure


def _heatmap(run: Run, assets: list[str]) -> Figure:
    names, side = legible(assets, run.inputs.assets), min(9.0, 3 + 0.3 * len(assets))
    matrix = paths.mean_correlation(run, [run.inputs.assets.index(asset) for asset in assets])
    figure = ShownFigure(figsize=(side + 1, side), layout="constrained")
    axis = figure.add_subplot()
    figure.colorbar(axis.imshow(matrix.numpy(), cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
    shown = range(0, len(names), -(-len(names) // 50))
    axis.set_xticks(shown, [names[i] for i in shown], rotation=90, fontsize=8)
    axis.set_yticks(shown, [names[i] for i in shown], fontsize=8)
    for (row, column), value in np.ndenumerate(matrix.numpy()) if len(names) <= 10 else ():
        axis.text(
            column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color="w" if abs(value) > 0.6 else "k"
        )
    disable_math(axis)
    return figure


def _slowest_to_mix(run: Run, assets: list[str]) -> dict[str, Tensor]:
    """The draws of the parameters with the fewest effective draws, but for those that belong to other assets."""
    others, sizes = set(run.inputs.assets) - set(assets), run.summary()["ess_bulk"].fillna(0)
    labels = (name.partition("[")[2].removesuffix("]") for name in sizes.index)
    kept = [others.isdisjoint([label, *label.split(",")]) for label in labels]
    chosen = set(sizes[kept].nsmallest(MOST_PARAMETERS).index)
    if not chosen:
        raise SettingsError("Every parameter is fixed, so there are no draws to plot.")
    return {name: draws for name, draws in run.record.columns(run.posterior.params, 2).items() if name in chosen}


def _traces(run: Run, columns: dict[str, Tensor]) -> Figure:
    figure, axes = panels(list(columns), 3, 1.6)
    for axis, draws in zip(axes, columns.values(), strict=True):
        axis.plot(draws.T.numpy(), linewidth=0.4, alpha=0.8)
    return figure


def _autocorrelation(run: Run, columns: dict[str, Tensor]) -> Figure:
    figure, axes = panels(list(columns), 4, 1.4)
    for axis, draws in zip(axes, columns.values(), strict=True):
        centred, length = draws - draws.mean(), draws.shape[1]
        lagged = [float((centred[:, lag:] * centred[:, : length - lag]).sum()) for lag in range(min(_LAGS, length))]
        axis.vlines(range(len(lagged)), 0, np.array(lagged) / max(lagged[0], 1e-300))
        axis.set_ylim(-0.3, 1)
    return figure


def _prior_draws(run: Run, names: set[str]) -> dict[str, Tensor]:
    """Draw some elements from their priors, and no parameter that has none of them."""
    found: dict[str, Tensor] = {}
    for parameter in run.model.declared_parameters().values():
        if places := {name: place for place, name in enumerate(parameter.names) if name in names}:
            count = min(_PRIOR_DRAWS, _PRIOR_ELEMENTS // len(parameter.names) + 1000)
            draws = parameter.sample((count,)).reshape(count, -1)
            found |= {name: draws[:, place].clone() for name, place in places.items()}
    return found


def _priors(run: Run, columns: dict[str, Tensor]) -> Figure:
    with seeded(0):
        prior = _prior_draws(run, set(columns))
    figure, axes = panels(list(columns), 4, 1.6)
    for axis, (name, draws) in zip(axes, columns.items(), strict=True):
        low, high = np.quantile(draws, [0.002, 0.998])
        margin = (high - low) / 2 + 1e-12
        support = float(min(prior[name].min(), draws.min())), float(max(prior[name].max(), draws.max()))
        edges = np.linspace(max(low - margin, support[0]), min(high + margin, support[1]), 41)
        for label, values in (("posterior", draws.flatten()), ("prior", prior[name])):
            density = np.histogram(values, edges)[0] / (len(values) * (edges[1] - edges[0]))
            axis.stairs(density, edges, fill=label == "posterior", alpha=0.8, label=label, linewidth=1.2)
        axis.set_yticks([])
        axis.locator_params(axis="x", nbins=4)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
