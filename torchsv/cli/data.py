"""torchsv data: the returns as fit would read them."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchsv.cli.reading import Files, reads_files, tell
from torchsv.errors import DataError, SettingsError

if TYPE_CHECKING:
    import pandas as pd


@reads_files
def data(
    files: Files,
    intraday: Annotated[
        str | None,
        typer.Option(
            metavar="plain|subsampled|kernel",
            help="Turn intraday prices into daily realized covariances, for fit --realized.",
        ),
    ] = None,
    interval: Annotated[str, typer.Option(help="The sampling interval of plain and subsampled.")] = "5min",
    *,
    reading: dict[str, Any],
) -> None:
    """Print the returns as fit would read them: CSV on stdout, and what was decided on stderr."""
    from torchsv.data import write_csv

    table = _returns(files, reading) if intraday is None else _realized(files, intraday, interval, reading)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, so that the output reads back
    write_csv(table, sys.stdout)


def _returns(files: list[Path], reading: dict[str, Any]) -> "pd.DataFrame":
    from torchsv.data import read_returns
    from torchsv.data.checks import check_returns

    returns = read_returns(*files, **reading)
    try:
        warnings = check_returns(returns.table)
    except DataError as error:  # the table is still worth seeing
        warnings = [f"fit would refuse these returns. {error}"]
    tell(returns.notices, returns.warnings + warnings)
    return returns.table


def _realized(files: list[Path], method: str, interval: str, reading: dict[str, Any]) -> "pd.DataFrame":
    from torchsv.data import read_series, realized_covariance

    if unused := [name for name in ("start", "end", "input", "gaps", "bad_prices") if name in reading]:
        raise SettingsError(f"--{unused[0].replace('_', '-')} does not go with --intraday.")
    table = realized_covariance(read_series(*files, **reading), method, interval=interval)
    empty = table.isna().any(axis=1).sum()
    tell(
        [f"Realized covariances ({method}) of {len(table)} days, open to close, in percent squared."],
        [f"{empty} of the days have too few prices, and are left empty."] if empty else [],
    )
    return table
