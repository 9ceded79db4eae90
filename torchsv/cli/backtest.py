"""torchsv backtest."""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchsv.cli import common
from torchsv.cli.common import option
from torchsv.cli.reading import Files, reads_files, tell


@reads_files
def backtest(
    files: Files,
    models: Annotated[
        str, option("Models, and the baselines garch-dcc, garch-bekk, garch-gft-dcs, equal-weight.", "A,B")
    ],
    first: Annotated[str | None, option("The first day to forecast.", "DATE")] = None,
    days: Annotated[int, option("Without --first, forecast this many last days.", "N")] = 250,
    refit: Annotated[int, option("The days between fits.", "K")] = 63,
    window: Annotated[int | None, option("Fit to a rolling window of this many days.", "N")] = None,
    target: Annotated[float | None, option("The daily mean of the target-return portfolio.")] = None,
    risk_free: Annotated[float, option("The daily risk-free return.")] = 0.0,
    out: Annotated[
        Path | None, option("Keep windows, tables and a page here. The same command resumes.", "FOLDER")
    ] = None,
    realized: common.Realized = None,
    index: common.Index = None,
    options: common.Options = None,
    groups: common.Groups = None,
    priors: common.Priors = None,
    chains: common.Chains = 2,
    warmup: common.Warmup = 300,
    draws: common.Draws = 300,
    seed: common.Seed = 0,
    device: common.Device = "cpu",
    strands: Annotated[int, option("The windows that run side by side.", "N", "Computing")] = 2,
    threads: common.Threads = None,
    scheduler: common.Scheduler = None,
    csv: common.Csv = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Score one-day forecasts and portfolios out of sample."""
    import torchsv
    from torchsv.runs.memory import keep_freed_memory

    keep_freed_memory()
    returns = torchsv.data.read_returns(*files, **reading)
    tell(returns.notices, returns.warnings)
    result = torchsv.evaluation.backtest(
        [name.strip() for name in models.split(",")],
        returns,
        first=first or -days,
        refit=refit,
        window=window,
        **common.further_series(realized, index, None, reading),
        options=common.model_options(options, groups),
        priors=priors,
        target=target,
        risk_free=risk_free,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        device=device,
        strands=strands,
        threads=threads,
        scheduler=scheduler,
        out=out,
        on_progress=lambda done, total: tell([f"{done} of {total} windows are done."], []),
    )
    tell([result.description], result.warnings)
    if out is not None:
        result.to_csv(out)
        tell([f"The page is {torchsv.report.backtest_page(result, out / 'report.html')}."], [])
    if csv:
        variance = result.losses("minimum_variance").mean().rename("minimum_variance")
        common.show(result.scores().join(variance, how="right").rename_axis("model"), csv)
        return
    for table in (result.scores(), result.portfolios(), result.coverage(), result.confidence_set()):
        common.show(table, csv)
        typer.echo()
