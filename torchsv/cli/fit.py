"""torchsv fit."""

import warnings
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from torchsv.cli import common
from torchsv.cli.common import option
from torchsv.cli.own_model import is_own, load_model, read_observations
from torchsv.cli.reading import reads_files, tell
from torchsv.errors import ConvergenceWarning, RunError, SettingsError

_INTERRUPTED = 130


@reads_files
def fit(
    files: Annotated[list[Path] | None, typer.Argument(metavar="FILE...", help="Files of prices or returns.")] = None,
    model: Annotated[
        str | None,
        option(
            "auto picks the best forecaster. By default svl for one series, else msvl-gft.",
            "NAME|FILE.py:CLASS",
            "Model",
        ),
    ] = None,
    out: Annotated[Path | None, option("The folder for the run; by default a new one under runs.", "RUN")] = None,
    example: Annotated[bool, option("Fit the S&P 500, the NASDAQ and WTI oil.", None, None, "--example")] = False,
    realized: common.Realized = None,
    index: common.Index = None,
    covariates: common.Covariates = None,
    options: common.Options = None,
    groups: common.Groups = None,
    priors: common.Priors = None,
    fix: common.Fix = None,
    demean: Annotated[bool | None, option("Remove the means. By default the model decides.", None, "Model")] = None,
    sampler: Annotated[
        str,
        option(
            "auto, hmc, pgas, hmc+pgas, pmmh, independent-pmmh, smc2, or laplace, which is approximate.",
            "NAME",
            "Sampling",
        ),
    ] = "auto",
    particles: Annotated[int | None, option("For the particle samplers.", "N", "Sampling")] = None,
    tune: Annotated[
        list[str] | None, option("An option of the sampler, as in block=0.", "NAME=VALUE", "Sampling")
    ] = None,
    warm_start: Annotated[
        Path | None, option("Go on from this run's last draws and tuning, with less --warmup.", "RUN", "Sampling")
    ] = None,
    chains: common.Chains = 4,
    warmup: common.Warmup = 300,
    draws: common.Draws = "1000",
    max_draws: common.MaxDraws = None,
    seed: common.Seed = 0,
    device: common.Device = "cpu",
    dtype: Annotated[str, option("The precision.", "float64|float32", "Computing")] = "float64",
    compile: Annotated[
        bool, option("Compile the sampler's loops. It needs a C++ compiler.", None, "Computing", "--compile")
    ] = False,
    threads: common.Threads = None,
    jobs: Annotated[int | None, option("The batches in which the chains run.", "J", "Computing")] = None,
    scheduler: common.Scheduler = None,
    overwrite: common.Overwrite = False,
    strict: common.Strict = False,
    csv: common.Csv = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit a model to files of prices or returns, and store the run."""
    if example == bool(files) or (example and reading):
        raise SettingsError("Give either the files to fit, with any options for reading them, or --example.")
    import torchsv
    from torchsv.data import example_returns

    arguments = common.model_options(options, groups)
    own = load_model(model, arguments) if model and is_own(model) else None
    returns = read_observations(own, files, reading) if files else example_returns()
    name = model or ("svl" if returns.table.shape[1] == 1 else "msvl-gft")
    folder = out or _new_folder("example" if example else name.rpartition(":")[2])
    settings: dict[str, Any] = {
        **common.further_series(realized, index, covariates, reading),
        "options": None if own else arguments,
        "priors": priors,
        "fix": common.assignments(fix),
        "demean": demean,
        "sampler": sampler,
        "particles": particles,
        "sampler_options": {key.replace("-", "_"): value for key, value in common.assignments(tune).items()},
        "start": warm_start,
        "chains": chains,
        "warmup": warmup,
        "draws": common.number_or_auto(draws),
        "max_draws": max_draws,
        "seed": seed,
    }
    computing: dict[str, Any] = {
        "device": device,
        "dtype": dtype,
        "compile": compile,
        "threads": threads,
        "jobs": jobs,
        "scheduler": scheduler,
    }
    sample_and_show(
        lambda: torchsv.fit(
            own or name, returns, out=folder, overwrite=overwrite, progress=True, **settings, **computing
        ),
        folder,
        strict=strict,
        csv=csv,
        replacing=(folder / "run.json").exists(),
    )


def sample_and_show(
    sample: Callable[[], Any], folder: Path, *, strict: bool, csv: bool, replacing: bool = False
) -> None:
    """Sample and print the result, or say how to go on. With `replacing`, the folder holds an older run."""
    from torchsv.runs.folder.replacement import PENDING

    resumable = (folder / PENDING,) if replacing else (folder, folder / PENDING)
    other = "The older run stays until then." if replacing else "With --draws, it goes to another number of draws."
    again = f"To go on from the last checkpoint: torchsv resume {folder}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # they follow the table instead
            result = sample()
    except KeyboardInterrupt:
        tell([f"Interrupted. {again}", other], [])
        raise typer.Exit(_INTERRUPTED) from None
    except RunError as error:
        if isinstance(error.__cause__, OSError) and any((place / "checkpoint.pt").exists() for place in resumable):
            raise RunError(f"{error} {again}") from error
        raise
    if csv:
        common.show(result.summary(), csv)
    else:
        typer.echo(repr(result))
    tell([f"The run is in {folder}. See it with: torchsv report {folder}"], result.warnings if csv else [])
    common.end_strictly(strict, result.all_warnings)


def _new_folder(name: str) -> Path:
    candidates = (Path("runs") / (name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in candidates if not folder.exists())
