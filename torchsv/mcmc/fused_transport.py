"""The transport map on the CPU: a tridiagonal Cholesky factor for each series, and its backward pass.

`theta` is `(C, k, 6)`, the fields of an `Autoregression`. `fixed` is `(1 or C, k, 5, T)`: the sites' linear term,
precision and shocks, the measurements, and their mask. Loops that carry a value from day to day do nothing
else, so that the others vectorise.
"""

import math
from typing import Any

import numpy as np

from torchsv.compiled import kernel

_RESCALE = 8  # days after which the running determinant is reset, before it can overflow


@kernel
def forward(theta: Any, fixed: Any, u: Any, x: Any, saved: Any, log_jacobian: Any) -> None:
    """Fills the path `x`, `(C, k, T)`, and `saved`, `(C, k, 2, T)`, with each day's variance and information."""
    chains, size, days = u.shape
    for chain in range(chains):
        log_jacobian[chain] = 0.0
        for i in range(size):
            mean, phi, variance, leverage, bias, measured = theta[chain, i]
            rows = fixed[chain % len(fixed), i]
            linear, precision, shocks, values, seen = rows[0], rows[1], rows[2], rows[3], rows[4]
            r, z, path, noise = saved[chain, i, 0], saved[chain, i, 1], x[chain, i], u[chain, i]
            tight = 1 / (variance - leverage * leverage)
            link, push = phi * tight, leverage * tight
            for t in range(days):
                weight = precision[t] + measured * seen[t]
                r[t] = weight + tight + phi * link
                z[t] = linear[t] + measured * (values[t] - bias * seen[t]) - weight * mean - push * phi * shocks[t]
            later = z[1:]
            for t in range(days - 1):
                later[t] += push * shocks[t]
            r[0] += max(1 - phi * phi, 1e-6) / variance - tight
            r[days - 1] -= phi * link
            z[days - 1] += push * phi * shocks[days - 1]

            # The pivots are ratios of successive determinants, which keeps the division out of the recursion.
            current, previous, carried = 1.0, 0.0, 0.0
            for t in range(days - 1, -1, -1):
                current, previous = r[t] * current - link * link * previous, current
                r[t] = previous / current
                z[t] += carried
                carried = link * r[t] * z[t]
                if t % _RESCALE == 0:
                    log_jacobian[chain] -= 0.5 * math.log(current)
                    current, previous = 1.0, r[t]
            for t in range(days):
                path[t] = r[t] * z[t] + math.sqrt(r[t]) * noise[t]
            carried = 0.0
            for t in range(days):
                carried = path[t] + link * r[t] * carried
                path[t] = carried + mean


@kernel
def backward(theta: Any, fixed: Any, u: Any, x: Any, saved: Any, in_x: Any, in_log: Any, in_theta: Any, in_u: Any) -> None:
    chains, size, days = u.shape
    pull, in_z, in_pivot = np.empty(days), np.empty(days), np.empty(days)
    for chain in range(chains):
        for i in range(size):
            mean, phi, variance, leverage, bias, measured = theta[chain, i]
            rows = fixed[chain % len(fixed), i]
            precision, shocks, values, seen = rows[1], rows[2], rows[3], rows[4]
            r, z, path, noise = saved[chain, i, 0], saved[chain, i, 1], x[chain, i], u[chain, i]
            given, in_noise, half = in_x[chain, i], in_u[chain, i], 0.5 * in_log[chain]
            tight = 1 / (variance - leverage * leverage)
            link = phi * tight

            carried = 0.0
            for t in range(days - 1, -1, -1):
                pull[t] = given[t] + carried
                carried = link * r[t] * pull[t]
            total = 0.0
            for t in range(days):
                total += given[t]
                in_noise[t] = math.sqrt(r[t]) * pull[t]
                in_pivot[t] = -r[t] * (r[t] * pull[t] * z[t] + 0.5 * in_noise[t] * noise[t] + half)
            before = last_z = last_pivot = in_link = 0.0
            for t in range(days):
                gain = link * r[t]
                in_gain = r[t] * (pull[t] * before + last_z * z[t])
                in_link += in_gain - 2 * gain * last_pivot
                last_pivot = in_pivot[t] - gain * in_gain + gain * gain * last_pivot
                last_z = r[t] * pull[t] + gain * last_z
                in_z[t], in_pivot[t], before = last_z, last_pivot, path[t] - mean

            pivots = pivots_seen = of_values = of_seen = of_precision = lagged = same = 0.0
            for t in range(days):
                pivots += in_pivot[t]
                pivots_seen += in_pivot[t] * seen[t]
                of_values += in_z[t] * values[t]
                of_seen += in_z[t] * seen[t]
                of_precision += in_z[t] * precision[t]
            later = in_z[1:]
            for t in range(days - 1):
                lagged += later[t] * shocks[t]
                same += in_z[t] * shocks[t]
            first, last, pushed = in_pivot[0], in_pivot[days - 1], lagged - phi * same
            in_tight = (pivots - first + phi * phi * (pivots - last) + phi * in_link + leverage * pushed) * tight * tight
            start = max(1 - phi * phi, 1e-6)
            in_theta[chain, i, 0] = total - of_precision - measured * of_seen
            in_theta[chain, i, 1] = tight * (2 * phi * (pivots - last) + in_link - leverage * same)
            in_theta[chain, i, 1] -= 2 * phi * first / variance if start > 1e-6 else 0.0
            in_theta[chain, i, 2] = -in_tight - first * start / (variance * variance)
            in_theta[chain, i, 3] = 2 * leverage * in_tight + tight * pushed
            in_theta[chain, i, 4] = -measured * of_seen
            in_theta[chain, i, 5] = pivots_seen + of_values - (bias + mean) * of_seen
