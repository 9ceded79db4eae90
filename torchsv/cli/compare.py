"""torchsv compare."""

from pathlib import Path
from typing import Annotated

import typer

from torchsv.cli import common
from torchsv.cli.common import option
from torchsv.cli.reading import tell


def compare(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Runs on the same data.")],
    method: Annotated[str, option("Which estimate ranks the runs.", "importance|chib")] = "importance",
    draws: Annotated[int, option("Importance draws, each with its own filter.", "D")] = 256,
    particles: Annotated[int | None, option("By default a pilot run decides.", "N")] = None,
    seed: common.Seed = 0,
    scheduler: common.Scheduler = None,
    device: common.RunDevice = None,
    page: common.Page = None,
    csv: common.Csv = False,
) -> None:
    """Compare runs by their marginal likelihood and DIC."""
    import torchsv
    from torchsv.runs.outputs import PAGE, check_replaceable

    if page is not None:
        check_replaceable(page, PAGE)
    fits = [torchsv.load(run) for run in runs]
    table = torchsv.evaluation.compare(
        fits, method=method, draws=draws, particles=particles, seed=seed, scheduler=scheduler, device=device
    )
    common.show(table if csv else table.drop(columns="warning"), csv)
    tell([], [f"{name}: {warning}" for name, warning in table["warning"].items() if warning])
    if page is not None:
        torchsv.report.comparison_page(table, page)
