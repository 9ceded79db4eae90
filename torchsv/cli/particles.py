"""torchsv particles."""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchsv.cli import common
from torchsv.cli.common import option
from torchsv.cli.own_model import is_own, load_model, read_observations
from torchsv.cli.reading import reads_files, tell
from torchsv.errors import SettingsError


@reads_files
def particles(
    run: Annotated[Path, typer.Argument(metavar="RUN|FILE", help="The folder of a run, or a file of observations.")],
    counts: Annotated[str, option("The particle counts to try.", "N,N")] = "50,200,1000",
    proposals: Annotated[str | None, option("By default bootstrap, and for a run also twisted.", "A,B")] = None,
    repeats: Annotated[int, option("Filters for each count and proposal.", "R")] = 16,
    sweeps: Annotated[
        int | None, option("Of conditional SMC, for the update rate; by default 20 for a run, else none.", "S")
    ] = None,
    out: Annotated[
        Path | None, option("For the page and TensorBoard's curves; by default in the run.", "FOLDER")
    ] = None,
    keep: Annotated[Path | None, option("Keeps finished rows, so that a stopped study goes on.", "FOLDER")] = None,
    model: Annotated[str | None, option("The model for a file, or a run's own.", "NAME|FILE.py:CLASS", "Model")] = None,
    options: common.Options = None,
    fix: Annotated[
        list[str] | None, option("A parameter's value. May be repeated.", "NAME=VALUE", "For a file")
    ] = None,
    covariates: Annotated[Path | None, option("Values known before each step.", "FILE", "For a file")] = None,
    resamplers: Annotated[str | None, option("By default systematic.", "A,B", "For a file")] = None,
    sqmc: Annotated[bool, option("Set SQMC beside each filter.", None, "For a file", "--sqmc")] = False,
    seed: common.Seed = 0,
    scheduler: common.Scheduler = None,
    device: Annotated[
        str | None, option("By default where the fit ran. For a file, there may be several.", "cpu,cuda", "Computing")
    ] = None,
    csv: common.Csv = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Measure what each particle count buys, for a fit or for any model at given parameters, and recommend one."""
    import torchsv
    from torchsv.runs.outputs import PAGE, check_replaceable

    if run.is_file() and (model is None or out is None):
        raise SettingsError("A study of a file needs --model, its parameters as --fix NAME=VALUE, and a folder --out.")
    if not run.is_file() and (fix or covariates or resamplers or sqmc or reading):
        raise SettingsError(f"{run} is no file of observations, which --fix, --resamplers, --sqmc and the like need.")
    folder, sizes = out or run, common.whole_numbers(counts, "--counts")
    check_replaceable(folder / "particles.html", PAGE)
    settings: dict[str, Any] = {"repeats": repeats, "seed": seed, "scheduler": scheduler, "keep": keep}
    settings |= {} if sweeps is None else {"sweeps": sweeps}
    settings |= {"proposals": proposals.split(",")} if proposals else {}
    arguments = common.model_options(options, None)
    if model is not None and run.is_file():
        built, y, known = _model_and_data(model, arguments, run, covariates, reading)
        settings |= {"resamplers": (resamplers or "systematic").split(","), "devices": (device or "cpu").split(",")}
        settings |= {"quasi": [False, True] if sqmc else [False], "covariates": known}
        study = torchsv.evaluation.study_filters(built, common.assignments(fix), y, sizes, **settings)
    else:
        fit = torchsv.load(run, model=None if model is None else load_model(model, arguments))
        study = torchsv.evaluation.study_particles(fit, sizes, device=device, **settings)
    common.show(study.table, csv)
    torchsv.report.particles_events(study, folder / "tensorboard")
    page = torchsv.report.particles_page(study, folder / "particles.html")
    tell([study.advice, f"The plot is in {page}."], [])


def _model_and_data(
    name: str, options: dict[str, Any], file: Path, covariates: Path | None, reading: dict[str, Any]
) -> tuple[Any, Any, Any]:
    """Return the model, and its observations and covariates as a fit would have them, but with their means left in."""
    from torchsv.runs.recipe import Recipe

    own = load_model(name, options) if is_own(name) else None
    recipe = Recipe(own or name, {} if own else options, demean=False)
    observations = read_observations(own, [file], reading)
    tell(observations.notices, observations.warnings)
    known = common.further_series(None, None, covariates, reading)["covariates"]
    model, inputs = recipe.prepare(observations.table, covariates=known)
    return model, inputs.y, inputs.covariates
