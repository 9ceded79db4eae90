"""The distribution of the returns around their mean, given the day's variances and correlations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.built_in import built_in
from torchsv.core.model import Params
from torchsv.core.priors import PriorSpec, prior
from torchsv.models.distributions import LogInverseGamma, StudentT
from torchsv.models.parts.base import Part
from torchsv.models.parts.leverage import KnownShocks

if TYPE_CHECKING:
    from torchsv.models.composition import Composition

Response = Callable[[KnownShocks], Distribution]


class Shocks(Part):
    """The shape of the returns' distribution. A subclass gives `distribution`, and `priors` if it has parameters.

    Leverage acts on the residuals, standardised by the day's variances and correlations.

    Attributes:
        has_scales: Whether the state holds a latent log scale for each asset, which is added to its log variance.
        whitens_observed: Whether, on a day with missing returns, each observed return has one shock, which it reveals.
    """

    has_scales = False
    whitens_observed = False

    def distribution(self, params: Params, normal: Any) -> Distribution:
        """Return the distribution of the day's returns, given the one that normal shocks would have.

        For independent assets `normal` has `loc` and `scale`, both `(..., p)`, and a scalar distribution may be
        returned. For correlated assets it has `loc`, and the square root of the covariance `root`, `(..., p, p)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define distribution(params, normal).")

    def scale_distribution(self, params: Params) -> LogInverseGamma:
        """Return the distribution of the latent log scales, which are independent from day to day."""
        raise NotImplementedError

    def next_series(self, params: Params, respond: Response, standardised: KnownShocks) -> Distribution:
        """Return the next day's distribution of the AR(1) series, under leverage.

        `respond` gives it for normal shocks of which something is known. `standardised` is what would be known if
        the day's returns were normal.
        """
        return respond(standardised)


@built_in
@dataclass
class Normal(Shocks):
    """Normal shocks."""

    def distribution(self, params: Params, normal: Any) -> Distribution:
        return normal


@built_in
@dataclass
class Student(Shocks):
    """Student tails: each asset's normal shock is multiplied by the root of a scale `IG(nu / 2, nu / 2)`.

    Each asset has its own `nu`. For independent assets without leverage the scales are integrated out. Otherwise
    their logs are part of the state, and leverage acts on the normal shock (Chen, 2020, section 5).
    """

    def join(self, parts: Composition) -> None:
        self.has_scales = parts.leverage is not None or not parts.independent

    def priors(self, name: str, returns: Tensor | None, covariates: Tensor | None) -> dict[str, PriorSpec]:
        return {"nu": prior("uniform", low=3.0, high=40.0)}

    def distribution(self, params: Params, normal: Any) -> Distribution:
        return normal if self.has_scales else StudentT(params["nu"], normal.loc, normal.scale)

    def scale_distribution(self, params: Params) -> LogInverseGamma:
        return LogInverseGamma(params["nu"])

    def variance_factor(self, params: Params) -> Tensor:
        """Return the mean of the scales, by which they multiply each variance, `(..., p)`."""
        return params["nu"] / (params["nu"] - 2)

    def covariance_factor(self, params: Params) -> Tensor:
        """Return the factors by which the scales multiply the entries of the covariance, `(..., p, p)`."""
        mean_root = self._mean_root(params)
        excess = torch.diag_embed(self.variance_factor(params) - mean_root.square())
        return mean_root[..., :, None] * mean_root[..., None, :] + excess

    def example_values(self) -> dict[str, Any]:
        return {"nu": 12.0}

    def _mean_root(self, params: Params) -> Tensor:
        """Return the mean of the scales' square roots, `(..., p)`."""
        half = params["nu"] / 2
        return (half.log() / 2 + (half - 0.5).lgamma() - half.lgamma()).exp()
