"""The twist along the few directions in which series act together.

With `r` common series those are the series themselves, and for each of them the average of the series that load on it.
Given these at most `2 r` coordinates `y = V' x`, the remaining contrasts between series are nearly independent. So the
twist of each series alone is kept for the contrasts, and its marginal in `y` is replaced by the twist of a small
vector autoregression, whose observations see only the sum of an average and its common series.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.approx.coupling import Coupling
from torchsv.core.matrices import identity
from torchsv.core.protocols import CommonSeries
from torchsv.ops.gaussian_path import GaussianPath
from torchsv.ops.scan import Element, scan

_VAGUE = 1e-6  # a precision, over that of the series' innovation, that stands in for none


class CollectiveTilt(NamedTuple):
    """The factor `exp(linear' y - y' precision y / 2)` in `y = basis' x`. The precision need not be positive.

    The fields are `(*batch, T, k, m)`, `(*batch, T, m, 1)` and `(*batch, T, m, m)`.
    """

    basis: Tensor
    linear: Tensor
    precision: Tensor


def collective_tilt(
    common: CommonSeries,
    coupling: Coupling,
    chain: GaussianPath,
    mode: Tensor,
    alone: tuple[Tensor, Tensor],
    pins: tuple[Tensor, Tensor],
) -> CollectiveTilt:
    """Return the factor by which the twist of the series alone must be multiplied.

    Args:
        chain: The approximation without coupling, and `mode` that of the coupled one, `(*batch, T, k)`.
        alone: The linear term and the precision of the twist of each series alone, in deviations from the mode.
        pins: The strength of each step's pin `(T, 1)`, over an innovation's precision, and the deviations it holds.
    """
    basis, seen = _directions(common, coupling.precision)
    (linear, precision), (strength, held) = alone, pins

    def along(values: Tensor) -> Tensor:
        return basis.mT @ values[..., None]

    def covariance(variances: Tensor) -> Tensor:
        outer = (basis[..., 0, :, :, None] * basis[..., 0, :, None, :]).flatten(-2)
        return (variances @ outer).unflatten(-1, (basis.shape[-1], -1))

    noise = covariance(chain.variance)
    tight = torch.linalg.inv_ex(noise)[0]
    persistence = covariance(chain.persistence * chain.variance) @ tight
    # A step's sites relative to their average over time, which is low where returns are missing.
    informative = (chain.precision / (coupling.precision + _VAGUE / chain.variance)).mean(-1)
    pin = strength[..., None] * tight
    sites = informative[..., None, None] * (seen.T @ coupling.cross[..., None, common.columns, :] @ seen) + pin
    together = _backward_information(persistence, noise, pin @ along(held), sites)

    spread = 1 / (precision + _VAGUE / chain.variance)
    apart = torch.linalg.inv_ex(covariance(spread))[0]
    excess = together[1] - apart
    pulled = together[0] - apart @ along(linear * spread) + excess @ along(mode)
    return CollectiveTilt(basis.expand(*basis.shape[:-3], mode.shape[-2], -1, -1), pulled, excess)


def _directions(common: CommonSeries, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Return `V`, `(*batch, 1, k, m)`, and the matrix `(r, m)` that adds each average to its common series."""
    columns, loadings = common.columns, common.loadings
    loaded = loadings.ne(0).any(0)
    weighted = (precision + _VAGUE)[..., None] * loadings[:, loaded]
    averages = weighted @ torch.linalg.inv_ex(loadings[:, loaded].T @ weighted)[0]
    unit = identity(loadings.shape[-1], loadings)
    themselves = pad(unit, (0, 0, columns.start, len(loadings) - columns.stop)).expand(*averages.shape[:-1], -1)
    return torch.cat([averages, themselves], -1), torch.cat([unit[:, loaded], unit], -1)


def _backward_information(
    persistence: Tensor, noise: Tensor, linear: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Run the backward information filter of `y[t+1] = persistence y[t] + N(0, noise)`, as a parallel scan.

    A constant last coordinate carries the linear terms. Each step is then a map `X -> J + A' X inv(I + C X) A`, and
    two such maps compose to another (Särkkä and García-Fernández, 2021).
    """
    size = noise.shape[-1] + 1
    unit, grown = identity(size, noise), (0, 1, 0, 1)
    border = pad(-linear, (size - 1, 0, 0, 1))
    last = unit[-1:] * unit[:, -1:]
    steps = pad(persistence, grown) + last, pad(noise, grown), pad(precision, grown) + border + border.mT

    def compose(later: Element, earlier: Element) -> Element:
        a1, c1, j1, a2, c2, j2 = (part.unflatten(-1, (size, size)) for part in (*earlier, *later))
        shrink = torch.linalg.inv_ex(unit + c1 @ j2)[0]
        ahead = shrink @ a1
        return tuple(m.flatten(-2) for m in (a2 @ ahead, c2 + a2 @ shrink @ c1 @ a2.mT, j1 + a1.mT @ j2 @ ahead))

    backward = tuple(part.flatten(-2).flip(-2) for part in torch.broadcast_tensors(*steps))
    information = scan(compose, backward)[2].flip(-2).unflatten(-1, (size, size))
    return -information[..., :-1, -1:], information[..., :-1, :-1]
