"""torchsv models."""

from typing import Annotated

import typer

from torchsv.cli import common


def models(
    containing: Annotated[str, typer.Argument(metavar="[TEXT]", help="List only the names that hold this text.")] = "",
    csv: common.Csv = False,
) -> None:
    """List the models by name."""
    import pandas as pd

    from torchsv.models.registry import presets

    rows = [(name, p.description, " ".join(p.options)) for name, p in presets().items() if containing.lower() in name]
    if csv:
        common.show(pd.DataFrame(rows, columns=["model", "description", "options"]), csv)
        return
    for name, description, options in rows:
        typer.echo(f"{name:20}{description}{f' (options: {options})' if options else ''}")
