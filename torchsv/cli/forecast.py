"""torchsv forecast."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchsv.cli import common, portfolio, reading
from torchsv.cli.common import option
from torchsv.errors import SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from torchsv.evaluation import Book, Forecast

# How each saved table begins, by which an earlier one is told from a user's own.
_HEADERS = {"paths": "path,day,", "scenarios": r"path,(?!day,).*\n0,", "covariance": "cumulative_covariance,"}
_RISK_MODEL = {name: f"{name}," for name in ("loadings", "factor_covariance", "specific_variances")}
_SHOWN_OF_MANY = 10  # assets, in a terminal


def forecast(
    run: common.Run,
    horizon: Annotated[int, option("The days ahead.", "H")] = 1,
    weights: portfolio.Weights = None,
    positions: portfolio.Positions = None,
    units: portfolio.Units = None,
    level: portfolio.Levels = None,
    given: Annotated[str | None, option("A stress test: the first day's returns of some assets.", "A=-5,B=2")] = None,
    paths: Annotated[int, option("The number of simulated paths.", "N")] = 10_000,
    save_paths: Annotated[Path | None, option("Write the simulated returns as CSV.", "FILE")] = None,
    save_scenarios: Annotated[Path | None, option("Write each path's simple returns over the horizon.", "FILE")] = None,
    save_covariance: Annotated[Path | None, option("Write the covariance matrix over the horizon.", "FILE")] = None,
    save_risk_model: Annotated[
        Path | None, option("Write its loadings, factor covariance and specific variances.", "FOLDER")
    ] = None,
    pairs: Annotated[
        bool, option("With --csv, give every pair even of over 100 assets.", None, None, "--pairs")
    ] = False,
    seed: common.Seed = 0,
    device: common.RunDevice = None,
    csv: common.Csv = False,
    strict: common.Strict = False,
    covariates: Annotated[Path | None, option("Those of the days ahead, if the fit had any.", "FILE")] = None,
    field: Annotated[str | None, option("The column of the positions or weights.", "NAME", "Reading files")] = None,
    decimal: reading.Decimal = None,
    sheet: reading.Sheet = None,
    encoding: reading.Encoding = None,
) -> None:
    """Forecast returns, volatilities, correlations, and the risk of a portfolio or of a book of positions."""
    import pandas as pd

    import torchsv
    from torchsv.data import read_series
    from torchsv.evaluation.forecasting.book import BOOK_LEVELS
    from torchsv.runs.outputs import check_replaceable, make_folder, write_tables
    from torchsv.runs.sampling.moments import MANY_ASSETS

    asked, headers = zip(_HEADERS, (save_paths, save_scenarios, save_covariance), strict=True), _HEADERS | _RISK_MODEL
    files = {name: path for name, path in asked if path is not None}
    if save_risk_model is not None:
        files |= {name: save_risk_model / f"{name}.csv" for name in _RISK_MODEL}
    for name, path in files.items():
        check_replaceable(path, headers[name])
    if len({path.resolve() for path in files.values()}) < len(files):
        raise SettingsError("Each table that is saved needs a file of its own.")
    if weights is not None and positions is not None:
        raise SettingsError("Give --weights or --positions, not both.")
    fit, kind = torchsv.load(run, device=device), "weights" if positions is None else "positions"
    options = {"field": field, "decimal": decimal, "sheet": sheet, "encoding": encoding}
    held = portfolio.holdings(weights if positions is None else positions, fit.inputs.assets, kind, **options)
    levels = portfolio.levels(level, (0.99,) if positions is None else BOOK_LEVELS)
    move = None if given is None else portfolio.named_numbers(given, "--given takes A=-5,B=2")
    result = fit.forecast(
        horizon, paths=paths, covariates=covariates and read_series(covariates), seed=seed, given=move
    )
    pairs = len(fit.inputs.assets) <= MANY_ASSETS or (pairs and csv)
    if positions is None:
        report = _portfolio_report(result, {one: result.risk(held, one) for one in levels}, csv, pairs)
    else:
        report = _book_report(result, result.book(held, units=units), levels, csv, pairs)
    tables = {name: _saved_table(result, name, units) for name in files if name in _HEADERS}
    if save_risk_model is not None:
        found = result.risk_model(cumulative=True)._asdict()
        tables |= {name: pd.DataFrame(table).rename_axis(name) for name, table in found.items()}
        make_folder(save_risk_model)
    write_tables({files[name]: (table, headers[name]) for name, table in tables.items()})
    for place, (heading, table) in enumerate(report.items()):
        if not csv:
            typer.echo(f"\n{heading}" if place else heading)
        common.show(table, csv)
    common.end_strictly(strict, result.warnings)


def _portfolio_report(
    result: "Forecast", risks: dict[float, "pd.DataFrame"], csv: bool, pairs: bool
) -> dict[str, "pd.DataFrame"]:
    """Return the tables to print under their headings, or for CSV one long table. One level gets no column."""
    import pandas as pd

    table = result.table(pairs=pairs)
    if csv:
        long = _long(pd.concat(risks, names=["level"])).assign(series="portfolio")
        return {"": pd.concat([table, long if len(risks) > 1 else long.drop(columns="level")], ignore_index=True)}
    shown = table[table["day"].isin([1, len(result.mean)]) & ~table["quantity"].str.contains("covariance")]
    more = "--csv gives every day, and the covariances."
    if not pairs:
        shown = shown[shown["series"].isin(result.mean.columns[:_SHOWN_OF_MANY])]
        more = f"These are the first {_SHOWN_OF_MANY} assets. --csv gives every asset and day."
    heading = f"Means and 90% intervals on the first and last day. {more}"
    return {heading: shown.reset_index(drop=True)} | {
        f"The portfolio's risk at {level:.1%}, as positive losses in the returns' units.": risk
        for level, risk in risks.items()
    }


def _book_report(
    result: "Forecast", book: "Book", levels: tuple[float, ...], csv: bool, pairs: bool
) -> dict[str, "pd.DataFrame"]:
    """Return the same for a book. Its contributions are those up to the last day."""
    import pandas as pd

    risk, last = book.risk(levels), len(result.mean)
    if csv:
        parts = pd.concat({(last, level): book.contributions(level) for level in levels})
        parts = parts[["value_at_risk", "expected_shortfall"]].add_suffix("_contribution")
        long = [_long(risk).assign(series="book"), _long(parts.rename_axis(["day", "level", "series"]))]
        return {"": pd.concat([result.table(pairs=pairs), *long], ignore_index=True)}
    parts = book.contributions(max(levels)).query("position != 0")
    heading = f"Each asset's part of the risk at {max(levels):.1%}, up to day {last}, and its share of the shortfall."
    if len(parts) > 3 * _SHOWN_OF_MANY:
        heading += f" These are the {_SHOWN_OF_MANY} largest of {len(parts)}; --csv gives all."
        parts = parts.sort_values("share", key=abs, ascending=False).head(_SHOWN_OF_MANY)
    return {
        f"{book.description}\nUp to the first and last day, with Monte Carlo errors (se).": risk.loc[sorted({1, last})],
        heading: parts,
    }


def _long(table: "pd.DataFrame") -> "pd.DataFrame":
    return table.melt(var_name="quantity", value_name="mean", ignore_index=False).reset_index()


def _saved_table(result: "Forecast", name: str, units: str | None) -> "pd.DataFrame":
    import pandas as pd

    if name == "scenarios":
        return result.scenarios(units=units)
    if name == "covariance":
        return result.covariance_matrix(cumulative=True).rename_axis("cumulative_covariance")
    rows = pd.MultiIndex.from_product([range(len(result.returns)), result.mean.index], names=["path", "day"])
    return pd.DataFrame(result.returns.flatten(0, 1).numpy(), rows, result.mean.columns)
