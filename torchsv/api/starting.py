"""What `fit(start=...)` makes of values, or of an earlier fit."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.errors import SettingsError, unknown_name
from torchsv.mcmc.start import starting_params
from torchsv.models.auto import options_of
from torchsv.runs.folder import directory, replacement
from torchsv.runs.run import ModelRecord, Run
from torchsv.runs.sampling.rounds import make_sampler
from torchsv.runs.sampling.settings import Settings
from torchsv.runs.sampling.starts import Start

Given = Run | Mapping[str, Any]


def open_start(start: Given | str | Path | None) -> Given | None:
    """Return the fit or the values to start from, reading the run if a folder is given."""
    if isinstance(start, str | Path):
        folder = Path(start)
        return replacement.read_consistently(folder, lambda: directory.read_run(Run, folder, None))
    if start is not None and not isinstance(start, Run | Mapping):
        raise SettingsError(
            f"A start is a fit, its folder, or a mapping from parameters to values, not a {type(start).__name__}."
        )
    return start


def inherited_options(start: Given | None, model: str | StateSpaceModel, assets: list[str]) -> dict[str, Any]:
    """Return the groups of the fit to start from. Clustering the new days could give others, and other parameters."""
    if not (isinstance(start, Run) and isinstance(model, str) and "groups" in options_of(model)):
        return {}
    groups = start.record.options.get("groups")
    if groups is None or set(assets) != set(start.record.assets):
        return {}
    return {"groups": groups if isinstance(groups, Mapping) else dict(zip(start.record.assets, groups, strict=True))}


def resolve_start(start: Given, model: StateSpaceModel, data: Data, settings: Settings) -> Start:
    """Return where the chains start. Whatever `start` leaves out is where they would start without it."""
    if not make_sampler(settings)._takes_start:
        raise SettingsError("This sampler begins with draws from the prior, so it takes no start.")
    rows = start.posterior.chains if isinstance(start, Run) else 1
    usual = starting_params(model, data)
    params = {name: value.expand(rows, *value.shape).contiguous().clone() for name, value in usual.items()}
    tuning = {}
    if isinstance(start, Run):
        tuning = _take_from_fit(start, model, params, settings)
    else:
        _take_values(start, model, params)
    _check_support(model, params)
    return Start(params, tuning)


def _elements(model: StateSpaceModel, params: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return a view `(rows,)` of each element that is not fixed, by its name."""
    return ModelRecord.of(model).columns(params, 1)


def _take_from_fit(old: Run, model: StateSpaceModel, params: dict[str, Tensor], settings: Settings) -> dict[str, Any]:
    """Copy the elements that have equal names from where the chains last stopped. Return the tuning, if it serves."""
    stopped = Start.after(old.posterior)
    if old.carried is not None and "warm" in old.carried["tracker"]:  # a refresh may have moved them on
        stopped = Start(**old.carried["tracker"]["warm"])
    known, elements = old.record.columns(stopped.params, 1), _elements(model, params)
    if elements and not known.keys() & elements.keys():
        raise SettingsError(
            f"The fit to start from, of {old.record.name} on {', '.join(old.inputs.assets)}, has none of this "
            f"model's parameters, such as {next(iter(elements))}."
        )
    for name in known.keys() & elements.keys():
        elements[name].copy_(known[name])
    was, now = old.settings.as_stored(), settings.as_stored()
    same_kernel = all(was[key] == now[key] for key in ("sampler", "options", "dtype"))
    same_model = old.record.name == ModelRecord.of(model).name and list(known) == list(elements)
    return stopped.tuning if same_kernel and same_model else {}


def _take_values(values: Mapping[str, Any], model: StateSpaceModel, params: dict[str, Tensor]) -> None:
    declared, elements = model.declared_parameters(), _elements(model, params)
    places = {name: params[name] for name, parameter in declared.items() if parameter.free} | elements
    names = [*declared, *(name for parameter in declared.values() for name in parameter.names)]
    for name, value in values.items():
        if name not in names:
            raise SettingsError(unknown_name("parameter", str(name), names))
        if name not in places:
            raise SettingsError(f"{name} is fixed, so it takes no starting value.")
        try:
            places[name][0] = torch.as_tensor(value, dtype=model.dtype)
        except (RuntimeError, TypeError, ValueError) as error:
            shape = tuple(places[name].shape[1:])
            raise SettingsError(f"{name}, of shape {shape}, cannot start at {value!r}.") from error


def _check_support(model: StateSpaceModel, params: dict[str, Tensor]) -> None:
    values = model.as_params(params)
    for name, parameter in model.declared_parameters().items():
        with unvalidated():
            inside = parameter.prior.support.check(values[name])  # type: ignore[union-attr]
            inside = inside | parameter.fixed if parameter.elementwise else inside
            if parameter.free and not (inside.all() and parameter.log_prior(values[name]).isfinite().all()):
                raise SettingsError(f"{name} cannot start there: the value must lie inside the support of its prior.")
