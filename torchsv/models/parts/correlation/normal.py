"""The normal distribution of correlated returns, given the day's state."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchsv.core.built_in import is_built_in
from torchsv.core.distributions import LOG_2PI
from torchsv.core.matrices import identity
from torchsv.core.random import standard_normal
from torchsv.models.distributions import RootNormal, VectorDistribution, host_may_look, recompute_rows
from torchsv.models.parts.correlation import missing
from torchsv.models.parts.correlation.base import Correlation


class CorrelatedNormal(VectorDistribution):
    """`centre + exp(log_scale / 2) * (S w)` for standard normal shocks `w`, where the correlation part gives S.

    A `centre` or `log_scale` that is None is zero. The matrix S is formed only where it is needed.
    """

    has_rsample = True

    def __init__(
        self, correlation: Correlation, coordinates: Tensor, h: Tensor, centre: Tensor | None, log_scale: Tensor | None
    ) -> None:
        self.correlation, self.coordinates, self.h = correlation, coordinates, h
        self.centre, self.log_scale = centre, log_scale
        super().__init__(h.shape[-1], h.shape[:-1], coordinates.shape[:-1], () if centre is None else centre.shape[:-1])

    @property
    def loc(self) -> Tensor:
        return self.h.new_zeros(()) if self.centre is None else self.centre

    @property
    def root(self) -> Tensor:
        """The square root of the covariance that maps the shocks to the residuals, `(..., p, p)`."""
        root = self.correlation.root(self.coordinates, self.h)
        return root if self.log_scale is None else (self.log_scale / 2).exp()[..., None] * root

    @property
    def mean(self) -> Tensor:
        return self.loc.expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        variance = self.correlation.variances(self.coordinates, self.h)
        return (variance if self.log_scale is None else variance * self.log_scale.exp()).expand(self._extended_shape())

    @property
    def covariance_matrix(self) -> Tensor:
        return RootNormal(self.root).covariance_matrix

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.at(standard_normal(self._extended_shape(sample_shape), self.h))

    def at(self, shocks: Tensor) -> Tensor:
        """Return the returns that these shocks give, `(..., p)`."""
        if not is_built_in(self.correlation):
            return self.loc + (self.root * shocks[..., None, :]).sum(-1)
        residuals = self.correlation._colour(self.coordinates, self.h, shocks)
        if self.log_scale is not None:
            residuals = residuals * (self.log_scale / 2).exp()
        return residuals if self.centre is None else residuals + self.centre

    def log_prob(self, value: Tensor) -> Tensor:
        return self.condition(value, None)[0]

    def marginal_log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        return self.condition(value, observed)[0]

    def condition(self, returns: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the log density of the observed returns, and the mean of the shocks given them."""
        residuals, shocks, log_density = self._as_if_whole(returns)
        if observed is not None and host_may_look(observed):
            day = missing.Day(self.coordinates, self.h, log_density[..., None], shocks, -shocks, shocks.new_ones(1))
            log_density, shocks = missing.integrate(self.correlation, day, observed)
        elif observed is not None:  # the number of missing returns is not known here, so it takes the whole root
            log_density, shocks, _ = RootNormal(self.correlation.root(self.coordinates, self.h)).condition(
                residuals, observed
            )
        return self._unscaled(log_density, observed), shocks

    def log_integral(self, returns: Tensor, observed: Tensor, linear: Tensor, precision: Tensor) -> Tensor:
        """Return the log of the density times `exp(linear w - precision w^2 / 2)`, integrated over the missing returns.

        The factor's coefficients are `(..., p)`, one for each shock `w`. The host must be able to look at the mask.
        """
        _, shocks, log_density = self._as_if_whole(returns)
        log_density = log_density + (shocks * torch.addcmul(linear, precision, shocks, value=-0.5)).sum(-1)
        slope = torch.addcmul(linear, precision + 1, shocks, value=-1)
        day = missing.Day(self.coordinates, self.h, log_density[..., None], shocks, slope, precision + 1)
        return self._unscaled(missing.integrate(self.correlation, day, observed)[0], observed)

    def whiten_observed(self, returns: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return one uncorrelated shock for each observed return, and the log determinant of their covariance.

        The shocks of the missing returns are zero. Any latent scales are ignored.
        """
        residuals = returns if self.centre is None else returns - self.centre
        if observed is None:
            return self.correlation.whiten(self.coordinates, self.h, residuals)
        if own := self.correlation._whiten_observed(self.coordinates, self.h, residuals, observed):
            return own
        shocks, log_det = self.correlation.whiten(self.coordinates, self.h, residuals)
        return missing.drop(self.correlation, self.coordinates, self.h, shocks, log_det, observed)

    def revealed(self, observed: Tensor) -> Tensor:
        """Return the projection `(..., p, p)` onto the combinations of the shocks that the observed returns reveal."""
        size = self.event_shape[0]

        def project(coordinates: Tensor, h: Tensor, seen: Tensor) -> tuple[Tensor]:
            found = RootNormal(self.correlation.root(coordinates, h)).condition(h, seen)  # any values do
            directions = torch.stack(torch.broadcast_tensors(*found.directions), -1)
            return ((directions @ directions.mT).flatten(-2),)

        whole = identity(size, self.h).flatten()
        (flat,) = recompute_rows((whole,), ~observed.all(-1), project, self.coordinates, self.h, observed)
        return flat.unflatten(-1, (size, size))

    def _as_if_whole(self, returns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the residuals over any latent scales, their shocks, and their log density."""
        residuals = returns if self.centre is None else returns - self.centre
        if self.log_scale is not None:
            residuals = residuals * (-0.5 * self.log_scale).exp()
        shocks, log_det = self.correlation.whiten(self.coordinates, self.h, residuals)
        return residuals, shocks, ((shocks * shocks).sum(-1) + log_det + returns.shape[-1] * LOG_2PI) * -0.5

    def _unscaled(self, log_density: Tensor, observed: Tensor | None) -> Tensor:
        """Turn a log density of the residuals over the latent scales into one of the returns."""
        if self.log_scale is None:
            return log_density
        return log_density - (self.log_scale if observed is None else self.log_scale * observed).sum(-1) / 2
