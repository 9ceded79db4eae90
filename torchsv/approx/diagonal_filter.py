"""The Gaussian filter for a large state: independent normals, at a cost that is linear in their number.

The two steps are those of `gaussian_filter`, within this smaller family. The update is then the mean-field
approximation, where `E grad f = 0` and each precision is the diagonal of `-E hess f`. Its expectations are over a
few random points and their mirror images, whatever the size of the state. Series that are coupled would overshoot if
each took its own Newton step, so those steps only give the direction of conjugate gradients (Polak and Ribière, 1969).

For independent linear Gaussian series this is the Kalman filter. Where the series are coupled, one update has the
right mean and sds that are too small. Shapes have M draws of the parameters, N points and d states.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.approx.gaussian_filter import (
    LONGEST_STEP,
    MOST_STEPS,
    Belief,
    LogFactor,
    log_mean_weight,
    with_gradient,
)
from torchsv.core.random import standard_normal

_PAIRS = 8  # of points, for the Newton steps
_SCORING_ROUNDS = 4  # of as many fresh points, for the importance sampling
_TOLERANCE = 0.5  # a Newton step shorter than this over all series together, in posterior sds, is the last
_LEAST_SHARE = 0.5  # of a precision, that one step must leave


def mirrored_points(like: Tensor) -> Tensor:
    """Draw points `(M, d, N)` for means `(M, d)`. Each series' first three moments are those of the standard normal."""
    points = _mirrored_normals(like)
    return points / points.square().mean(-1, keepdim=True).sqrt()


class DiagonalBelief(Belief):
    """A belief whose series are independent. Its `root` holds their sds, `(M, d)`."""

    @classmethod
    def matching(cls, prior: Distribution, carry: Tensor | None, shape: tuple[int, ...]) -> Belief:
        means = prior.mean.expand(*shape, -1)
        mean = means.mean(-2)
        variance = ((means - mean[:, None]).square() + prior.variance).mean(-2)
        return cls(mean, variance.sqrt(), None if carry is None else carry.expand(*shape, -1).mean(-2))

    def times(self, log_factor: LogFactor, points: Tensor) -> tuple[Belief, Tensor]:
        """Return the nearest normal to this one times a factor, and the log of that product's integral, `(M,)`.

        The `points` have fitted the normal, and are too few. So fresh ones estimate the integral, without bias.
        """
        centre, scale = self._nearest(log_factor, points)
        log_weights = []
        for _ in range(_SCORING_ROUNDS):
            fresh = _mirrored_normals(self.mean)
            z = torch.addcmul(centre, scale, fresh)
            log_ratio = scale.log().sum(-2) + (fresh.square() - z.square()).sum(-2) / 2
            log_weights.append(log_factor(self.at(z)) + log_ratio)
        belief = self._replace(mean=self.at(centre)[:, 0], root=self.root * scale[..., 0])
        return belief, log_mean_weight(torch.cat(log_weights, -1))

    def at(self, points: Tensor) -> Tensor:
        return torch.addcmul(self.mean[..., None], self.root[..., None], points).mT

    def _nearest(self, log_factor: LogFactor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the sds of the update, both `(M, d, 1)`, in coordinates where this belief is standard."""
        centre, scale = torch.zeros_like(points[..., :1]), torch.ones_like(points[..., :1])
        direction, last_slope, last_gain = centre, centre, scale[:, :1]
        for _ in range(MOST_STEPS):
            z = torch.addcmul(centre, scale, points)
            gradients = self.root[..., None] * with_gradient(log_factor, self.at(z))[1].mT - z
            # By Stein's identity, each precision should grow by this factor, which need not be positive.
            growth = (-scale * (gradients * points).mean(-1, keepdim=True)).clamp_min(_LEAST_SHARE)
            slope, scale = gradients.mean(-1, keepdim=True), scale * growth.rsqrt()
            alone = scale.square() * slope  # each series' Newton step, if the others stood still
            gain = _dot(alone, slope)
            direction = alone + direction * (_dot(alone, slope - last_slope) / last_gain).nan_to_num(0).clamp(0, 1)
            centre = centre + self._step_along(direction, slope, centre, scale, log_factor)
            asked = (gain + growth.log().square().sum(-2, keepdim=True) / 2).sqrt()
            if asked.nan_to_num(0, 0).mean() < _TOLERANCE:  # a filter that is lost must not hold up the others
                break
            last_slope, last_gain = slope, gain
        return centre, scale

    def _step_along(
        self, direction: Tensor, slope: Tensor, centre: Tensor, scale: Tensor, log_factor: LogFactor
    ) -> Tensor:
        """Return Newton's step along one direction, with the curvature from three points that lie one sd apart."""
        unit = (direction / (direction / scale).norm(dim=-2, keepdim=True)).nan_to_num(0)
        behind, here, ahead = log_factor(self.at(torch.cat([centre - unit, centre, centre + unit], -1))).unbind(-1)
        curvature = _dot(unit, unit) + (2 * here - behind - ahead)[:, None, None]
        step = unit * _dot(unit, slope) / curvature.nan_to_num(1, 1, 1).clamp_min(_LEAST_SHARE)
        return step / (step.abs().amax(-2, keepdim=True) / LONGEST_STEP).clamp_min(1)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-2, keepdim=True)


def _mirrored_normals(like: Tensor) -> Tensor:
    half = standard_normal((len(like), _PAIRS, like.shape[-1]), like)
    return torch.cat([half, -half], -2).mT
