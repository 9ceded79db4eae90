"""Takes missing returns out of a day that has been whitened with any values in their place.

A missing return moves the shocks `w = inv(S) residuals` along one direction, which is its column of `inv(S)`. So all
that is needed are those few columns, and a day's cost follows its number of missing returns. No root is formed.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.core.distributions import LOG_2PI
from torchsv.core.matrices import cholesky, log_det
from torchsv.models.distributions import host_may_look, recompute_rows
from torchsv.models.parts.correlation.base import Correlation


class Day(NamedTuple):
    """A log density that is quadratic in each of the day's shocks, at the values that fill the gaps.

    Attributes:
        coordinates, h: What the correlation part makes the day's root from.
        log_density: `(..., 1)`.
        shocks: `(..., p)`.
        slope, precision: The log density's gradient, and its negative curvature, in each of the shocks.
    """

    coordinates: Tensor
    h: Tensor
    log_density: Tensor
    shocks: Tensor
    slope: Tensor
    precision: Tensor


def integrate(correlation: Correlation, day: Day, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of the density's integral over the missing returns, and the shocks' mean under it."""
    some, found = observed.any(-1), [day.log_density, day.shocks]
    found = recompute_rows(found, some & ~observed.all(-1), partial(_integrate_some, correlation), observed, *day)
    column, shocks = recompute_rows(found, ~some, partial(_integrate_all, correlation), *day)
    return column[..., 0], shocks


def drop(
    correlation: Correlation, coordinates: Tensor, h: Tensor, shocks: Tensor, log_det: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor]:
    """Return one uncorrelated shock for each observed return, and the log determinant of those returns' covariance."""
    some, inputs = observed.any(-1), (coordinates, h, shocks, observed)
    as_if_whole = shocks, log_det.new_zeros(1)
    shocks, gain = recompute_rows(as_if_whole, some & ~observed.all(-1), partial(_drop_some, correlation), *inputs)
    return shocks * observed, (log_det + gain[..., 0]) * some


def _directions(correlation: Correlation, coordinates: Tensor, h: Tensor, observed: Tensor) -> tuple[Tensor, ...]:
    """Return the axes of m returns, the missing ones first, and their columns of `inv(S)`, both `(..., m, p)`.

    The third result, `(..., m, 1)`, is one for a missing return, and zero once a row has no more of them.
    """
    missing, size = (~observed).to(h.dtype), observed.shape[-1]
    most = int(missing.sum(-1).max()) if host_may_look(missing) else size - 1
    due, places = (part[..., :most, None] for part in missing.sort(dim=-1, descending=True, stable=True))
    axes = (places == torch.arange(size, device=places.device)).to(h.dtype)
    return axes, correlation.whiten(coordinates[..., None, :], h[..., None, :], axes)[0], due


def _integrate_some(correlation: Correlation, observed: Tensor, *fields: Tensor) -> tuple[Tensor, Tensor]:
    day = Day(*fields)
    _, directions, due = _directions(correlation, day.coordinates, day.h, observed)
    directions = directions * due
    pull = (directions * day.slope[..., None, :]).sum(-1, keepdim=True)
    weighted = directions * day.precision[..., None, :]
    if due.shape[-2] == 1:  # the usual case, in which LAPACK would spend all its time on being called
        curvature = (weighted * directions).sum(-1, keepdim=True)
        move, log_curvature = pull / curvature, curvature[..., 0].log()
    else:
        factor = cholesky(weighted @ directions.mT + torch.diag_embed(1 - due[..., 0]))
        move, log_curvature = torch.cholesky_solve(pull, factor), log_det(factor)[..., None]
    gain = ((pull * move + due * LOG_2PI).sum(-2) - log_curvature) / 2
    return day.log_density + gain, day.shocks + (move * directions).sum(-2)


def _integrate_all(correlation: Correlation, *fields: Tensor) -> tuple[Tensor, Tensor]:
    """With no return observed the shocks are free, and the change of variables to them undoes the determinant."""
    day = Day(*fields)
    gain = (day.slope.square() / day.precision - day.precision.log() + LOG_2PI).sum(-1)
    gain = gain + correlation.whiten(day.coordinates, day.h, day.shocks)[1]
    return day.log_density + gain[..., None] / 2, day.shocks + day.slope / day.precision


def _drop_some(
    correlation: Correlation, coordinates: Tensor, h: Tensor, shocks: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the shocks of the observed returns, and what the log determinant gains without the others.

    A Householder reflection lays a missing return's direction on its own axis, which is then dropped, and turns the
    other axes as little as it can.
    """
    axes, directions, dues = _directions(correlation, coordinates, h, observed)
    kept, gain = shocks.new_ones(()), shocks.new_zeros(1)
    for axis, due in zip(axes.unbind(-2), dues.unbind(-2), strict=True):
        direction = directions[..., 0, :] * kept
        length = direction.norm(dim=-1, keepdim=True)
        mirror = due * torch.nn.functional.normalize(direction + length * axis, dim=-1)
        directions, shocks = _reflect(directions[..., 1:, :], mirror[..., None, :]), _reflect(shocks, mirror)
        kept, gain = kept - due * axis, gain + 2 * due * length.log()
    return shocks, gain


def _reflect(vectors: Tensor, mirror: Tensor) -> Tensor:
    return vectors - 2 * mirror * (vectors * mirror).sum(-1, keepdim=True)
