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
        residuals = returns if self.centre is None else returns - self.centre
        if self.log_scale is not None:
            residuals = residuals * (-0.5 * self.log_scale).exp()
        shocks, log_det = self.correlation.whiten(self.coordinates, self.h, residuals)
        log_density = ((shocks * shocks).sum(-1) + log_det + returns.shape[-1] * LOG_2PI) * -0.5
        if observed is not None:
            as_if_whole, inputs = (log_density[..., None], shocks), (self.coordinates, self.h, residuals, observed)
            column, shocks = recompute_rows(as_if_whole, ~observed.all(-1), self._condition_on_some, *inputs)
            log_density = column[..., 0]
        if self.log_scale is not None:
            log_density = log_density - (self.log_scale if observed is None else self.log_scale * observed).sum(-1) / 2
        return log_density, shocks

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
        some = observed.any(-1)
        inputs = self.coordinates, self.h, shocks, observed
        gain = log_det.new_zeros(1)
        shocks, gain = recompute_rows((shocks, gain), some & ~observed.all(-1), self._drop_missing, *inputs)
        return shocks * observed, (log_det + gain[..., 0]) * some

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

    def _drop_missing(self, coordinates: Tensor, h: Tensor, shocks: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the shocks of the observed returns, and what the log determinant gains without the others.

        A missing return moves the shocks along one direction, its column of `inv(S)`. A Householder reflection lays
        that direction on the return's own axis, which is then dropped, and turns the other axes as little as it can.
        """
        missing = (~observed).to(shocks.dtype)
        most = int(missing.sum(-1).max()) if host_may_look(missing) else missing.shape[-1] - 1
        places = missing.argsort(dim=-1, descending=True, stable=True)[..., :most]
        axes = identity(missing.shape[-1], shocks)[places]
        directions = self.correlation.whiten(coordinates[..., None, :], h[..., None, :], axes)[0]
        kept, gain = torch.ones_like(missing), shocks.new_zeros(1)
        for axis in axes.unbind(-2):
            due = (axis * missing).sum(-1, keepdim=True)  # zero in a row that has no more missing returns
            direction = directions[..., 0, :] * kept
            length = direction.norm(dim=-1, keepdim=True)
            mirror = due * torch.nn.functional.normalize(direction + length * axis, dim=-1)
            directions, shocks = _reflect(directions[..., 1:, :], mirror[..., None, :]), _reflect(shocks, mirror)
            kept, gain = kept - due * axis, gain + 2 * due * length.log()
        return shocks, gain

    def _condition_on_some(
        self, coordinates: Tensor, h: Tensor, residuals: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor]:
        log_density, shocks, _ = RootNormal(self.correlation.root(coordinates, h)).condition(residuals, observed)
        return log_density[..., None], shocks


def _reflect(vectors: Tensor, mirror: Tensor) -> Tensor:
    return vectors - 2 * mirror * (vectors * mirror).sum(-1, keepdim=True)
