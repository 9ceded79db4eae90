"""From a model's name, priors and fixed values to the model as it is fitted to some data."""

from __future__ import annotations

import copy
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsv.core.model import StateSpaceModel
from torchsv.core.returns import returns_view
from torchsv.data.series import align, as_table
from torchsv.errors import DataError, SettingsError
from torchsv.models.auto import AUTO, AUTO_OPTIONS, options_of, pick_model
from torchsv.models.clustering import cluster_assets
from torchsv.models.components import count_components, principal_components
from torchsv.models.registry import build
from torchsv.runs.inputs import Inputs, column_names, prepare_inputs

Priors = str | Path | Mapping[str, Any] | None


@dataclass(frozen=True)
class Recipe:
    """The user's choices from which a model is built for some data. A backtest applies one recipe to many windows.

    A named model takes the default priors unless told otherwise, and a model object keeps its own.
    """

    model: str | StateSpaceModel
    options: dict[str, Any] = field(default_factory=dict)
    priors: Priors = None
    fix: Mapping[str, Any] = field(default_factory=dict)
    demean: bool | None = None

    def settled(self, returns: pd.DataFrame, realized: Any = None, covariates: Any = None) -> tuple[Recipe, list[str]]:
        """Return the recipe with what it leaves to these days decided, and notices that say how.

        That is the model which "auto" stands for, the groups of a block model that was given none, and the number of
        principal components. Their directions are left open, so that each window of a backtest finds its own.
        """
        if not isinstance(self.model, str):
            return self, []
        name, options, notices = self.model, dict(self.options), []
        if name == AUTO:
            given = {"realized": realized, "covariates": covariates, "groups": options.get("groups")}
            name = pick_model(returns.shape[1], **{key: value is not None for key, value in given.items()})
            if unknown := [option for option in options if option not in AUTO_OPTIONS]:
                raise SettingsError(
                    f"auto has no option {unknown[0]!r}; it takes only groups. Name a model instead: it picks {name}."
                )
            notices.append(f"Model: auto picks {name} for {returns.shape[1]} series.")
        if "groups" in options_of(name) and options.get("groups") is None and returns.shape[1] > 1:
            numbers = cluster_assets(torch.tensor(returns.to_numpy(float)))
            groups = pd.Series([f"g{number}" for number in numbers], returns.columns)
            listed = (f"{group}: {', '.join(members.index)}" for group, members in groups.groupby(groups, sort=False))
            notices.append(f"Groups, by clustering the fitted days: {'; '.join(listed)}.")
            options["groups"] = groups.to_dict()
        if _lacks_components(name, options, returns) and options.get("factors") is None:
            options["factors"] = count_components(torch.tensor(returns.to_numpy(float)))
            notices.append(f"Principal components that stand out of the fitted days' noise: {options['factors']}.")
        return replace(self, model=name, options=options), notices

    def prepare(self, returns: pd.DataFrame, *, strict: bool = True, **series: Any) -> tuple[StateSpaceModel, Inputs]:
        """Return a new model and its data. `series` are `realized`, `index` and `covariates`."""
        if series.get("covariates") is not None:
            series["covariates"] = align(series["covariates"], returns.index, "covariates")
        recipe, notices = self.settled(returns, series.get("realized"), series.get("covariates"))
        model = recipe.build(returns, series.get("index"), series.get("covariates"))
        inputs = prepare_inputs(model, returns, demean=self.demean, **series)
        inputs = replace(inputs, notices=notices + inputs.notices)
        return self.configure(model, inputs.y, inputs.covariates, strict=strict), inputs

    def build(
        self, returns: pd.DataFrame, index: Any = None, covariates: pd.DataFrame | None = None
    ) -> StateSpaceModel:
        """Return a new model for these data, from a `settled` recipe.

        A named model takes from the data the names of its indices and covariates, and any principal components.
        """
        assets = list(returns.columns)
        if isinstance(self.model, str):
            options, takes = dict(self.options), options_of(self.model)
            if _lacks_components(self.model, options, returns):
                found = principal_components(torch.tensor(returns.to_numpy(float)), options["factors"])
                options["components"] = found.round(decimals=6).tolist()  # a run stores them as text
            if index is not None and "indices" in takes:
                options["indices"] = list(as_table(index).columns)
            if covariates is not None and "covariates" in takes:
                options.setdefault("covariates", column_names(covariates) or covariates.shape[1])
            return build(self.model, assets, **options)
        if not isinstance(self.model, StateSpaceModel):
            raise SettingsError(f"The model must be a name or a StateSpaceModel, not {self.model!r}.")
        if self.options:
            raise SettingsError("Options go with a model's name. A model object is already built.")
        own = list(returns_view(self.model).assets)
        if own and len(own) != len(assets):
            raise DataError(f"The model is for {len(own)} assets, and the data have {len(assets)}.")
        if own != assets and set(own) & set(assets):
            raise DataError(f"The model is for {own}, and the data have {assets}. Order the columns alike.")
        return copy.deepcopy(self.model).cpu().double()

    def configure(
        self, model: StateSpaceModel, y: Tensor, covariates: Tensor | None = None, *, strict: bool = True
    ) -> StateSpaceModel:
        """Set the priors and fixed values. Without `strict`, those of parameters that the model lacks are skipped."""
        base, own = _read_priors(self.priors)
        if base is not None or isinstance(self.model, str):
            returns_view(model).scale_priors(base or "default", y, covariates)

        def applicable(values: Mapping[str, Any]) -> dict[str, Any]:
            return {k: v for k, v in values.items() if strict or k.split("[")[0] in model.declared}

        return model.set_priors(applicable(own)).fix(applicable(self.fix))


def _lacks_components(name: str, options: Mapping[str, Any], returns: pd.DataFrame) -> bool:
    return "components" in options_of(name) and options.get("components") is None and returns.shape[1] > 1


def _read_priors(priors: Priors) -> tuple[str | None, dict[str, Any]]:
    """Return the named set to start from, and the priors that replace some of it."""
    if priors is None or (isinstance(priors, str) and not priors.lower().endswith(".toml")):
        return priors, {}
    if not isinstance(priors, Mapping):
        try:
            priors = tomllib.loads(Path(priors).read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise SettingsError(f"Could not read the priors in {priors}: {error}.") from error
    own = dict(priors)
    base = own.pop("base", None)
    for name, value in own.items():
        if not isinstance(value, Mapping) and not hasattr(value, "log_prob"):
            raise SettingsError(f"The prior of {name} must be a table with a family, or a distribution.")
    return base, own
