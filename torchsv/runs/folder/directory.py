"""The run directory. `docs/run-format.md` describes its files."""

from __future__ import annotations

import dataclasses
import time
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from torchsv.core.model import StateSpaceModel
from torchsv.core.panel import Panel
from torchsv.errors import ModelError, RunError
from torchsv.models.registry import build
from torchsv.runs.folder.replacement import Version, check_destination, current, held, holds_run, new_files, version
from torchsv.runs.inputs import Inputs
from torchsv.runs.jobs.fingerprint import fingerprint
from torchsv.runs.jobs.results import decode, encode
from torchsv.runs.outputs import write_table
from torchsv.runs.run import ModelRecord, Run
from torchsv.runs.sampling.posterior import Posterior
from torchsv.runs.sampling.rounds import Round, iteration_of
from torchsv.runs.sampling.sampler import Saved
from torchsv.runs.sampling.settings import Settings
from torchsv.runs.sampling.starts import Start
from torchsv.runs.sampling.summary import sampler_figures
from torchsv.runs.storage import load_json, load_tensors, reading, replacing, save_json, save_tensors

_Run = TypeVar("_Run", bound=Run)

FORMAT_VERSION = 2


def write_start(
    folder: Path, model: StateSpaceModel, inputs: Inputs, settings: Settings, warm: Start | None = None
) -> None:
    """Write all that is needed to run the fit from its beginning."""
    if warm is not None:
        save_tensors(folder / "start.pt", warm._asdict())
    write_table(folder / "returns.csv", inputs.returns)
    save_tensors(folder / "inputs.pt", encode(vars(inputs)))
    save_tensors(folder / "model.pt", dict(model.state_dict()))
    write_manifest(folder, ModelRecord.of(model), settings, {"status": "running"})


def save_run(
    folder: Path, run: Run, *, overwrite: bool, unless_stored: bool = False, expected: Version | None = None
) -> Version:
    """Store a finished run, whole or not at all, and return the folder's new version.

    With `unless_stored`, a folder that holds the run already is left alone. With `expected`, any other run that is
    not of that version is left alone too, and the call fails.
    """
    check_destination(folder, overwrite=overwrite or unless_stored)  # before a lock is left in a user's folder
    with held(folder):
        if unless_stored and _holds(folder, run):
            return version(folder)
        check_destination(folder, overwrite=overwrite)
        if expected is not None and holds_run(folder) and version(folder) != expected:
            raise RunError(
                f"The run in {folder} has changed since it was read, as when two updates run at once. Replacing it "
                "would lose that change, so nothing was written. Update the run as it is now."
            )
        with new_files(folder) as place:
            write_start(place, run.model, run.inputs, run.settings)
            write_results(place, run)
        return version(folder)


def _holds(folder: Path, run: Run) -> bool:
    """Whether the run in a folder has the same data and draws, and was filtered to the same scores."""
    try:
        stored = read_run(Run, folder, None)
    except (RunError, ModelError):
        return False
    first, second = (
        fingerprint([each.inputs.returns, each.inputs.y, each.inputs.covariates, each.posterior.params])
        for each in (stored, run)
    )
    was, now = (np.array(each.carried["log_scores"] if each.carried else []) for each in (stored, run))
    return first == second and was.shape == now.shape and np.allclose(was, now, equal_nan=True)


def write_results(folder: Path, run: Run) -> None:
    """Write the draws and their summary, and then mark the run as finished."""
    posterior = run.posterior
    stored = {"posterior": vars(posterior), "carried": run.carried, "summary": encode(run.summary())}
    save_tensors(folder / "posterior.pt", stored)
    write_table(folder / "summary.csv", run.summary())
    results = {
        name: getattr(posterior, name)
        for name in ("sampler", "description", "approximate", "warmup_seconds", "sampling_seconds")
    }
    results |= sampler_figures(posterior) | {"converged": run.converged, "warnings": run.warnings}
    results["data_warnings"] = run.inputs.warnings
    write_manifest(folder, run.record, run.settings, {"status": "finished", **results})


def write_manifest(folder: Path, record: ModelRecord, settings: Settings, state: dict[str, Any]) -> None:
    """Write `run.json`. `state` holds the run's status and, once it has finished, its diagnostics."""
    versions = {"torchsv": metadata.version("torchsv"), "torch": str(torch.__version__)}
    head = {"format_version": FORMAT_VERSION, **state, "versions": versions}
    save_json(folder / "run.json", head | {"settings": settings.as_stored(), "model": vars(record)})


class Checkpoints:
    """An observer that stores every round, unless that would take over a twentieth of the time.

    While a finished run is being extended, the checkpoint at which it had finished is kept too. So a mistaken
    number of draws can be taken back although the chains have gone past the number that was meant.
    """

    def __init__(self, folder: Path) -> None:
        self._path, self._finished = folder / "checkpoint.pt", folder / "checkpoint-finished.pt"
        self._unsaved: list[Saved] | None = None
        self._due = 0.0

    def __call__(self, progress: Round) -> None:
        self._unsaved = progress.saved
        if progress.finished or time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved is not None:
            began = time.monotonic()
            save_tensors(self._path, self._unsaved)
            self._unsaved, self._due = None, began + 20 * (time.monotonic() - began)

    def read(self) -> list[Saved]:
        return load_tensors(self._path) if self._path.exists() else []

    def begin_extension(self) -> None:
        with replacing(self._finished) as file:
            file.write(self._path.read_bytes())

    def end_extension(self) -> None:
        self._finished.unlink(missing_ok=True)

    def rewind(self, iterations: int) -> None:
        """Go back, if need be, to a point at which no chain is past `iterations`: at worst, to the beginning."""
        if _furthest(self.read()) <= iterations:
            return
        earlier = load_tensors(self._finished) if self._finished.exists() else []
        save_tensors(self._path, earlier if _furthest(earlier) <= iterations else [])


def _furthest(saved: list[Saved]) -> int:
    return max(map(iteration_of, saved), default=0)


def read_start(
    folder: Path, model: StateSpaceModel | None
) -> tuple[str, ModelRecord, Settings, Inputs, StateSpaceModel | None]:
    """A run's status, and what `write_start` stored. A model that is handed over gets the stored state."""
    if not current(folder, "run.json").is_file():
        raise RunError(f"{folder} is not a run: it has no run.json.")
    manifest = load_json(current(folder, "run.json"))
    with reading(current(folder, "run.json")):
        if manifest["format_version"] > FORMAT_VERSION:
            raise RunError(
                f"{folder} has format {manifest['format_version']}, and this torchsv reads up to "
                f"{FORMAT_VERSION}. Upgrade torchsv."
            )
        status, record, settings = (
            manifest["status"],
            ModelRecord(**manifest["model"]),
            Settings(**manifest["settings"]),
        )
        if status == "starting":
            raise RunError(f"{folder} was cut off before it held its data. Fit again, with --overwrite.")
        priors = {name: parameter["prior"] for name, parameter in record.parameters.items()}
        if model is None and record.built_in and None not in priors.values():
            model = build(record.name, record.assets, **record.options)
    with reading(current(folder, "inputs.pt")):
        inputs = Inputs(**decode(load_tensors(current(folder, "inputs.pt"))))
    if model is not None:
        state = load_tensors(current(folder, "model.pt"))
        model = Panel._as_stored(model, state)
        _restore(model, priors, state)
    return status, record, settings, inputs, model


def read_warm_start(folder: Path) -> Start | None:
    """Where the chains were told to start, if anywhere."""
    if not (path := current(folder, "start.pt")).exists():
        return None
    with reading(path):
        return Start(**load_tensors(path))


def read_run(kind: type[_Run], folder: Path, model: StateSpaceModel | None) -> _Run:
    """Return the run in a folder, as an instance of `kind`."""
    status, record, settings, inputs, model = read_start(folder, model)
    if status != "finished" and not current(folder, "posterior.pt").exists():
        raise RunError(f"{folder} has not finished. Go on with: torchsv resume {folder}")
    with reading(current(folder, "posterior.pt")):
        stored = load_tensors(current(folder, "posterior.pt"))
        posterior, carried = Posterior(**stored["posterior"]), stored["carried"]
    settings = dataclasses.replace(settings, draws=posterior.draws)  # an extension may be under way
    run = kind(record, inputs, settings, posterior, model, carried, folder)
    if "summary" in stored:  # the diagnostics of thousands of parameters take longer than a day's update
        run._summary = decode(stored["summary"])
    return run


def _restore(model: StateSpaceModel, priors: dict[str, Any], state: dict[str, Any]) -> None:
    if set(priors) != set(model.declared):
        raise ModelError(f"The run has the parameters {list(priors)}, and this model has {list(model.declared)}.")
    model.set_priors({name: spec for name, spec in priors.items() if spec is not None})
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise ModelError(f"This model is not the one that was fitted: {error}") from error
