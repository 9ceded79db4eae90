"""A normal approximation of the posterior of the parameters, with the path integrated out approximately.

The transport map `x(theta, u)` turns a normal `u` with unit variance into a Gaussian approximation of the path. The
mean of HMC's log target over `u` is then, up to a constant, the variational bound on the log posterior of `theta`:

    bound(theta, offset) = log prior(theta) + E [log p(x(theta, u), y | theta) + log |dx / du|],    u ~ N(offset, I)

A few fixed draws make it a smooth function, which L-BFGS maximises. That alternates with a refit of the map at the new
parameters. Laplace's method then takes the covariance of `theta` from the curvature at the top.
All days are worked on at once, and nothing is formed that is larger than a path.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsv.approx.fitting import approximate
from torchsv.approx.leveraged import LeveragedTransport
from torchsv.approx.sites import Sites, autoregression_of
from torchsv.approx.transport import Transport
from torchsv.core.data import Data
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import standard_normal
from torchsv.core.space import ParameterSpace
from torchsv.errors import ModelError
from torchsv.mcmc.kernel import ChainState
from torchsv.mcmc.metric import Metric, group_blocks, numbered
from torchsv.mcmc.start import starting_params
from torchsv.mcmc.target import Point, Target

SETTLED = 0.25  # the root mean square of a round's move, in posterior sds, under which it is the last
_MOST_ROUNDS, _ITERATIONS = 10, 30
_FEWEST_PAIRS, _MOST_PAIRS, _STATES = 2, 16, 60_000  # of `u`; short series need more, and can afford them
_DENSE_UP_TO = 150  # parameters, beyond which only those of one series are correlated
_NUDGE = 0.1  # of a finite difference, in posterior sds


class NormalApproximation(NamedTuple):
    """The unconstrained parameters are `mode + metric.velocity(N(0, I))`, and the path follows by the `transport`.

    Attributes:
        offset: The mean of the map's `u`, `(k, T)`.
        last_move: How far the last round still moved the mode, as a root mean square in posterior sds.
    """

    mode: Tensor
    metric: Metric
    transport: Transport
    offset: Tensor
    last_move: float


@torch.no_grad()
def laplace(model: StateSpaceModel, data: Data, start: Params | None = None) -> NormalApproximation:
    """Approximate the posterior of a model whose latent variables are all Gaussian autoregressions."""
    space, params = ParameterSpace(model), starting_params(model, data) if start is None else start
    theta, sites = space.unconstrain(params), approximate(model, params, data, iterations=16)
    pairs = min(_MOST_PAIRS, max(_FEWEST_PAIRS, _STATES // sites.centre.numel()))
    half = standard_normal((pairs, *sites.centre.mT.shape), theta)
    noise, transport = torch.stack([half, -half], 1).flatten(0, 1), Transport(model, data, sites)
    bound, move = _Bound(space, transport, noise, theta, torch.zeros_like(half[0])), 0.0
    if not bound.value.isfinite():
        raise ModelError(
            "The model's density is not finite under its Gaussian approximation. Check the data's units against the "
            "priors and any fixed values, or use another sampler."
        )
    if not space.size:
        return NormalApproximation(theta, Metric.diagonal(theta), transport, bound.offset, move)
    series, scales = _series_labels(model, space), bound.rough().scales()
    for _ in range(_MOST_ROUNDS):
        bound, move = bound.climbed(bound.rough().covariance(series, scales, 0.05))
        if move < SETTLED:
            break
        # A refit is noisy, so it is worth trying only after a long move, and can be for the worse even then.
        if move > 1 and (refitted := bound.refitted()).value > bound.value:
            bound = refitted
    metric = bound.rough().covariance([""] * space.size if space.size <= _DENSE_UP_TO else series, scales, 1e-3)
    return NormalApproximation(bound.theta, metric, bound.transport, bound.offset, move)


def mean_path(space: ParameterSpace, transport: Transport, theta: Tensor, offset: Tensor) -> Tensor:
    """Return the mean of the approximation, `(T, k)`."""
    return transport.to_path(space.constrain(theta[None])[0], offset[None])[0][0]


@dataclass(frozen=True, eq=False)
class _Bound:
    """The bound under one transport map and the draws `noise`, `(n, k, T)`, around the point `theta` and `offset`."""

    space: ParameterSpace
    transport: Transport
    noise: Tensor
    theta: Tensor
    offset: Tensor
    follows_leverage: bool = True

    @cached_property
    def _target(self) -> Target:
        transport, params = self.transport, self.space.constrain(self.theta.expand(len(self.noise), -1))[0]
        if self.follows_leverage and autoregression_of(transport.model, params).leverage is not None:
            transport = LeveragedTransport(transport, params, self.offset + self.noise)
        return Target(transport.model, self.space, transport, transport.data, ChainState(params, self.noise.mT))

    @cached_property
    def _point(self) -> Point:
        return self._at(self.theta, self.offset)

    @property
    def value(self) -> Tensor:
        return self._point.log_density.double().mean()

    def _at(self, theta: Tensor, offset: Tensor) -> Point:
        return self._target.at(theta.expand(len(self.noise), -1), offset + self.noise)

    def rough(self) -> _Bound:
        """Return a bound that serves for the curvature: under half the draws, and the plain map."""
        return replace(self, noise=self.noise[: 2 * (len(self.noise) // 4)], follows_leverage=False)

    def scales(self) -> Tensor:
        """Return a rough sd for each coordinate of `theta`."""
        return self._target.curvature_scales(self._point)

    def refitted(self) -> _Bound:
        """Return the bound under a map that is fitted at this point. The path keeps its mean."""
        model, data, old = self.transport.model, self.transport.data, self.transport.sites
        centre = mean_path(self.space, self.transport, self.theta, self.offset)
        start = Sites(old.linear, old.precision, old.shocks, centre)
        sites = approximate(model, self.space.constrain(self.theta)[0], data, start, iterations=12)
        transport = Transport(model, data, sites)
        offset = transport.from_path(self.space.constrain(self.theta[None])[0], centre[None])[0]
        return replace(self, transport=transport, offset=offset)

    def climbed(self, metric: Metric) -> tuple[_Bound, float]:
        """Move to the maximum. Also return the root mean square of `theta`'s move, in the sds of the `metric`."""
        from scipy.optimize import minimize

        size, base = self.space.size, float(self.value)

        def moved(step: np.ndarray) -> tuple[Tensor, Tensor]:
            change = torch.from_numpy(step).to(self.theta)
            theta = self.theta + metric.velocity(change[None, :size])[0]
            return theta, self.offset + change[size:].view_as(self.offset)

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            point = self._at(*moved(step))
            slopes = [metric.force(point.theta_gradient).mean(0), point.u_gradient.mean(0).flatten()]
            value, slope = float(point.log_density.double().mean()), torch.cat(slopes).double().cpu().numpy()
            if not np.isfinite(slope + value).all():  # a wall, from which the line search turns back
                return float(step @ step), 2 * step
            return base - value, -slope

        options = {"maxfun": _ITERATIONS, "gtol": 0.05, "ftol": 0.0, "maxcor": 8}
        step = minimize(loss, np.zeros(size + self.offset.numel()), jac=True, method="L-BFGS-B", options=options).x
        theta, offset = moved(step)
        return replace(self, theta=theta, offset=offset), float(np.sqrt(np.mean(step[:size] ** 2)))

    def covariance(self, labels: Sequence[str], scales: Tensor, floor: float) -> Metric:
        """Invert the curvature within blocks of coordinates that have equal labels.

        One finite difference of the gradient serves a coordinate in every block, and random signs keep the blocks'
        effects on one another from adding up. The eigenvalues of each block, once it is scaled to a unit diagonal,
        are taken as positive and as at least `floor`, since away from the top they need not be.
        """
        theta, gradient = self.theta, self._point.theta_gradient.mean(0)
        width = _NUDGE * scales * torch.randn_like(theta).sign()
        probe_of = _probes(self.space.owners, labels)
        nudges = width * (probe_of == torch.arange(int(probe_of.max()) + 1)[:, None]).to(theta)
        nudged = torch.stack([self._at(theta + nudge, self.offset).theta_gradient.mean(0) for nudge in nudges])
        changes, width = (gradient - nudged).nan_to_num(0, 0, 0).double().cpu(), width.double().cpu()
        groups, roots = group_blocks(numbered(labels)), []
        for group in groups:
            curvature = changes[probe_of[group][:, :, None], group[:, None, :]] / width[group][:, :, None]
            scale = curvature.diagonal(dim1=-2, dim2=-1).abs().clamp_min(1e-12).rsqrt()[..., None]
            values, vectors = torch.linalg.eigh(scale * (curvature + curvature.mT) / 2 * scale.mT)
            # The root is symmetric, since the eigenvectors' signs turn on rounding, and the draws must not.
            root = (vectors * values.abs().clamp_min(floor).rsqrt()[:, None]) @ vectors.mT
            roots.append((scale * root).to(theta))
        return Metric([group.to(theta.device) for group in groups], roots)


def _series_labels(model: StateSpaceModel, space: ParameterSpace) -> list[str]:
    """Label each coordinate by its series, also where a prior pools the series and the space keeps them together."""
    labels = []
    for name, count in Counter(space.owners).items():
        parameter = model.declared_parameters()[name]
        labels += [parameter.labels[i] for i in parameter.free] if count == len(parameter.free) else [name] * count
    return labels


def _probes(owners: Sequence[str], labels: Sequence[str]) -> Tensor:
    """Number the coordinates so that those which share a number belong to one parameter and to different blocks."""
    seen, keys = Counter[tuple[str, str]](), []
    for pair in zip(owners, labels, strict=True):
        keys.append((pair[0], seen[pair]))
        seen[pair] += 1
    return numbered(keys)
