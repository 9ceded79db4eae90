"""What forecasts, reports and the command line ask of a model, beyond its densities.

They ask every model in the same way, through `returns_view(model)`. A `ReturnsModel` gives its own answers, and
any other model gets the defaults of `ReturnsView`.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.built_in import is_built_in
from torchsv.core.data import Context, Data
from torchsv.core.distributions import Concatenated, as_vector, unvalidated
from torchsv.core.factor_form import FactorForm
from torchsv.core.model import Params, StateSpaceModel
from torchsv.errors import SettingsError, TorchsvWarning


class Moments(NamedTuple):
    """The mean `(..., p)` and covariance `(..., p, p)` of a day's returns."""

    mean: Tensor
    covariance: Tensor


class Blueprint(NamedTuple):
    """The plain data from which `torchsv.models.build(name, assets, **options)` makes a model again."""

    name: str
    assets: list[str]
    options: dict[str, Any]


class ReturnsView:
    """What is asked of a model of returns. The answers here suit a model that names no assets: all series are returns.

    Attributes:
        assets: The names of the leading observed columns that are returns. Empty if the model names none.
        covariate_names: The covariates that the model reads, in order. Empty if it names none.
        takes: The further inputs that it needs, of "realized" and "index".
        demean: Whether `fit` removes the sample mean by default.
        bias_correction: Whether `fit` first corrects realized covariances against the daily returns.
    """

    assets: Sequence[str] = ()
    covariate_names: Sequence[str] = ()
    takes: tuple[str, ...] = ()
    demean = False
    bias_correction = False
    _factor_names: Sequence[str] = ()  # those of `_factor_moments`, which are otherwise numbered

    @property
    def _subject(self) -> StateSpaceModel:
        raise NotImplementedError

    def observations(self, returns: Tensor, realized: Tensor | None = None, index: Tensor | None = None) -> Tensor:
        """Return the model's observations, `(T, m)`.

        They are made from returns `(T, p)`, realized covariances `(T, p, p)` and index returns `(T, K)`. Row t
        depends on day t alone, and NaN stays missing.
        """
        return returns

    def realized_covariance(self, y: Tensor) -> Tensor | None:
        """Return the realized covariances `(..., p, p)` held in the rows `y`, or None if the model has none."""
        return None

    def moments(self, params: Params, x: Tensor, context: Context) -> Moments:
        """Return the mean and covariance of the returns, given the state `x`."""
        return emission_moments(self._subject.emission(params, x, context), len(self.assets) or None)

    def variances(self, params: Params, x: Tensor, context: Context) -> Tensor:
        """Return the variances of the returns, `(..., p)`, given the state `x`."""
        return self.moments(params, x, context).covariance.diagonal(dim1=-2, dim2=-1)

    def _factor_moments(self, params: Params, x: Tensor, context: Context) -> tuple[Tensor, FactorForm] | None:
        """Return the same mean, and the covariance in its factor form; or None if the model has no such form."""
        return None

    def scale_priors(self, name: str, y: Tensor, covariates: Tensor | None) -> None:
        """Use the named set of priors, scaled to the observations and to the covariates."""
        self._subject.set_priors(name, y)

    def blueprint(self) -> Blueprint | None:
        """Return the model as plain data, or None if any of it is a user's own code."""
        return None

    def ignores_covariates(self) -> bool:
        """Return whether the model is known not to read covariates. A user's own code may read them."""
        return is_built_in(self._subject) and not self.covariate_names


class ReturnsModel(ReturnsView, StateSpaceModel):
    """A model whose first observed columns are the returns of `assets`. It is built in float64.

    Attributes:
        normalised: False where the density is only a composite likelihood, which has no evidence.
        name, options: What `torchsv.models.build` was given, if that made the model.
    """

    assets: list[str]
    demean = True
    normalised = True
    name: str | None = None
    options: dict[str, Any]

    def __init__(self, assets: int | Sequence[str]) -> None:
        super().__init__()
        self.double()
        self.assets = asset_names(assets)
        self.options = {}

    @property
    def _subject(self) -> StateSpaceModel:
        return self

    def example_params(self) -> dict[str, Tensor]:
        """Return parameter values that are typical of daily returns in percent."""
        raise SettingsError(f"{type(self).__name__} has no example parameters; give them with --fix.")

    def blueprint(self) -> Blueprint | None:
        return Blueprint(self.name, self.assets, self.options) if self.name and is_built_in(self) else None

    def as_data(self, y: Any, covariates: Any = None) -> Data:
        warn_of_unread(self, covariates)
        return super().as_data(y, covariates)


class _DefaultView(ReturnsView):
    def __init__(self, model: StateSpaceModel) -> None:
        self._model = model

    @property
    def _subject(self) -> StateSpaceModel:
        return self._model


def returns_view(model: StateSpaceModel) -> ReturnsView:
    """Return any model as a model of returns."""
    return model if isinstance(model, ReturnsView) else _DefaultView(model)


def return_moments(model: StateSpaceModel, params: Params, x: Tensor, context: Context) -> Moments:
    """Return the moments of the returns; for a model that names no assets, those of all its observed series."""
    with unvalidated():
        return returns_view(model).moments(params, x, context)


def model_name(model: StateSpaceModel) -> str:
    """Return the name of a built-in model, or else that of the model's class."""
    blueprint = returns_view(model).blueprint()
    return type(model).__name__ if blueprint is None else blueprint.name


def unread_covariates(model: StateSpaceModel, covariates: Any) -> list[str]:
    """Return the warning, if there is one, that covariates were given to a model that does not read them."""
    if covariates is None or not returns_view(model).ignores_covariates():
        return []
    return [
        f"The model {model_name(model)} does not read covariates, so they have no effect. The models whose names "
        "start with arx- do, and so does an SV with the part Regressors."
    ]


def warn_of_unread(model: StateSpaceModel, covariates: Any) -> None:
    for message in unread_covariates(model, covariates):
        warnings.warn(message, TorchsvWarning, stacklevel=4)


def asset_names(assets: int | Sequence[str], prefix: str = "y") -> list[str]:
    """Return the given names, or as many numbered ones."""
    names = [f"{prefix}{i + 1}" for i in range(assets)] if isinstance(assets, int) else list(assets)
    if not names or len(set(names)) < len(names):
        raise SettingsError(f"A model needs one or more assets with distinct names, not {assets}.")
    return names


def emission_moments(distribution: Distribution, columns: int | None = None) -> Moments:
    """Return the moments of the first `columns` entries of a vector distribution."""
    distribution = as_vector(distribution)
    if isinstance(distribution, Concatenated) and columns is not None and distribution.sizes[0] >= columns:
        distribution = distribution.parts[0]
    return Moments(distribution.mean[..., :columns], _covariance(distribution)[..., :columns, :columns])


def _covariance(distribution: Distribution) -> Tensor:
    if not isinstance(distribution, Concatenated):
        matrix = getattr(distribution, "covariance_matrix", None)
        return torch.diag_embed(distribution.variance) if matrix is None else matrix
    covariance, start = torch.diag_embed(distribution.variance), 0
    for part, size in zip(distribution.parts, distribution.sizes, strict=True):
        covariance[..., start : start + size, start : start + size] = _covariance(part)
        start += size
    return covariance
