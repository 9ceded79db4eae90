"""The mean, volatility, covariance and correlation of the returns, given the latent states."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsv.core.data import Context, Data
from torchsv.core.distributions import unvalidated
from torchsv.core.factor_form import Covariance, DenseForm
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.returns import return_moments, returns_view

MANY_ASSETS = 100  # beyond which nothing is worked out or written for every pair, unless it is asked for
_MATRIX_ELEMENTS = 300_000


def series_count(model: StateSpaceModel, data: Data) -> int:
    """Return the number of observed series that count as returns."""
    return len(returns_view(model).assets) or data.y.shape[-1]


def matrices_are_small(model: StateSpaceModel, data: Data) -> bool:
    """Return whether a covariance matrix for every day is cheap enough to form after each draw."""
    series = series_count(model, data)
    return series == 1 or len(data) * series**2 <= _MATRIX_ELEMENTS


def state_covariance(model: StateSpaceModel, params: Params, x: Tensor, context: Context) -> tuple[Tensor, Covariance]:
    """Return the mean `(..., p)` and the covariance given states `(..., d)`, in the factor form if there is one."""
    batch = x.shape[:-1]
    with unvalidated():
        found = returns_view(model)._factor_moments(params, x, context)
    if found is None:
        mean, matrix = return_moments(model, params, x, context)
        return mean.expand(*batch, matrix.shape[-1]), DenseForm(matrix.expand(*batch, -1, -1))
    mean, form = found
    scale, specific = (part.expand(*part.shape[:-1], form.size) for part in (form.scale, form.specific))
    factors = form.factor_covariance.expand(*batch, -1, -1)
    return mean.expand(*batch, form.size), form._replace(scale=scale, factor_covariance=factors, specific=specific)


def state_moments(
    model: StateSpaceModel, params: Params, x: Tensor, context: Context, *, matrices: bool
) -> dict[str, Tensor]:
    """Return the "volatility" given states `x` and, with `matrices`, "mean", "covariance" and "correlation"."""
    if not matrices:
        with unvalidated():
            return {"volatility": returns_view(model).variances(params, x, context).sqrt().expand(*x.shape[:-1], -1)}
    mean, covariance = return_moments(model, params, x, context)
    covariance = covariance.expand(*x.shape[:-1], -1, -1)
    volatility = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    correlation = covariance / (volatility[..., :, None] * volatility[..., None, :])
    mean = mean.expand_as(volatility)
    return {"mean": mean, "volatility": volatility, "covariance": covariance, "correlation": correlation}


@torch.no_grad()
def path_moments(
    model: StateSpaceModel,
    params: Params,
    path: Tensor,
    data: Data,
    *,
    matrices: bool,
    carries: Tensor | None = None,
) -> dict[str, Tensor]:
    """Return `state_moments` along paths `(*batch, T, d)`. `carries` are those that emissions read."""
    if carries is None and model.memory == "path":
        carries = model.carries(params, path, data)[0]
    context = data.at(slice(None))[1].with_carry(carries)
    return state_moments(model, model.broadcast(params, 1), path, context, matrices=matrices)
