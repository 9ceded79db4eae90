"""Student tails of each asset's own, on the whitened returns, which need no latent scales."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.built_in import built_in
from torchsv.core.model import Params
from torchsv.core.priors import PriorSpec, prior
from torchsv.models.distributions import StudentT, VectorDistribution
from torchsv.models.parts.correlation.normal import CorrelatedNormal
from torchsv.models.parts.leverage import KnownShocks
from torchsv.models.parts.shocks import Response, Shocks

LEAST_NU, MOST_NU = 2.5, 40.0


@built_in
@dataclass
class WhitenedStudent(Shocks):
    """The whitened returns `w = R^(-1/2) e` are independent Student t, each with variance one and its own `nu`.

    One asset can then have an outlier without the others. Leverage acts on `w sqrt((nu + 1) / (nu - 2 + w^2))`,
    which also has variance one but is bounded, so that an outlier does not throw the next day's volatility.

    The marginals of this distribution have no closed form. On a day with missing returns, the observed ones are
    given the same form in their own dimension. That keeps their mean and covariance, and approximates their tails.
    """

    whitens_observed = True

    def priors(self, name: str, returns: Tensor | None, covariates: Tensor | None) -> dict[str, PriorSpec]:
        return {"nu": prior("uniform", low=LEAST_NU, high=MOST_NU)}

    def distribution(self, params: Params, normal: Any) -> Distribution:
        nu = params["nu"]
        if isinstance(normal, CorrelatedNormal):
            return CorrelatedStudent(normal, nu)
        return StudentT(nu, normal.loc, normal.scale * _unit_scale(nu))

    def next_series(self, params: Params, respond: Response, standardised: KnownShocks) -> Distribution:
        nu, w = params["nu"], standardised.mean
        return respond(standardised._replace(mean=w * (nu + 1).sqrt() * torch.addcmul(nu - 2, w, w).rsqrt()))

    def example_values(self) -> dict[str, Any]:
        return {"nu": 7.0}


class CorrelatedStudent(VectorDistribution):
    """The distribution `normal`, with independent Student shocks of variance one in place of its normal ones."""

    has_rsample = True

    def __init__(self, normal: CorrelatedNormal, nu: Tensor) -> None:
        self.normal, self.nu = normal, nu
        super().__init__(normal.event_shape[0], normal.batch_shape, nu.shape[:-1])

    @property
    def mean(self) -> Tensor:
        return self.normal.loc.expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        return self.normal.variance

    @property
    def covariance_matrix(self) -> Tensor:
        return self.normal.covariance_matrix

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw the shocks by Bailey's (1994) polar method, which is far quicker than one through gamma variables."""
        tail, turn = torch.rand(2, *self._extended_shape(sample_shape), dtype=self.nu.dtype, device=self.nu.device)
        squared_radius = (self.nu - 2) * ((1 - tail).log() * (-2 / self.nu)).expm1()
        return self.normal.at(squared_radius.sqrt() * (2 * math.pi * turn).cos())

    def log_prob(self, value: Tensor) -> Tensor:
        return self.condition(value, None)[0]

    def marginal_log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        return self.condition(value, observed)[0]

    def condition(self, returns: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the log density of the observed returns, and their shocks, with zeros for the missing ones."""
        shocks, log_det = self.normal.whiten_observed(returns, observed)
        half, spread = (self.nu + 1) / 2, self.nu - 2
        constant = half.lgamma() - (half - 0.5).lgamma() - (math.pi * spread).log() / 2
        kernel = half * (shocks.square() * spread.reciprocal()).log1p()
        constant = constant if observed is None else constant * observed
        return constant.sum(-1) - kernel.sum(-1) - log_det / 2, shocks


def _unit_scale(nu: Tensor) -> Tensor:
    """Return the scale at which a Student t has variance one."""
    return (1 - 2 / nu).sqrt()
