"""torchsv backtest."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from torchsv.cli import common, portfolio
from torchsv.cli.common import option
from torchsv.cli.reading import Files, reads_files, tell
from torchsv.errors import RunError
from torchsv.limits import check_size


@reads_files
def backtest(
    files: Files,
    models: Annotated[str, option("Models, and baselines such as garch-dcc-t, ewma, historical, equal-weight.", "A,B")],
    first: Annotated[
        str | None, option("The first day to forecast: a date, or -N for the last N days.", "DATE")
    ] = None,
    days: Annotated[int, option("Without --first, forecast this many last days.", "N")] = 250,
    refit: Annotated[int, option("The days between fits.", "K")] = 63,
    window: Annotated[int | None, option("Fit to a rolling window of this many days.", "N")] = None,
    weights: portfolio.Weights = None,
    positions: portfolio.Positions = None,
    units: portfolio.Units = None,
    level: portfolio.Levels = None,
    horizon: Annotated[int, option("The days that the risk covers.", "H", "Portfolio")] = 1,
    target: Annotated[float | None, option("The daily mean of the target-return portfolio.", "R", "Portfolio")] = None,
    risk_free: Annotated[float, option("The daily risk-free return.", "R", "Portfolio")] = 0.0,
    max_weight: Annotated[float | None, option("A bound on each target-return weight.", "W", "Portfolio")] = None,
    costs: Annotated[float, option("Of trading a weight of one, in the returns' units.", "C", "Portfolio")] = 0.0,
    out: Annotated[
        Path | None, option("Keep windows, tables and a page here. The same command resumes.", "FOLDER")
    ] = None,
    realized: common.Realized = None,
    index: common.Index = None,
    options: common.Options = None,
    groups: common.Groups = None,
    priors: common.Priors = None,
    sampler: Annotated[str, option("As for fit; laplace is quick and approximate.", "NAME", "Sampling")] = "auto",
    refresh: common.Refresh = True,
    chains: common.Chains = 2,
    warmup: common.Warmup = 300,
    draws: common.Draws = "300",
    seed: common.Seed = 0,
    device: common.Device = "cpu",
    strands: Annotated[int, option("The windows that run side by side.", "N", "Computing")] = 2,
    threads: common.Threads = None,
    scheduler: common.Scheduler = None,
    csv: common.Csv = False,
    strict: common.Strict = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Score forecasts, portfolios and a book's risk out of sample."""
    import torchsv
    from torchsv.evaluation.backtesting.coverage import LEGEND

    check_size("days", days)
    if out is not None:
        _check_folder(out)
    returns = torchsv.data.read_returns(*files, **reading)
    tell(returns.notices, [])
    assets, shared = list(returns.table.columns), {name: reading.get(name) for name in ("decimal", "encoding")}
    result = torchsv.evaluation.backtest(
        [name.strip() for name in models.split(",")],
        returns,
        first=first or -days,
        refit=refit,
        window=window,
        **common.further_series(realized, index, None, reading),
        options=common.model_options(options, groups),
        priors=priors,
        weights=portfolio.holdings(weights, assets, "weights", **shared),
        positions=portfolio.holdings(positions, assets, "positions", **shared),
        units=units,
        level=portfolio.levels(level, (0.95, 0.99)),
        horizon=horizon,
        target=target,
        risk_free=risk_free,
        max_weight=max_weight,
        costs=costs,
        sampler=sampler,
        refresh=refresh,
        chains=chains,
        warmup=warmup,
        draws=common.number_or_auto(draws),
        seed=seed,
        device=device,
        strands=strands,
        threads=threads,
        scheduler=scheduler,
        out=out,
        on_progress=lambda done, total: tell([f"{done} of {total} windows are done."], []),
    )
    tell([*result.notices, result.description], [])
    if out is not None:
        result.to_csv(out)
        tell([f"The page is {torchsv.report.backtest_page(result, out / 'report.html')}."], [])
    if csv:
        variance = result.losses("minimum_variance").mean().rename("minimum_variance")
        common.show(result.scores().join(variance, how="right").rename_axis("model"), csv)
    else:
        tables = {
            "Forecasts. A higher log score is better, and the others are losses.": result.scores(),
            "Portfolios. The net return is after --costs.": result.portfolios(),
            f"{result._risk.description} {LEGEND}": result.coverage(),
            "The model confidence set. A model with a small p-value is beaten.": result.confidence_set(),
        }
        for heading, table in tables.items():
            typer.echo(textwrap.fill(heading, 120))
            common.show(table, csv)
            typer.echo()
    common.end_strictly(strict, result.warnings)


def _check_folder(out: Path) -> None:
    """Refuse, before any work is done, a folder whose files the results would replace, unless they are a backtest's."""
    from torchsv.evaluation.backtesting.scoring import TABLE_HEADERS
    from torchsv.runs.folder.replacement import holds_run
    from torchsv.runs.outputs import NOTHING, PAGE, check_replaceable

    if holds_run(out):
        raise RunError(f"{out} already holds a run. Choose another folder.")
    begun = (out / "windows").is_dir()
    beginnings = {f"{name}.csv": header for name, header in TABLE_HEADERS.items()} | {"report.html": PAGE}
    for name, beginning in beginnings.items():
        check_replaceable(out / name, beginning if begun else NOTHING)
