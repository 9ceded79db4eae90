"""Weighted particles, and the few operations on them that every algorithm shares.

Particles are `(..., N, d)`. Where it can, the engine holds them in memory as `(..., d, N)`, so that a model's
elementwise operations vectorise over the many particles and not over the few coordinates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.distributions import Concatenated, DiagonalNormal, draw
from torchsv.core.random import standard_normal
from torchsv.errors import DegenerateWeightsError, SettingsError


class Cloud(NamedTuple):
    """Particles `(*batch, N, d)`, normalised log weights `(*batch, N)` and carries `(*batch, N, c)`."""

    particles: Tensor
    log_weights: Tensor
    carry: Tensor | None = None

    def average(self, values: Tensor) -> Tensor:
        """The weighted mean `(*batch, n)` of values `(*batch, N, n)`."""
        weights = self.log_weights.exp()[..., None]
        # A particle without weight may have overflowed.
        return (torch.where(weights == 0, 0, values) * weights).sum(-2)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each coordinate, `(*batch, d)`."""
        mean = self.average(self.particles)
        return mean, self.average((self.particles - mean[..., None, :]).square())


class Weights(NamedTuple):
    """Weights whose largest is one, `(..., N)`; the log of their true sum and their ESS, `(..., 1)`."""

    relative: Tensor
    log_total: Tensor
    ess: Tensor


def weigh(log_weights: Tensor) -> Weights:
    """Log weights that hold a NaN, or are all minus infinity, give NaN throughout."""
    top = log_weights.detach().amax(-1, keepdim=True)
    relative = (log_weights - top).exp_()
    total = relative.sum(-1, keepdim=True)
    ess = (total / torch.linalg.vector_norm(relative, dim=-1, keepdim=True)).square()
    return Weights(relative, total.log() + top, ess.detach())


def take(values: Tensor, indices: Tensor) -> Tensor:
    """The particles `indices`, `(..., M)`, of `values`. Values that all particles share are left alone."""
    if values.ndim < 2 or values.shape[-2] == 1:
        return values
    batch, (count, size) = indices.shape[:-1], values.shape[-2:]
    return values.mT.expand(*batch, size, count).gather(-1, indices[..., None, :].expand(*batch, size, -1)).mT


def sample(law: Distribution, shape: Sequence[int], like: Tensor) -> Tensor:
    """Particles `(*shape, d)` in the dtype of `like`."""
    if isinstance(law, DiagonalNormal):
        noise = standard_normal((*shape[:-1], law.event_shape[0], shape[-1]), like).mT
        if law.scale.requires_grad:
            return (noise * law.scale).add_(law.loc)
        return noise.mul_(law.scale).add_(law.loc)
    if isinstance(law, Concatenated):
        return torch.cat([sample(part, shape, like).mT for part in law.parts], -2).mT
    return draw(law, shape).to(like.dtype)


def check_settings(particles: int, ess_threshold: float, *, fewest: int = 1) -> None:
    if isinstance(particles, bool) or not hasattr(particles, "__index__") or particles < fewest:
        raise SettingsError(f"particles must be a whole number, at least {fewest}, not {particles!r}.")
    if not 0 <= ess_threshold <= 1:
        raise SettingsError(f"ess_threshold is a share of the particles, from 0 to 1, not {ess_threshold}.")


def check_weights(ess: Tensor, first_day: int) -> None:
    """Raise for the first day whose ESS, `(*batch, T)`, is NaN. It synchronises, so call it after a loop."""
    if ess.is_meta or not ess.isnan().any():
        return
    day, *chain = ess.isnan().movedim(-1, 0).nonzero()[0].tolist()
    where = f" of chain {chain[0] if len(chain) == 1 else tuple(chain)}" if chain else ""
    raise DegenerateWeightsError(
        f"The particle weights{where} are NaN or all zero on day {first_day + day} (counting from 0). "
        "Check that the parameters are in range and that the model can produce that day's observation."
    )
