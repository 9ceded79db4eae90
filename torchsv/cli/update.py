"""torchsv update."""

from pathlib import Path
from typing import Annotated, Any

from torchsv.cli import common
from torchsv.cli.reading import Files, reads_files, tell


@reads_files
def update(
    run: common.Run,
    files: Files,
    out: Annotated[Path, common.option("The folder for the updated run.", "NEW")],
    realized: common.Realized = None,
    index: common.Index = None,
    covariates: common.Covariates = None,
    seed: common.Seed = 0,
    overwrite: common.Overwrite = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Carry a fit over new days by filtering, without a refit."""
    import torchsv
    from torchsv.data import read_returns

    fit = torchsv.load(run)
    prices = fit.inputs.last_prices
    usual: dict[str, Any] = {
        "columns": fit.inputs.assets,
        "input": "returns" if prices is None else "prices",
        "previous_prices": prices,
    }
    if prices is None and "input" not in reading:
        del usual["input"]  # so that prices are still told from returns
    returns = read_returns(*files, **usual | reading)
    series = common.further_series(realized, index, covariates, reading)
    updated = fit.update(returns, **series, seed=seed, out=out, overwrite=overwrite)
    tell([*updated.inputs.notices, f"The updated run is in {out}."], [])
