"""The log density of AR(1) series with leverage, and its gradient."""

import math
from typing import Any

import numpy as np

from torchsv.ops.cpu.compiling import kernel, part

MEAN, PHI, SIGMA2, RHO = range(4)


@kernel
def log_density(theta: Any, path: Any, shocks: Any, seen: Any) -> tuple[Any, Any, Any, Any]:
    """Return the value of `torchsv.ops.autoregression.reference`, and its gradient in each argument."""
    batch, size, days = path.shape
    value, d_theta = np.zeros(batch), np.empty_like(theta)
    d_path, d_shocks = np.empty_like(path), np.empty_like(shocks)
    none, every, spare = np.zeros(days), np.ones(days), np.empty(days)
    for b in range(batch):
        for i in range(size):
            shock, d_shock, known = none, spare, every
            if i < shocks.shape[1]:
                shock, d_shock = shocks[b, i], d_shocks[b, i]
            if i < seen.shape[1]:
                known = seen[min(b, len(seen) - 1), i]
            value[b] += series(theta[b, i], path[b, i], shock, known, d_theta[b, i], d_path[b, i], d_shock)
    return value, d_theta, d_path, d_shocks


@part
def series(at: Any, h: Any, shock: Any, seen: Any, d_at: Any, d_h: Any, d_shock: Any) -> float:
    """Return the log density of one series `h` at the parameters `at`, and write its gradients to `d_*`.

    This is the fused twin of `leverage_terms`: after a shock that was not `seen`, the innovation has its full
    variance. An error times its precision is a `force`, and every gradient is a sum of those.
    """
    mean, phi, sigma2, rho = at[MEAN], at[PHI], at[SIGMA2], at[RHO]
    sigma, days = math.sqrt(sigma2), len(h)
    leverage, plain = rho * sigma, 1 / sigma2
    extra = plain / (1 - rho * rho) - plain
    ahead, pull = h[1:], d_shock
    squares = seen_squares = total = with_level = with_shock = count = 0.0
    for t in range(days - 1):
        error = ahead[t] - mean - phi * (h[t] - mean) - leverage * shock[t]
        force = error * (plain + extra * seen[t])
        pull[t] = force
        squares += force * error
        seen_squares += force * error * seen[t]
        total += force
        with_level += force * (h[t] - mean)
        with_shock += force * shock[t]
        count += seen[t]
    pull[days - 1] = 0.0
    first = h[0] - mean
    first_force = first * (1 - phi * phi) * plain
    d_h[0] = phi * pull[0] - first_force
    d_ahead, pull_ahead = d_h[1:], pull[1:]
    for t in range(days - 1):
        d_ahead[t] = phi * pull_ahead[t] - pull[t]
    for t in range(days):
        d_shock[t] *= leverage
    squares += first * first_force
    d_at[MEAN] = (1 - phi) * total + first_force
    d_at[PHI] = with_level + phi * first * first * plain - phi / (1 - phi * phi)
    d_at[SIGMA2] = 0.5 * (squares - days + leverage * with_shock) * plain
    d_at[RHO] = sigma * with_shock + (count - seen_squares) * rho / (1 - rho * rho)
    log_det = days * math.log(2 * math.pi * sigma2) + count * math.log1p(-rho * rho) - math.log1p(-phi * phi)
    return -0.5 * (squares + log_det)
