"""Integrators of Hamilton's equations. All are reversible and preserve volume, as the Metropolis step requires.

An integrator draws fresh momenta, takes `steps` steps of `size`, `(chains,)` or `(1,)`, from `start`, and returns
the end point with the energy that was lost on the way, `(chains,)`, which is the log acceptance ratio.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsv.core.random import standard_normal
from torchsv.mcmc.metric import Metric
from torchsv.mcmc.target import Point, Target

Integrator = Callable[[Target, Metric, Point, Tensor, int], tuple[Point, Tensor]]

# The first half of Omelyan's cycle, as shares of its length. The last drift is the middle one.
_CYCLE = 5
_KICKS = 0.08398315262876693, 0.6822365335719091, -0.26621968620067605
_DRIFTS = 0.2539785108410595, -0.03230286765269967, 0.5566487136232803


def leapfrog(target: Target, metric: Metric, start: Point, size: Tensor, steps: int) -> tuple[Point, Tensor]:
    """Move `theta` alone: a half kick by the gradient, then drifts and kicks in turn, and a last half kick."""
    point, momentum, size = start, torch.randn_like(start.theta), size[:, None]
    before = _energy(point, momentum)
    momentum.addcmul_(metric.force(point.theta_gradient), size, value=0.5)
    for remaining in reversed(range(steps)):
        point = target.at(torch.addcmul(point.theta, metric.velocity(momentum), size), point.u)
        momentum.addcmul_(metric.force(point.theta_gradient), size, value=1.0 if remaining else 0.5)
    return point, before - _energy(point, momentum)


def split_leapfrog(target: Target, metric: Metric, start: Point, size: Tensor, steps: int) -> tuple[Point, Tensor]:
    """Move `theta` by leapfrog and `u` by split HMC (Shahbaba, Lan, Johnson and Neal 2014).

    The log target is `-|u|^2 / 2` plus a small remainder. Under the first part alone, `u` and its momentum `v`
    rotate, which is integrated exactly:

        (u, v) <- (u cos(size) + v sin(size), v cos(size) - u sin(size))

    Only the remainder, whose gradient is `grad log target + u`, is left to the kicks. So the step need not shrink
    with the length of the path as fast as leapfrog's would.
    """
    return _split(target, metric, start, size, [0.5, *[1.0] * (steps - 1), 0.5], [1.0] * steps)


def split_omelyan(target: Target, metric: Metric, start: Point, size: Tensor, steps: int) -> tuple[Point, Tensor]:
    """Do the same by the fourth-order scheme of Omelyan, Mryglod and Folk (2003), in cycles of five unequal steps.

    `size` is their mean, and `steps` a multiple of five. Where a long path forces leapfrog's step far under the limit
    of stability, this one's is longer. Its own limit is lower, so elsewhere leapfrog is the better.
    """
    outer, *inner = _KICKS
    kicks = [*inner, *reversed(inner), 2 * outer] * (steps // _CYCLE)
    shares = [outer, *kicks[:-1], outer], [*_DRIFTS, *reversed(_DRIFTS[:-1])] * (steps // _CYCLE)
    return _split(target, metric, start, size * _CYCLE, *shares)


def _split(
    target: Target, metric: Metric, start: Point, size: Tensor, kicks: Sequence[float], drifts: Sequence[float]
) -> tuple[Point, Tensor]:
    """Kick and drift in turn, by these multiples of `size`. Each list must read the same backwards."""
    point, momentum, v = start, torch.randn_like(start.theta), standard_normal(start.u.shape, start.u)
    theta_size, u_size = size[:, None], size[:, None, None]
    turns = {share: ((u_size * share).cos(), (u_size * share).sin()) for share in set(drifts)}

    def kick(share: float) -> None:
        momentum.addcmul_(metric.force(point.theta_gradient), theta_size, value=share)
        v.addcmul_(point.u_gradient, u_size, value=share).addcmul_(point.u, u_size, value=share)

    before = _energy(point, momentum, v)
    kick(kicks[0])
    for drift, share in zip(drifts, kicks[1:], strict=True):
        cos, sin = turns[drift]
        u = (point.u * cos).addcmul_(v, sin)
        v.mul_(cos).addcmul_(point.u, sin, value=-1)
        point = target.at(torch.addcmul(point.theta, metric.velocity(momentum), theta_size, value=drift), u)
        kick(share)
    return point, before - _energy(point, momentum, v)


def _energy(point: Point, *momenta: Tensor) -> Tensor:
    return sum((momentum.square().flatten(1).sum(1) / 2 for momentum in momenta), -point.log_density)


SPLIT_INTEGRATORS: dict[str, tuple[Integrator, int]] = {
    "leapfrog": (split_leapfrog, 1),
    "omelyan": (split_omelyan, _CYCLE),
}
"""The integrators that move the path too, by name, each with the number of steps in its cycle."""
