"""Fits the sites by variational inference: they minimise the Kullback-Leibler divergence KL(q || posterior).

Write `r(x)` for the part of the log density that the autoregression leaves out. At the optimum, under draws `x`
from the approximation `q`,

    E grad log p(x, y) = 0,    precision = -E r''(x) = -Cov(x, r'(x)) / Var(x),

where the last form is Stein's identity and needs first derivatives only. Each iteration estimates both from a few
antithetic draws. It sets the precisions, and moves the centre by a damped natural-gradient step, which is the
mean gradient times the covariance of `q`. For a model with common series that step knows their coupling, which is
estimated from the same draws.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchsv.approx.common_regression import CommonRegression
from torchsv.approx.coupling import CommonMarginal
from torchsv.approx.sites import Sites, autoregression_of, common_series_of, coupled, gaussian_path, measured_pull
from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.gradients import value_and_gradient
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import standard_normal
from torchsv.errors import ModelError
from torchsv.ops.gaussian_path import GaussianPath

_PAIRS = 3  # antithetic pairs of paths in an iteration
_MAX_DAMPING = 0.6  # sites ignore the coupling between series, so a full step overshoots
_STATES_AT_ONCE = 500_000
_POOLED_STEPS = 25  # on either side, over which a model with common series pools the precision of its sites


@torch.no_grad()
def approximate(
    model: StateSpaceModel,
    params: Params,
    data: Data,
    start: Sites | None = None,
    *,
    path: Tensor | None = None,
    iterations: int = 40,
) -> Sites:
    """Fit a Gaussian approximation of p(path | data, params), for a model with a method `autoregression`.

    The result twists a particle filter or conditional SMC. Its errors cost speed, and never correctness.

    Args:
        start: Earlier sites to go on from.
        path: Where to start without them, `(*batch, T, d)`; by default the model's guess, or else its initial mean.
            Coordinates that the autoregression does not cover are held at their values in this path.
        iterations: Each costs six gradients of the density. The second half averages the noise away.
    """
    autoregression = autoregression_of(model, params)
    size = autoregression.mean.shape[-1]
    shape = (*torch.broadcast_shapes(model.batch_shape(params), data.batch_shape), len(data), size)
    if path is None:
        path = _rough_path(model, params, data, size)
    zeros = path.new_zeros(shape)
    centre, precision, shocks = path[..., :size] + zeros, zeros, zeros
    if start is not None:
        centre, precision, shocks = start.centre + zeros, start.precision + zeros, start.shocks + zeros

    def path_with(precision: Tensor) -> GaussianPath:
        return gaussian_path(model, params, data, Sites(zeros, precision, shocks, centre))

    common = common_series_of(model)
    steps = _DampedSteps(path_with(zeros).stationary_variance.sqrt().clamp_max(1), zeros, together=common is not None)
    deviations = path_with(precision).solve(zeros, standard_normal((_PAIRS, *shape), zeros))[1]
    covariance, variance = zeros, zeros  # running means, of -Cov(x, r'(x)) and of Var(x)
    regression = None if common is None else CommonRegression(common, zeros)
    for iteration in range(iterations):
        # A cold start probes close to the centre, since the prior's own spread can overflow the density.
        offsets = deviations * (1.0 if start is not None else min(1.0, 0.05 * 1.6**iteration))
        x = centre + torch.cat([offsets, -offsets])
        whole = torch.cat([x, path[..., size:].expand(*x.shape[:-1], -1)], -1)
        gradient = torch.cat([_path_gradient(model, params, some, data) for some in _shares(whole)])[..., :size]
        averaged = max(0, iteration - iterations // 2)
        weight = 1 / (2 + averaged)
        if autoregression.leverage is not None:
            latest = torch.cat([shocks_of(model, params, some, data) for some in _shares(whole)])
            latest = latest.mean(0).nan_to_num(0, 0, 0).clamp(-10, 10)
            shocks = latest if start is None and not iteration else shocks.lerp(latest, weight)

        remainder = gradient - path_with(zeros).gradient(x)
        response = (remainder[_PAIRS:] - remainder[:_PAIRS]) / 2
        covariance = covariance.lerp((offsets * response).mean(0), weight)
        variance = variance.lerp(offsets.square().mean(0), weight)
        slopes = covariance / variance
        if common is not None:  # the common series' moves swamp one step's slope in a slow series, so steps are pooled
            slopes = torch.where(autoregression.persistence == 0, slopes, _pooled(covariance) / _pooled(variance))
        precision = slopes.nan_to_num(0, 0, 0).clamp_min(0)

        mean_gradient, chain = gradient.mean(0), path_with(precision)
        direction, deviations = chain.solve(mean_gradient, standard_normal((_PAIRS, *shape), zeros))
        if regression is not None:
            regression.add(offsets, response, weight)
            marginal = CommonMarginal(regression.common, regression.coupling(chain), len(data))
            direction = marginal.solve(chain, mean_gradient[..., regression.common.columns], direction)
        centre = centre + steps.take(mean_gradient, direction, min(1.0, 5 * weight), may_halve=not averaged)
    chain = path_with(precision)
    sites = Sites(-chain.gradient(centre), precision, shocks, centre)
    if regression is None or not iterations:
        return sites
    pull = measured_pull(model, params, data, centre, regression.common.loadings)
    return coupled(sites, regression.coupling(chain)._replace(pull=pull))


class _DampedSteps:
    """The centre's steps, with a damping factor and a trust radius for each series.

    Both shrink after a step that overshot, which shows in a gradient that has turned against that step.
    Coupled series are judged `together`, since a step along their ridge leaves it if they are damped unequally.
    """

    def __init__(self, radius: Tensor, zeros: Tensor, *, together: bool) -> None:
        self._summed = (-2, -1) if together else (-2,)
        self._radius = radius + zeros[..., :1, :]
        self._damping = torch.full_like(self._radius, _MAX_DAMPING)
        self._step, self._gradient = zeros, zeros

    def take(self, gradient: Tensor, direction: Tensor, share: float, *, may_halve: bool) -> Tensor:
        """The next step along `direction`, given the `gradient` at the end of the last one."""
        slope_after, slope_before = (
            (g * self._step).sum(self._summed, keepdim=True) for g in (gradient, self._gradient)
        )
        overshot, fell_short = slope_after / slope_before < -0.7, slope_after / slope_before > 0.7
        grown = (self._damping * 1.1).clamp_max(_MAX_DAMPING)
        self._damping = torch.where(overshot & may_halve, self._damping / 2, grown)
        radius = self._radius
        self._radius = torch.where(overshot, radius * 0.7, torch.where(fell_short, radius * 1.3, radius))
        self._step = (direction * self._damping * share).nan_to_num().clamp(-self._radius, self._radius)
        self._gradient = gradient
        return self._step


def _shares(paths: Tensor) -> tuple[Tensor, ...]:
    """Split a batch of paths so that the temporaries of a large one's density do not all live at once."""
    return paths.split(max(1, _STATES_AT_ONCE // paths[0].numel())) if paths.is_cpu else (paths,)


def _pooled(values: Tensor) -> Tensor:
    """Return the moving average over time of `values`, `(*batch, T, k)`, with zeros beyond the ends."""
    rows = values.mT.reshape(-1, 1, values.shape[-2])
    padded = torch.nn.functional.pad(rows, (_POOLED_STEPS, _POOLED_STEPS))
    return torch.nn.functional.avg_pool1d(padded, 2 * _POOLED_STEPS + 1, 1).view(values.mT.shape).mT


def _rough_path(model: StateSpaceModel, params: Params, data: Data, size: int) -> Tensor:
    if guess := capability(model, "guess"):
        return guess(data)[1]
    values, context = model.broadcast(params, 1), data.at(slice(1))[1]
    centre = model.initial(values, context.with_carry(model.initial_carry(values, context))).mean
    return centre.expand(*centre.shape[:-2], len(data), max(centre.shape[-1], size))


def shocks_of(model: StateSpaceModel, params: Params, path: Tensor, data: Data) -> Tensor:
    """Return the shocks that drive leverage along a path, `(*batch, T, k)`."""
    shocks = capability(model, "shocks")
    if shocks is None:
        raise ModelError("A model with leverage in its autoregression must define shocks(params, path, data).")
    return shocks(params, path, data)


def _path_gradient(model: StateSpaceModel, params: Params, path: Tensor, data: Data) -> Tensor:
    path = path.mT.contiguous().mT  # each series contiguous in time, as compiled densities want
    return value_and_gradient(lambda x: model.log_density(params, x, data), path)[1].nan_to_num(0, 0, 0)
