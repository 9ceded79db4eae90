"""The command line. Commands import the library when they run, so that `--help` is quick."""

import atexit
import gc
import sys
import warnings
from typing import Any

import typer

from torchsv.cli import (
    backtest,
    check,
    compare,
    data,
    fit,
    forecast,
    models,
    order,
    particles,
    report,
    resume,
    simulate,
    update,
)
from torchsv.errors import TorchsvError, TorchsvWarning
from torchsv.limits import keep_freed_memory

app = typer.Typer(
    help="Stochastic volatility and sequential Monte Carlo on PyTorch.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    fit.fit,
    resume.resume,
    update.update,
    forecast.forecast,
    check.check,
    report.report,
    compare.compare,
    backtest.backtest,
    particles.particles,
    order.order,
    data.data,
    simulate.simulate,
    models.models,
):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    """A user's mistake ends with its message and status 1, and no traceback."""
    keep_freed_memory()
    atexit.register(gc.freeze)  # which spares a last collection of all that torch and Numba made: about a second
    gc.set_threshold(*gc.get_threshold()[:2], 1000)  # and this spares the full collections during their imports
    with warnings.catch_warnings():
        warnings.simplefilter("default", TorchsvWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="torchsv")
        except TorchsvError as error:
            typer.echo(f"Error: {error}", err=True)
            sys.exit(1)
        except MemoryError:
            typer.echo("Error: The memory ran out. Take smaller sizes, or fewer assets or days.", err=True)
            sys.exit(1)
        except OSError as error:
            typer.echo(f"Error: {error.strerror or error}{f': {error.filename}' if error.filename else ''}", err=True)
            sys.exit(1)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)
