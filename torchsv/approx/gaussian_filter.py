"""A Gaussian filter: the state given the days so far is held as a mean and a full covariance matrix.

A day has two steps. Both take their expectations over sigma points, so they need of a model only the moments of its
transition and the gradient of its emission.

- The prediction is the normal with the mean and the covariance of the next state.
- The update is the normal `q` nearest to the prediction times the day's likelihood, in KL(q || posterior) (Lambert,
  Bonnabel and Bach, 2022). With `f` the log of that product, it is where `E grad f = 0` and `-E hess f = inv(Cov q)`.
  Damped Newton steps find it: one or two on a calm day, and more in a crash, where a single step would lag.

For a linear Gaussian model this is the Kalman filter. Shapes have M draws of the parameters, N points and d states.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Context, Data
from torchsv.core.distributions import Concatenated, DiagonalNormal, as_vector, unvalidated
from torchsv.core.gradients import value_and_gradient
from torchsv.core.matrices import cholesky, identity
from torchsv.core.model import Params, StateSpaceModel

_FEWEST_PAIRS = 16
_TOLERANCE = 0.2  # a Newton step under this, in posterior sds and in shares of the precision, is the last
LONGEST_STEP = 3.0  # in posterior sds
MOST_STEPS = 40

LogFactor = Callable[[Tensor], Tensor]
"""From states `(M, N, d)` to the log of a factor of their density, `(M, N)`."""


class Belief(NamedTuple):
    """The normal distribution `mean + root N(0, I)` of one day's state, for each draw of the parameters.

    Attributes:
        mean: `(M, d)`.
        root: A square root of the covariance, `(M, d, d)`.
        carry: The mean of the carry that the day's emission reads, `(M, c)`, for a model whose memory is "path".
    """

    mean: Tensor
    root: Tensor
    carry: Tensor | None

    @classmethod
    def matching(cls, prior: Distribution, carry: Tensor | None, shape: tuple[int, ...]) -> Belief:
        """Match the moments of the mixture of `prior` over the points: the covariance of its means, plus its own."""
        means = prior.mean.expand(*shape, -1)
        mean = means.mean(-2)
        deviations = means - mean[:, None]
        covariance, start = deviations.mT @ deviations / shape[-1], 0
        for part in _parts(prior):
            span = slice(start, start := start + part.event_shape[0])
            if (matrix := getattr(part, "covariance_matrix", None)) is None:
                covariance[:, span, span].diagonal(dim1=-2, dim2=-1).add_(part.variance.expand(*shape, -1).mean(-2))
            else:
                covariance[:, span, span] += matrix.expand(*shape, -1, -1).mean(-3)
        return cls(mean, cholesky(covariance), None if carry is None else carry.expand(*shape, -1).mean(-2))

    def times(self, log_factor: LogFactor, points: Tensor) -> tuple[Belief, Tensor]:
        """Return the normal nearest to this one times a factor, and the log of that product's integral, `(M,)`.

        It works in the coordinates `z` in which this one is standard normal, and there `q` is
        `z = centre + root points`. The integral is estimated by importance sampling from the last points.
        """
        centre, root = torch.zeros_like(self.mean)[..., None], identity(len(points), points)
        log_det = torch.zeros_like(self.mean[:, :1])
        damping, asked = torch.ones_like(log_det)[..., None], torch.full_like(log_det, math.inf)[..., None]
        for _ in range(MOST_STEPS):
            z = centre + root @ points
            values, gradient = with_gradient(log_factor, self.at(z))
            log_weights = values + log_det + (points.square().sum(-2) - z.square().sum(-2)) / 2
            gradients, before = root.mT @ (self.root.mT @ gradient.mT - z), asked
            step, factor, asked = _newton_step(gradients, points, damping)
            centre, root = centre + root @ step, torch.linalg.solve_triangular(factor.mT, root, upper=True, left=False)
            log_det = log_det - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
            if (damping * asked).nan_to_num(0).mean() < _TOLERANCE:  # a filter that is lost must not hold up the others
                break
            # Far from log-concave, full steps can circle the solution for ever.
            damping = torch.where(asked > 0.9 * before, damping / 2, (damping * 1.5).clamp_max(1))
        belief = Belief(self.at(centre)[:, 0], self.root @ root, self.carry)
        return belief, log_mean_weight(log_weights)

    def at(self, points: Tensor) -> Tensor:
        """Return the states `(M, N, d)` that standard normal `points`, `(d, N)` or `(M, d, N)`, stand for."""
        return (self.mean[..., None] + self.root @ points).mT

    def emission_context(self, context: Context) -> Context:
        """Return the day's context as its emission reads it, for states `(M, N, d)`."""
        return context.with_carry(None if self.carry is None else self.carry[:, None])


def point_count(size: int) -> int:
    """Return N, the number of sigma points for a state of `size` coordinates."""
    return 2 * max(size, _FEWEST_PAIRS)


def sigma_points(size: int, like: Tensor) -> Tensor:
    """Draw points `(d, N)` whose first three moments are exactly those of the standard normal.

    They are a random rotation and its mirror image. Points on the axes would lie `sqrt(d)` sds out along one log
    variance, where the density is nothing like its behaviour at the centre.
    """
    pairs = point_count(size) // 2
    half = torch.linalg.qr(torch.randn(pairs, size, dtype=torch.float64, device="cpu"))[0].T * math.sqrt(pairs)
    return torch.cat([half, -half], -1).to(like)


@torch.no_grad()
def filter_day(
    model: StateSpaceModel,
    params: Params,
    before: tuple[Belief, Data] | None,
    day: Data,
    points: Tensor,
    scored: int | None = None,
    kind: type[Belief] = Belief,
) -> tuple[Belief, Tensor, Tensor]:
    """Take in the one row of `day`, for parameters `(M, *shape)`.

    Args:
        before: The belief of the day before, and that day's row. None on the first day.
        scored: A number of leading columns, whose density is wanted on its own. By default all.
        kind: The family of normals, which the `points` must suit.

    Returns:
        The new belief, the log predictive density of the row, `(M,)`, and that of its `scored` columns.
    """
    shaped, (y, context) = model.broadcast(params, 1), day.at(0, particles=True)
    shape = (*(model.batch_shape(params) or (1,)), points.shape[-1])
    with unvalidated():
        prior, carry = _next_state(model, shaped, before, context, points)
        predicted = kind.matching(prior, carry if model.memory == "path" else None, shape)
        context, tails = predicted.emission_context(context), _true_tails(prior)

        def given(y: Tensor, context: Context) -> tuple[Belief, Tensor]:
            return predicted.times(lambda x: model.observe(shaped, x, y, context)[0] + tails(x), points)

        belief, log_likelihood = given(y, context)
        if scored is None or scored == y.shape[-1]:
            return belief, log_likelihood, log_likelihood
        leading = y.clone()
        leading[..., scored:] = torch.nan
        return belief, log_likelihood, given(leading, replace(context, complete=False))[1]


def _next_state(
    model: StateSpaceModel, params: Params, before: tuple[Belief, Data] | None, context: Context, points: Tensor
) -> tuple[Distribution, Tensor | None]:
    """Return the distribution of the state given each sigma point of the day before, and the points' carries."""
    if before is None:
        carry = model.initial_carry(params, context)
        return as_vector(model.initial(params, context.with_carry(carry))), carry
    belief, (y, earlier) = before[0], before[1].at(0, particles=True)
    x = belief.at(points)
    carry = model.carry(params, x, y, belief.emission_context(earlier))
    return as_vector(model.transition(params, x, context.with_carry(carry))), carry


def _true_tails(prior: Distribution) -> LogFactor:
    """Return the factor that restores the true density of coordinates that are drawn afresh each day.

    The log scales of Student shocks are such. A normal lacks their long tail, so it would put an outlier down to the
    volatility. They are the parts of the transition that are the same for all points, and are not normal already.
    """
    fresh, start = [], 0
    for part in _parts(prior):
        span = slice(start, start := start + part.event_shape[0])
        is_normal = isinstance(part, DiagonalNormal) or hasattr(part, "covariance_matrix")
        if not is_normal and part.batch_shape[-1:] in ((), (1,)):
            fresh.append((span, part, DiagonalNormal(part.mean, part.variance.sqrt())))

    def log_factor(x: Tensor) -> Tensor:
        terms = (part.log_prob(x[..., span]) - normal.log_prob(x[..., span]) for span, part, normal in fresh)
        return sum(terms, x.new_zeros(()))

    return log_factor


def _parts(distribution: Distribution) -> list[Distribution]:
    return distribution.parts if isinstance(distribution, Concatenated) else [distribution]


def log_mean_weight(log_weights: Tensor) -> Tensor:
    """Return the log of the mean weight over the last dimension. A point that has overflowed counts as zero."""
    return log_weights.nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(-1) - math.log(log_weights.shape[-1])


def with_gradient(log_factor: LogFactor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return a log factor's values and gradients at the states `x`. A gradient that has overflowed is zero."""
    values, gradient = value_and_gradient(log_factor, x)
    return values, gradient.nan_to_num(0, 0, 0)


def _newton_step(gradients: Tensor, points: Tensor, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take one step, from the log posterior's `gradients`, `(M, d, N)`, in the coordinates where `q` is standard.

    By Stein's identity the precision should become `I + D = -E gradient point'`. That need not be positive definite,
    so it becomes `I + D + D^4 / 2`, which is, and which has the same fixed point (after Lin, Schmidt and Khan, 2020).
    The whole step is first shortened until `D` has a norm of at most one, and then by the `damping`, `(M, 1, 1)`.

    Returns:
        The mean's step `(M, d, 1)`, the Cholesky factor of the new precision, and each filter's largest change.
    """
    unit, moment = identity(len(points), points), gradients @ points.T / points.shape[-1]
    slope, change = gradients.mean(-1, keepdim=True), -(moment + moment.mT) / 2 - unit
    steepest, sharpest = (part.abs().amax((-2, -1), keepdim=True) for part in (slope, change))
    scale = torch.maximum(steepest / LONGEST_STEP, sharpest).clamp_min(1)  # first, so that no power overflows
    slope, change = slope / scale, change / scale
    square = change @ change
    norm = torch.linalg.matrix_norm(square, keepdim=True).sqrt().clamp_min(1)
    share = damping / norm
    factor = cholesky(unit + share * change + square @ square * (share**4 / 2))
    halfway = torch.linalg.solve_triangular(factor, share * slope, upper=False)
    step = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
    return step, factor, torch.maximum(torch.maximum(steepest, sharpest), norm - 1)
