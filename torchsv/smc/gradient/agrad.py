"""Twisted Particle-aGRAD, for a model whose transition is normal: `x[t] ~ N(m(x[t-1]), inv(Q[t]))`.

Only the emission's gradient enters `u`, so `N(u[t]; x[t], s)` stands in for the emission. With it the model is a
Gaussian one, and particles are drawn from that model's smoother. The step size is then limited by the emission's
curvature alone, however tightly the transition ties the states together (Corenflos and Finke, 2024).

A backward information filter gives what `u[t], u[t+1], ...` say of each state. In `z = x - u[t]` that is
`exp(l' z - z' J z / 2)`. With `e = m(parent) - u[t]` and the gain `G = inv(Q + J) Q`,

    z ~ N(G e + inv(Q + J) l, inv(Q + J)),        look-ahead = l' G e - e' G' J e / 2.

The filter takes `Q` and the slope of `m` at `u[t-1]`, so `m` may be nonlinear and `Q` may depend on the state. The
weights correct for both. Each time step costs `d^3`, and keeps a few matrices of `d^2`.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    constraints,
)

from torchsv.core.distributions import DiagonalNormal, broadcast_shape
from torchsv.core.gradients import value_and_gradient
from torchsv.core.matrices import cholesky, identity, solve_lower
from torchsv.core.random import standard_normal
from torchsv.smc.day import Day
from torchsv.smc.gradient.auxiliary import GradientProposal, at

MATRICES_A_STEP = 10  # of d by d, that are held at once


class ParticleAGRAD(GradientProposal):
    """Draws each particle from its parent's transition, tilted by all the `u` up to the end of its block.

    Vectors are rows, `(*batch, T, 1, d)`, and matrices are `(*batch, T, d, d)`.
    """

    follows_transition = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        precision, slope, gap = self._linearise()
        unit = identity(precision.shape[-1], precision)
        self._factor, self._root, self._gain = (torch.zeros_like(precision) for _ in range(3))
        self._shift = torch.zeros_like(self.u)
        # The look-ahead's coefficients. These first values stay for a fixed state, which only its transition reaches.
        self._linear, self._quadratic = torch.zeros_like(self.u), precision.clone()
        for rows in self.blocks.rows.flip(0):
            following, forward = self.next_rows[rows], at(slope, rows)
            ahead = at(self._quadratic, following)
            linear = (at(self._linear, following) - at(gap, rows) @ ahead) @ forward
            information = forward.mT @ ahead @ forward + unit / at(self.variance, rows)
            factor = cholesky(at(precision, rows) + information)
            root = solve_lower(factor, unit)
            covariance = root.mT @ root
            gain = covariance @ at(precision, rows)
            self._factor[..., rows, :, :], self._root[..., rows, :, :] = factor, root
            self._gain[..., rows, :, :], self._shift[..., rows, :, :] = gain, linear @ covariance
            self._linear[..., rows, :, :], self._quadratic[..., rows, :, :] = linear @ gain, gain.mT @ information

    def propose(self, day: Day) -> Distribution:
        u, row = at(self.u, day.row), day.row
        mean = (day.prior.mean - u) @ at(self._gain, row).mT + (u + at(self._shift, row))
        return _SharedNormal(mean, at(self._factor, row), at(self._root, row))

    def look_ahead(self, day: Day) -> Tensor:
        gap = day.prior.mean - at(self.u, day.row)
        score = (gap * (at(self._linear, day.row) - gap @ at(self._quadratic, day.row) / 2)).sum(-1)
        return score.nan_to_num(-1e30, -1e30, -1e30)

    def _linearise(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each step's `Q`, and at each `u[t]` the Jacobian of `m` and the gap `m(u[t]) - u[t+1]`."""
        size, after = self.u.shape[-1], self.days_after(self.u).prior
        shape = (*self.u.shape[:-2], size, size)
        first, later = _precision(self.first_day().prior, (*shape[:-3], 1, size, size)), _precision(after, shape)
        # Copy i of the state yields coordinate i of the mean, so one backward pass gives the whole Jacobian.
        slope = value_and_gradient(
            lambda copies: self.days_after(copies).prior.mean.expand(shape).diagonal(dim1=-2, dim2=-1),
            self.u.expand(shape),
        )[1].nan_to_num(0, 0, 0)
        slope[..., -1, :, :] = 0  # no state follows the last
        gap = (after.mean - at(self.u, self.next_rows)).nan_to_num(0, 0, 0)
        return torch.cat([first, later[..., :-1, :, :]], -3).nan_to_num(0, 0, 0), slope, gap


def is_normal(distribution: Distribution) -> bool:
    """Return whether this is a normal distribution whose precision matrix can be read."""
    if type(distribution) is Independent:
        return isinstance(distribution.base_dist, Normal)
    return isinstance(distribution, DiagonalNormal | MultivariateNormal | LowRankMultivariateNormal)


def _precision(normal: Distribution, shape: tuple[int, ...]) -> Tensor:
    """Return the precision matrices, in this `shape`, of normals that have one particle for each time step."""
    if isinstance(normal, MultivariateNormal | LowRankMultivariateNormal):
        matrices = normal.precision_matrix
    else:
        matrices = torch.diag_embed(normal.variance.reciprocal())
    return matrices.expand(*shape[:-2], 1, -1, -1)[..., 0, :, :]


class _SharedNormal(Distribution):
    """Normals with the means `(..., N, d)` and one precision `factor factor'`, `(..., d, d)`. `root` inverts `factor`.

    Torch's own would copy the matrix for each particle. `log_prob` leaves out a constant that all particles share.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, factor: Tensor, root: Tensor) -> None:
        self.loc, self.factor, self.root = loc, factor, root
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> _SharedNormal:
        return _SharedNormal(
            self.loc.expand(*broadcast_shape(batch_shape, self.batch_shape), -1), self.factor, self.root
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + standard_normal(self._extended_shape(sample_shape), self.loc) @ self.root

    def log_prob(self, value: Tensor) -> Tensor:
        return -0.5 * ((value - self.loc) @ self.factor).square().sum(-1)
