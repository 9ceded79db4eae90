"""Leverage, and the log density of stationary AR(1) series that have it.

    x[t+1] = mean + phi (x[t] - mean) + sigma (rho w[t] + sqrt(1 - rho^2) N(0, 1))

Here `w[t]` is the standard normal shock of the observation at time t. Every model takes this equation from
`leverage_terms`. Its one twin is the compiled loop in `torchsv.ops.cpu.autoregression`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.ops.densities import DensityOperator

LOG_2PI = math.log(2 * math.pi)


def leverage_slope(rho: Tensor, sigma: Tensor | float) -> Tensor:
    """Return the slope, on the shock `w`, of an innovation with the standard deviation `sigma`."""
    return rho * sigma


def leverage_terms(rho: Tensor, sigma: Tensor | float, known: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return an innovation's slope on the shock `w`, and its standard deviation given the shock.

    Args:
        rho: The correlation of the innovation with the shock.
        sigma: The innovation's standard deviation.
        known: The share of the shock's variance that the observation reveals, which is zero where that is
            missing. The slope then applies to the shock's conditional mean. By default the share is one.
    """
    explained = rho.square() if known is None else rho.square() * known
    return leverage_slope(rho, sigma), sigma * (1 - explained).sqrt()


def reference(theta: Tensor, path: Tensor, shocks: Tensor, seen: Tensor | None = None) -> Tensor:
    """Return the log density `(*batch,)` of k series `(*batch, k, T)`, the first p of which have leverage.

    Args:
        theta: Each series' mean, phi, sigma^2 and rho, `(*batch, k, 4)`. Beyond the first p, rho is zero.
        shocks: The shocks `w`, `(*batch, p, T)`.
        seen: For the first n series, one where a shock was observed and zero where not, `(*batch, n, T)`. All other
            shocks were. Here, but not in the compiled kernel, it may be any share in between.
    """
    mean, phi, sigma2, rho = theta[..., None].unbind(-2)
    centred, shocks = path - mean, pad(shocks, (0, 0, 0, path.shape[-2] - shocks.shape[-2]))
    known = None if seen is None or not seen.shape[-2] else seen[..., :-1]
    if known is not None and known.shape[-2] < path.shape[-2]:
        known = pad(known, (0, 0, 0, path.shape[-2] - known.shape[-2]), value=1.0)
    slope, scale = leverage_terms(rho, sigma2.sqrt(), known)
    # All steps go through one formula, since off the CPU each operation is a launch, and more in the backward pass.
    stationary = (sigma2 / (1 - phi.square())).sqrt().expand(*scale.shape[:-1], 1)
    scale = torch.cat([stationary, scale.expand(*scale.shape[:-1], path.shape[-1] - 1)], -1)
    errors = (centred - pad(phi * centred + slope * shocks, (1, -1))) / scale
    return (errors.square().add(scale.log(), alpha=2) + LOG_2PI).sum((-2, -1)) / -2


log_density = DensityOperator("autoregression", reference, event_dims=(2, 2, 2))
"""`log_density((theta, path, shocks), (seen,))`, with the arguments of `reference`."""
