"""Options and output that several commands share."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchsv.cli.reading import file_options, tell
from torchsv.errors import DataError, SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from torchsv.data import Returns


def option(text: str, metavar: str | None = None, panel: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


Run = Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run.")]
Csv = Annotated[bool, option("Print the table as CSV.", None, None, "--csv")]
Seed = Annotated[int, option("Equal seeds give equal results.", "S")]
Overwrite = Annotated[bool, option("Replace a run that is already in the folder.", None, None, "--overwrite")]
Strict = Annotated[bool, option("Exit with status 3 if there is any warning about the result.", None, None, "--strict")]
Realized = Annotated[Path | None, option("Realized covariances: one row a day, ROW_COL columns.", "FILE", "Model")]
Index = Annotated[Path | None, option("Prices or returns of one index for each factor.", "FILE", "Model")]
Covariates = Annotated[Path | None, option("Values known before each day.", "FILE", "Model")]
Priors = Annotated[
    str | None, option("default, pooled, tied, ksc, dk, yo, lln, or a TOML file.", "NAME|FILE.toml", "Model")
]
Fix = Annotated[list[str] | None, option("Hold a parameter at a value. May be repeated.", "NAME=VALUE", "Model")]
Options = Annotated[
    list[str] | None,
    option("An option of the model, as in factors=2. May be repeated.", "NAME=VALUE", "Model", "--option"),
]
Groups = Annotated[Path | None, option("For block models: a CSV file with the columns asset, group.", "FILE", "Model")]
Chains = Annotated[int, option("The number of chains.", "C", "Sampling")]
Warmup = Annotated[int, option("Tuning iterations of each chain, which are not kept.", "W", "Sampling")]
Draws = Annotated[
    str, option("Kept iterations of each chain, or auto to sample until they converge.", "D|auto", "Sampling")
]
Refresh = Annotated[bool, option("Replace the draws by a short run of MCMC when they thin out.", None, "Sampling")]
MaxDraws = Annotated[int | None, option("The cap of --draws auto; by default 10,000.", "D", "Sampling")]
Device = Annotated[str, option("Where to compute.", "cpu|cuda", "Computing")]
RunDevice = Annotated[str | None, option("Where to compute; by default where the fit ran.", "cpu|cuda", "Computing")]
Threads = Annotated[int | None, option("The cores to use; by default all.", "K", "Computing")]
Scheduler = Annotated[str | None, option("Run the jobs on this Dask cluster.", "ADDRESS", "Computing")]
Page = Annotated[Path | None, option("Also write an HTML page.", "FILE.html")]


def assignments(texts: list[str] | None) -> dict[str, Any]:
    """`NAME=VALUE` pairs. A value is a number, true or false, a JSON list, or else text."""
    values = {}
    for text in texts or ():
        name, equals, value = text.rpartition("=")
        if not equals:
            raise SettingsError(f"Expected NAME=VALUE, but got {text!r}.")
        values[name.strip()] = _value(value)
    return values


def _value(text: str) -> Any:
    for parse in (json.loads, float, lambda word: {"true": True, "false": False}[word.lower()]):
        try:
            return parse(text)
        except (KeyError, ValueError):
            continue
    return text


def number_or_auto(text: str) -> int | str:
    """Return the value of --draws."""
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is neither a whole number nor auto.", param_hint="--draws") from None


def whole_numbers(text: str, name: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError as error:
        raise SettingsError(f"{name} takes whole numbers with commas between, not {text!r}.") from error


def model_options(texts: list[str] | None, groups: Path | None) -> dict[str, Any]:
    """Return the model's options from the values of --option and the file of --groups."""
    options = {name.replace("-", "_"): value for name, value in assignments(texts).items()}
    if groups is None:
        return options
    import pandas as pd

    try:
        table = pd.read_csv(
            groups, sep=None, engine="python", dtype=str, keep_default_na=False, encoding="utf-8-sig", header=None
        )
        return options | {"groups": dict(zip(table[0].str.strip(), table[1].str.strip(), strict=True))}
    except Exception as error:  # the parsers fail in ways of their own
        raise DataError(f"Could not read two columns, asset and group, from {groups}: {error}") from error


def further_series(
    realized: Path | None, index: Path | None, covariates: Path | None, reading: dict[str, Any]
) -> dict[str, Any]:
    """Read the files that go with the returns, as the arguments `realized`, `index` and `covariates` of a fit."""
    from torchsv.data import read_realized, read_series

    shared = file_options(reading)
    return {
        "realized": realized and read_realized(realized, **shared),
        "index": index and _read_index(index, shared),
        "covariates": covariates and read_series(covariates, **shared),
    }


def _read_index(path: Path, options: dict[str, Any]) -> "Returns":
    from torchsv.data import read_returns

    try:
        returns = read_returns(path, **options)
    except DataError as error:
        fault, advice, _ = str(error).partition(" Pass --input")  # which holds for the main files only
        if not advice:
            raise
        raise DataError(f"{fault} Give the index with some weeks of its earlier days, which will show it.") from None
    tell(returns.notices, [])
    return returns


def end_strictly(strict: bool, warnings: list[str]) -> None:
    """Exit with status 3 if --strict was given and there are warnings. Call it once the command has done its work."""
    from torchsv.runs.sampling.summary import APPROXIMATE

    # An approximate sampler is the user's own choice, and a daily job cannot act on that warning.
    if strict and not all(warning.endswith(APPROXIMATE) for warning in warnings):
        raise typer.Exit(3)


def show(table: "pd.DataFrame", csv: bool) -> None:
    """Print a table, as CSV in full precision or rounded for reading."""
    import pandas as pd

    from torchsv.data import write_csv
    from torchsv.report.text import formatted

    if csv:
        write_csv(table, sys.stdout)
    else:
        typer.echo(
            formatted(table).to_string(index=not isinstance(table.index, pd.RangeIndex) or bool(table.index.name))
        )
