"""The law of a day's returns in terms of independent shocks, and what those shocks do to volatility."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from torchsv.core.distributions import LOG_2PI, DiagonalNormal
from torchsv.core.matrices import cholesky, identity
from torchsv.models.laws import RootNormal, VectorLaw, patch
from torchsv.models.msv.structure import Structure


class ReturnsLaw(VectorLaw):
    """`returns = exp(log_scale / 2) * (S w)`. The root S is formed only where it is needed."""

    has_rsample = True

    def __init__(self, structure: Structure, coordinates: Tensor, h: Tensor, log_scale: Tensor | None) -> None:
        self.structure, self.coordinates, self.h, self.log_scale = structure, coordinates, h, log_scale
        super().__init__(h.shape[-1], h.shape[:-1], coordinates.shape[:-1])

    @property
    def mean(self) -> Tensor:
        return self.h.new_zeros(()).expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal(dim1=-2, dim2=-1)

    @property
    def covariance_matrix(self) -> Tensor:
        return self._dense().covariance_matrix

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._dense().expand(self.batch_shape).rsample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.condition(value, None)[0]

    def marginal_log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        return self.condition(value, observed)[0]

    def condition(self, returns: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """The log density of the observed returns, and the mean of the shocks given them."""
        jacobian: Tensor | float = 0.0
        if self.log_scale is not None:
            returns = returns * (-0.5 * self.log_scale).exp()
            jacobian = (self.log_scale if observed is None else self.log_scale * observed).sum(-1) / 2
        shocks, log_det = self.structure.whiten(self.coordinates, self.h, returns)
        log_density = ((shocks * shocks).sum(-1) + log_det + returns.shape[-1] * LOG_2PI) * -0.5
        if observed is not None:
            inputs = self.coordinates, self.h, returns, observed
            column, shocks = patch((log_density[..., None], shocks), ~observed.all(-1), self._partly, *inputs)
            log_density = column[..., 0]
        return log_density if self.log_scale is None else log_density - jacobian, shocks

    def revealed(self, observed: Tensor) -> Tensor:
        """The projection `(..., p, p)` onto the combinations of the shocks that the observed returns reveal."""
        size = self.event_shape[0]

        def project(coordinates: Tensor, h: Tensor, seen: Tensor) -> tuple[Tensor]:
            law = RootNormal(self.structure.root(coordinates, h))
            directions = torch.stack(torch.broadcast_tensors(*law.condition(h, seen).directions), -1)
            return ((directions @ directions.mT).flatten(-2),)

        whole = identity(size, self.h).flatten()
        (flat,) = patch((whole,), ~observed.all(-1), project, self.coordinates, self.h, observed)
        return flat.unflatten(-1, (size, size))

    def _partly(self, coordinates: Tensor, h: Tensor, returns: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        log_density, shocks, _ = RootNormal(self.structure.root(coordinates, h)).condition(returns, observed)
        return log_density[..., None], shocks

    def _dense(self) -> RootNormal:
        root = self.structure.root(self.coordinates, self.h)
        return RootNormal(root if self.log_scale is None else (self.log_scale / 2).exp()[..., None] * root)


def pushed(law: DiagonalNormal, omega: Tensor, shocks: Tensor, revealed: Tensor | None) -> Distribution:
    """`law`, once its standardised innovation is `omega w + N(0, I - omega omega')`.

    `shocks` is the mean of `w`, and `revealed` the projection onto its known part; None is all of it.
    """
    explained = omega @ omega.mT if revealed is None else omega @ revealed @ omega.mT
    factor = law.scale[..., None] * cholesky(identity(omega.shape[-1], omega) - explained)
    loc = law.loc + law.scale * (omega * shocks[..., None, :]).sum(-1)
    return MultivariateNormal(loc, scale_tril=factor, validate_args=False)
