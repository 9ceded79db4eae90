"""Exact computations with a Gaussian AR(1) path that is observed through one Gaussian site at each time step.

Such a path has a tridiagonal precision matrix, so given the sites it is again a Markov chain. A backward
information filter finds that chain. Every recursion here is a parallel scan, and so suits any device.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.ops.scan import information, linear_recurrence

LEAST_OPENING = 1e-6  # the floor of `1 - persistence^2`, so that a random walk starts wide


class GaussianPath(NamedTuple):
    """`k` independent series. In terms of `c = x - mean`, the density of each is that of the autoregression

        c[0] ~ N(0, stationary_variance),    c[t+1] = persistence c[t] + drift[t] + N(0, variance),

    times the sites `exp(linear[t] c[t] - precision[t] c[t]^2 / 2)`. The first four fields are `(*batch, 1, k)`,
    and the others `(*batch, T, k)`.
    """

    mean: Tensor
    persistence: Tensor
    variance: Tensor
    stationary_variance: Tensor
    drift: Tensor
    linear: Tensor
    precision: Tensor

    @classmethod
    def of(cls, series: tuple[Tensor, ...], sites: tuple[Tensor, ...]) -> GaussianPath:
        """Combine an autoregression with sites that are written in `x`.

        Args:
            series: The six fields of an `Autoregression`, each `(*batch, 1, k)`, with zeros for the absent ones.
            sites: Each site's linear term, its precision, and the shock that drives leverage, `(*batch, T, k)`.
                Series that are measured add the measurements, zero where missing, and a mask of ones where present.
        """
        mean, persistence, variance, leverage, bias, measurement_precision = series
        linear, precision, shocks, *measured = sites
        if measured:
            values, present = measured
            weight = present * measurement_precision
            linear, precision = linear + weight * (values - bias), precision + weight
        by_step = torch.broadcast_tensors(leverage * shocks, linear - precision * mean, precision)
        stationary = variance / (1 - persistence.square()).clamp_min(LEAST_OPENING)
        return cls(mean, persistence, variance - leverage.square(), stationary, *by_step)

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of the log density at the path `x`."""
        c = x - self.mean
        scaled = self.scaled_innovations(c)
        return self.linear - self.precision * c - scaled + self.persistence * pad(scaled[..., 1:, :], (0, 0, 0, 1))

    def scaled_innovations(self, c: Tensor) -> Tensor:
        """Each innovation of the centred path `c` over its variance, which is how hard the step before pulls on it."""
        innovations = c[..., 1:, :] - self.persistence * c[..., :-1, :] - self.drift[..., :-1, :]
        return torch.cat([c[..., :1, :] / self.stationary_variance, innovations / self.variance], -2)

    def solve(self, vector: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The path's covariance matrix times `vector`, and its Cholesky root times `noise`."""
        gain, variance = self._conditionals()
        return _times_covariance(vector, gain, variance), linear_recurrence(gain, variance.sqrt() * noise)

    def as_chain(self) -> tuple[Tensor, Tensor, Tensor]:
        """`mode`, `gain` and `variance` in `x[t] - mode[t] = gain[t] (x[t-1] - mode[t-1]) + N(0, variance[t])`."""
        gain, variance = self._conditionals()
        newton_step = _times_covariance(self.gradient(self.mean.expand_as(gain)), gain, variance)
        return self.mean + newton_step, gain, variance

    def backward_information(self) -> tuple[Tensor, Tensor]:
        """The `linear` term and the `precision` of the one site at `t` that stands for all sites from `t` on."""
        precision = self._information()
        following = pad(precision[..., 1:, :], (0, 0, 0, 1))
        gain = self.persistence / (1 + self.variance * following)
        offset = self.linear - gain * following * self.drift
        return linear_recurrence(gain, offset, backwards=True), precision

    def _conditionals(self) -> tuple[Tensor, Tensor]:
        phi, s, precision = torch.broadcast_tensors(self.persistence, self.variance, self._information())
        s = torch.cat([self.stationary_variance.expand_as(s[..., :1, :]), s[..., 1:, :]], -2)
        shrink = 1 / (1 + s * precision)
        return phi * shrink, s * shrink

    def _information(self) -> Tensor:
        return information(self.persistence, self.variance, self.precision)


def _times_covariance(vector: Tensor, gain: Tensor, variance: Tensor) -> Tensor:
    """One pass backward in time and one forward, since the covariance is `L diag(variance) L'`."""
    backward = linear_recurrence(gain.roll(-1, -2), vector, backwards=True)
    return linear_recurrence(gain, variance * backward)
