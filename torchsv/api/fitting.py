"""Fit a model, and go on with a stored fit."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchsv.api.progress import announce, progress_bar
from torchsv.api.result import Fit
from torchsv.api.sequences import as_one_table
from torchsv.api.starting import inherited_options, open_start, resolve_start
from torchsv.api.warning import warn
from torchsv.core.model import StateSpaceModel
from torchsv.core.returns import returns_view
from torchsv.data.checks import check_returns
from torchsv.data.series import as_returns, checked_index
from torchsv.errors import ModelError, RunError, SettingsError
from torchsv.limits import LIMITS, check_options, check_size, check_sizes
from torchsv.mcmc import Kernel
from torchsv.report.dashboard import Dashboard
from torchsv.runs.folder import directory, replacement
from torchsv.runs.inputs import Inputs
from torchsv.runs.recipe import Priors, Recipe
from torchsv.runs.run import ModelRecord
from torchsv.runs.sampling.rounds import Round, Sampling
from torchsv.runs.sampling.sampler import Sampler
from torchsv.runs.sampling.settings import Settings, usable_device
from torchsv.runs.sampling.starts import Start
from torchsv.runs.sampling.stopping import draw_settings
from torchsv.runs.stages import run_first_stage


def fit(
    model: str | StateSpaceModel,
    returns: Any,
    *,
    realized: Any = None,
    index: Any = None,
    covariates: Any = None,
    options: Mapping[str, Any] | None = None,
    priors: Priors = None,
    fix: Mapping[str, Any] | None = None,
    demean: bool | None = None,
    sampler: str | Callable[..., Kernel] | Sampler = "auto",
    particles: int | None = None,
    sampler_options: Mapping[str, Any] | None = None,
    start: Fit | Mapping[str, Any] | str | Path | None = None,
    compile: bool = False,
    chains: int = 4,
    warmup: int = 300,
    draws: int | str = 1000,
    max_draws: int | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    dtype: str | torch.dtype = torch.float64,
    threads: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Fit:
    """Draw from the posterior of a model, given by name or as an object, of which a copy is used.

    Args:
        returns: A DataFrame, Series, array or tensor with days in rows, or what `data.read_returns` gives. For a
            model object, a list of tables or an array `(sequences, T, m)` is a `core.Panel` of independent sequences.
        realized: Realized covariances: a table with ROW_COL columns, or a `(T, p, p)` array.
        index: The returns of one index for each factor, for the factor models that take them.
        covariates: Values that are known before each day, with one row for each row of the returns.
        options: Those of a named model, such as `groups`, `factors` or `order`.
        priors: The name of a set, a TOML file, or a mapping from parameters to priors.
        fix: Values for parameters or their elements, as in `{"mu": 0}`.
        demean: Whether to remove each series' mean. By default the model decides.
        sampler: "auto", "hmc", "pgas", "hmc+pgas", "pmmh", "independent-pmmh" or "smc2"; "laplace", which is quick
            and approximate; or your own, as a subclass of `mcmc.Kernel`, a function `(model, data)` that returns a
            kernel, or a `runs.Sampler`. `sampler_options` tune it.
        particles: The number of particles, for the samplers that use them. It overrides one in `sampler_options`.
        start: Values of parameters or their elements at which the chains start, as in `{"phi_h": 0.9}`. Or an earlier
            fit, or its folder: they then go on from its last draws, with its groups and, for the same model and
            sampler, its tuning, so that a quarter of the `warmup` is enough.
        compile: Run the sampler's filters, sweeps and gradients as compiled code, which needs a C++ compiler;
            or on a GPU as CUDA graphs.
        warmup, draws: The iterations of each of the `chains` that tune the sampler, and those that are then kept.
            With `draws="auto"` the chains go on until they have converged, or have `max_draws`, by default 10,000.
        threads: The cores to use; by default as many as torch does, or one for a small problem.
        jobs: The batches in which the chains run, each in a process or on a worker of the Dask `scheduler`.
        out: A folder for the run, its checkpoints and its TensorBoard events.
        overwrite: Replace a run that is in `out`. It stays as it is until this one has finished.
        progress: Show what is decided, and a progress bar. By default only on a terminal.
    """
    tuning = dict(sampler_options or {}) | ({} if particles is None else {"particles": particles})
    tuning |= {"compile": True} if compile else {}
    length = draw_settings(draws, max_draws)
    check_sizes(chains=chains, particles=particles, threads=threads, jobs=jobs)
    check_size("warmup", warmup, least=0)
    check_options(tuning)
    if isinstance(model, StateSpaceModel):
        model, returns, covariates = as_one_table(model, returns, covariates)
    financial = isinstance(model, str) or bool(returns_view(model).assets)
    given = as_returns(returns, financial=financial, beside=(realized, index, covariates))
    found = check_returns(given.table) if financial else []
    index, index_warnings = checked_index(index)
    earlier = open_start(start)
    options = inherited_options(earlier, model, list(given.table.columns)) | dict(options or {})
    recipe = Recipe(model, options, priors, fix or {}, demean)
    built, inputs = recipe.prepare(given.table, realized=realized, index=index, covariates=covariates)
    notes: dict[str, Any] = {
        "notices": given.notices + inputs.notices,
        "warnings": given.warnings + found + index_warnings + inputs.warnings,
    }
    inputs = replace(inputs, units=given.units, last_prices=given.last_prices, **notes)
    place = str(usable_device(device, remote=scheduler is not None))
    precision = str(dtype).removeprefix("torch.")
    settings = Settings(
        chains, warmup, seed=seed, sampler=sampler, options=tuning, device=place, dtype=precision, **length
    )
    large = Sampling(built, inputs.y, inputs.covariates, settings).is_large()
    if jobs is None:
        jobs = 2 if large and chains > 1 and place == "cpu" else 1
    if threads is None:
        threads = settings.threads if large or jobs > 1 else 1
    settings = replace(settings, jobs=jobs, threads=threads)
    how = Sampling(built, inputs.y, inputs.covariates, settings).check()
    warm = None if earlier is None else resolve_start(earlier, built, built.as_data(inputs.data), settings)
    with ExitStack() as stack:
        folder = None if out is None else Path(out)
        if folder is not None:
            replacement.check_destination(folder, overwrite=overwrite)  # before a lock is left in a user's folder
            stack.enter_context(replacement.held(folder))
            replacement.check_destination(folder, overwrite=overwrite)
        announce([*inputs.notices, f"Sampler: {how}."], progress)
        warn(inputs.warnings)
        run_first_stage(built, recipe, inputs, settings)
        working = folder
        if folder is not None:
            pending = replacement.holds_run(folder)
            with replacement.new_files(folder, pending=pending) as files:
                directory.write_start(files, built, inputs, settings, warm)
            working = folder / replacement.PENDING if pending else folder
        result = _sample(built, inputs, settings, warm, working, scheduler, progress)
        if folder is not None:
            _replace_older_run(folder, result)
    warn(result.warnings, result.warnings)
    return result


def resume(
    path: str | Path,
    *,
    draws: int | str | None = None,
    max_draws: int | None = None,
    model: StateSpaceModel | None = None,
    sampler: Callable[..., Kernel] | Sampler | None = None,
    sampler_options: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Fit:
    """Finish an interrupted run, or extend one to `draws` in all. The draws are those of an unbroken run.

    With `draws="auto"` it is extended until it has converged, or has `max_draws`, by default 10,000.
    Until an extension has finished, `draws` may be lowered again, down to the number that the run had.
    An interrupted fit that was to overwrite the run goes on, and replaces it when it has finished.

    A run stores no code. So hand over again whatever was your own: the `model`, the `sampler`, and any objects
    among the `sampler_options`. It goes on where it ran before, or on another `device`, which has other random numbers.
    """
    folder = Path(path)
    if draws is None and max_draws is not None:
        draws = "auto"
    if draws is not None:
        draw_settings(draws, max_draws)  # which refuses a bad number before anything is touched
    if not replacement.current(folder, "run.json").is_file():
        directory.read_start(folder, None)  # which says what is wrong, before a lock is left in the folder
    with replacement.held(folder):
        place = folder
        if replacement.holds_run(folder / replacement.PENDING):
            place = folder / replacement.PENDING
            announce([f"Going on with the fit that is to replace the run. To drop it, delete {place}."], progress)
        objects = (sampler, sampler_options)
        result = _resume_in(place, draws, max_draws, copy.deepcopy(model), objects, scheduler, device, progress)
        _replace_older_run(folder, result)
    warn(result.all_warnings, result.warnings)
    return result


def _resume_in(
    folder: Path,
    draws: int | str | None,
    max_draws: int | None,
    model: StateSpaceModel | None,
    objects: tuple[Any, Any],
    scheduler: str | None,
    device: str | torch.device | None,
    progress: bool | None,
) -> Fit:
    """Resume the run in a locked folder. `objects` are the user's own sampler and options, if it had any."""
    status, record, settings, inputs, model = directory.read_start(folder, model)
    if model is None:
        raise ModelError(f"{record.name} is your own model. Hand it over, as model=... or --model FILE.py:CLASS.")
    checkpoints = directory.Checkpoints(folder)
    finished = directory.read_run(Fit, folder, model) if (folder / "posterior.pt").exists() else None
    if draws is not None:
        made = 0 if finished is None else finished.posterior.draws
        settings = replace(settings, **draw_settings(draws, max_draws, made=made))
    if finished is not None:
        if settings.draws < finished.posterior.draws:
            raise SettingsError(f"The run has {finished.posterior.draws} draws, and cannot be cut to {draws}.")
        goes_on = settings.max_draws is not None and (draws is not None or status != "finished")
        if settings.draws == finished.posterior.draws and not (goes_on and not finished.converged):
            if status != "finished":  # an extension is taken back
                checkpoints.rewind(settings.warmup + settings.draws)
                directory.write_results(folder, finished)
                checkpoints.end_extension()
            return finished
    if status == "finished" and not (folder / "checkpoint.pt").exists():
        raise RunError(f"{folder} has no checkpoint, as after an update, so it cannot be extended.")
    if settings.draws > LIMITS["draws"]:  # as an earlier release would store
        raise SettingsError(f"The run is set for {settings.draws:,} draws, past the limit. Give another number.")
    place = usable_device(settings.device if device is None else device, remote=scheduler is not None)
    settings = replace(settings.with_objects(*objects), device=str(place))
    Sampling(model, inputs.y, inputs.covariates, settings).check()
    directory.write_manifest(folder, record, settings, {"status": "running"})
    if status == "finished":
        checkpoints.begin_extension()
    checkpoints.rewind(settings.warmup + (settings.max_draws or settings.draws))
    result = _sample(model, inputs, settings, directory.read_warm_start(folder), folder, scheduler, progress)
    checkpoints.end_extension()
    return result


def _replace_older_run(folder: Path, result: Fit) -> None:
    """Let a finished fit that ran beside an older run replace it, and note which version the folder then holds."""
    if result.path != folder:
        replacement.commit(folder / replacement.PENDING)
        result.path = folder
    result._versions[folder.resolve()] = replacement.version(folder)


def _sample(
    model: StateSpaceModel,
    inputs: Inputs,
    settings: Settings,
    warm: Start | None,
    folder: Path | None,
    scheduler: str | None,
    progress: bool | None,
) -> Fit:
    """Run the sampler to its end. With a folder, start from its checkpoint, and store progress and result there."""
    sampling, record = Sampling(model, inputs.y, inputs.covariates, settings).starting(warm), ModelRecord.of(model)
    if settings.options.get("compile") and settings.device == "cpu":
        announce(["Compiling, unless this model has been compiled before. That can take a minute or two."], progress)
    if settings.max_draws is not None:
        announce([f"Sampling until the chains have converged, up to {settings.max_draws:,} draws each."], progress)
    with ExitStack() as stack:
        observers: list[Callable[[Round], object]] = []
        saved = []
        if folder is not None:
            checkpoints = directory.Checkpoints(folder)
            saved = checkpoints.read()
            stack.callback(checkpoints.flush)
            observers += [
                checkpoints,
                stack.enter_context(Dashboard(folder / "tensorboard", record, inputs, settings)),
            ]
        observers += stack.enter_context(progress_bar(model, settings, progress))
        posterior = sampling.run(saved, observers, scheduler)[0]
    result = Fit(record, inputs, replace(settings, draws=posterior.draws), posterior, model, path=folder)
    if folder is not None:
        directory.write_results(folder, result)
    return result
