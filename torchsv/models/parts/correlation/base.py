"""What every correlation part does, and the simplest one: independent assets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.built_in import built_in, is_built_in
from torchsv.core.factor_form import FactorForm
from torchsv.core.matrices import identity
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec
from torchsv.core.protocols import Autoregression
from torchsv.errors import SettingsError
from torchsv.limits import require_memory
from torchsv.models.ar1 import SeriesGroup
from torchsv.models.parts.base import Part

Q = SeriesGroup("q", typical_variance=0.002, mean_variance=1.0)

MOST_ASSETS = 20  # for a model that inverts a full matrix each day


class Correlation(Part):
    """Maps its share of the state to a square root S of the day's covariance, so that the residuals are `S w`.

    It does so in two steps: `coordinates` uses the parameters, and `root` then needs none. The root alone states
    the density. A built-in part also has a quicker way to whiten residuals, which a subclass does not inherit.

    Attributes:
        group: The parameters of its AR(1) series, if it has any. There is one series for each of `series_labels`.
        shared: Whether those series have one persistence and one variance.
        non_gaussian_size: The number of its latent variables that are not AR(1) series. They end the state.
        takes_realized: Whether `h` are the returns' own log variances, as realized measures require.
        is_gft: Whether `full_gft` is defined, which realized correlations need.
        measured_directly: Whether its series are that GFT itself.
    """

    group: SeriesGroup | None = Q
    shared = False
    non_gaussian_size = 0
    takes_realized = True
    is_gft = False
    measured_directly = False

    @property
    def series_labels(self) -> list[str]:
        return pair_labels(self.assets) if self.group else []

    def priors(self, name: str, returns: Tensor | None, covariates: Tensor | None) -> dict[str, PriorSpec]:
        return self.group.priors(name) if self.group else {}

    def declare(self, model: StateSpaceModel) -> None:
        if self.group is not None:
            self.group.declare(model, self.series_labels, shared=self.shared)

    def series(self, params: Params) -> Autoregression | None:
        """Return the dynamics of its AR(1) series."""
        return None if self.group is None else self.group(params)

    def non_gaussian_distribution(self, params: Params, previous: Tensor | None) -> Distribution:
        """Return the distribution of its other latent variables, given those of the day before, if there is one."""
        raise NotImplementedError

    def coordinates(self, params: Params, latents: Tensor) -> Tensor:
        """Return the vector that determines the day's correlations, given this part's share of the state."""
        return latents

    def full_gft(self, coordinates: Tensor) -> Tensor:
        """Return the GFT of the day's correlation matrix, `(..., p (p - 1) / 2)`."""
        return coordinates

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        """Return a square root of the day's correlation matrix R, `(..., p, p)`."""
        raise NotImplementedError

    def root(self, coordinates: Tensor, h: Tensor) -> Tensor:
        """Return S, `(..., p, p)`, given the log variances `h`."""
        return (h / 2).exp()[..., None] * self.correlation_root(coordinates)

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        """Return typical parameter values, and this part's share of a state, at about this correlation matrix."""
        raise NotImplementedError

    def example_values(self) -> dict[str, Any]:
        unit = torch.eye(len(self.assets), dtype=torch.float64)
        return self.values_at(unit.lerp(unit.new_ones(()), 0.4))[0]

    def guess(self, standardised: Tensor) -> tuple[dict[str, Any], Tensor]:
        """Return rough parameter values and a rough share of the state, from standardised residuals."""
        return self.values_at(sample_correlation(standardised))

    def whiten(self, coordinates: Tensor, h: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the shocks `w = inv(S) residuals`, and the log determinant of the covariance."""
        if is_built_in(self):
            return self._whiten(coordinates, h, residuals)
        root = self.root(coordinates, h)
        shocks = (torch.linalg.inv_ex(root)[0] * residuals[..., None, :]).sum(-1)
        return shocks, 2 * torch.linalg.slogdet(root)[1]

    def variances(self, coordinates: Tensor, h: Tensor) -> Tensor:
        """Return the diagonal of the covariance, `(..., p)`."""
        return h.exp() if is_built_in(self) else self.root(coordinates, h).square().sum(-1)

    def _specific(self, residuals: Tensor) -> Tensor:
        """Return roughly the part of the residuals `(..., T, p)` whose log variances are `h`, for a first guess."""
        return residuals

    def _whiten_observed(
        self, coordinates: Tensor, h: Tensor, residuals: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Return what `CorrelatedNormal.whiten_observed` does, or None if this part has no way of its own."""
        return None

    def _colour(self, coordinates: Tensor, h: Tensor, shocks: Tensor) -> Tensor:
        """Return the residuals `S shocks`. A part for many assets does so without forming S."""
        return (self.root(coordinates, h) * shocks[..., None, :]).sum(-1)

    def _factor_form(self, coordinates: Tensor, h: Tensor) -> FactorForm | None:
        """Return the covariance in its factor form, or None if this part has none."""
        return None

    def _whiten(self, coordinates: Tensor, h: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        shocks, log_det = self._decorrelate(coordinates, (-0.5 * h).exp() * residuals)
        return shocks, log_det + h.sum(-1)

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        """Return `R^(-1/2) standardised` and `log det R`."""
        raise NotImplementedError


@built_in
@dataclass
class Independent(Correlation):
    """No correlation: the assets are separate univariate models, each with its own parameters, fitted as one."""

    group = None

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return identity(len(self.assets), coordinates)

    def example_values(self) -> dict[str, Any]:
        return {}

    def guess(self, standardised: Tensor) -> tuple[dict[str, Any], Tensor]:
        return {}, standardised.new_zeros(0)

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return standardised, standardised.new_zeros(())


def refuse_too_many(assets: Sequence[str]) -> None:
    if len(assets) > MOST_ASSETS:
        raise SettingsError(
            f"A model with a full correlation matrix each day takes at most {MOST_ASSETS} assets, not "
            f"{len(assets)}. For more, use auto, msv-gft-block with groups, or factor-msv-gft."
        )


def pair_labels(names: Sequence[str]) -> list[str]:
    """Return "row,column" for each pair, in the order of the GFT."""
    # Every parameter of the pairs names its elements by these, so they are the first thing to outgrow the memory.
    require_memory(250 * len(names) ** 2, None, "For so many assets, take msv-gft-block or fmsv.")
    return [f"{row},{column}" for place, column in enumerate(names) for row in names[place + 1 :]]


def typical_dynamics(level: Tensor, group: SeriesGroup = Q) -> dict[str, Any]:
    """Return typical parameter values of correlation series whose mean is `level`."""
    return dict(zip(group.names, (level, 0.95, group.typical_variance / 2), strict=True))


def sample_correlation(standardised: Tensor) -> Tensor:
    """Return the correlations pooled over any batch, with missing entries as zero, shrunk to be positive definite."""
    rows = standardised.nan_to_num().flatten(0, -2)
    return to_correlation(rows.T @ rows + 2 * identity(rows.shape[-1], rows))


def to_correlation(covariance: Tensor) -> Tensor:
    scale = covariance.diagonal(dim1=-2, dim2=-1).rsqrt()
    return covariance * scale[..., :, None] * scale[..., None, :]
