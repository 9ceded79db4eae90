"""The portfolios that follow from forecasts of the mean `(days, p)` and the covariance `(days, p, p)`.

The covariance may also be a factor form, with one day for each element of its batch. No matrix is then formed.
"""

import numpy as np
import torch
from scipy.optimize import brentq, lsq_linear, nnls

from torchsv.core.factor_form import FactorForm
from torchsv.evaluation.backtesting.factored import Covariances, on_days

_PENALTY = 1e5  # on missing the target return, against the portfolio's standard deviation
_PATIENCE, _SLACK = 3, 1e-10  # of `_least_in_box`: steps without progress, and the relative error that it lets pass


def minimum_variance(covariance: Covariances) -> np.ndarray:
    """Return the weights that sum to one and have the least variance. Short positions are allowed."""
    shape = covariance.specific.shape if isinstance(covariance, FactorForm) else covariance.shape[:-1]
    weights = _solve(covariance, np.ones(shape))
    return weights / weights.sum(-1, keepdims=True)


def long_only(covariance: Covariances) -> np.ndarray:
    """Return the weights that sum to one, are not negative, and have the least variance.

    They are proportional to the v >= 0 that minimises `v' S v - 2 sum(v)`. With `S = L L'`, that is the least-squares
    solution of `L' v = inv(L) 1`.
    """
    if isinstance(covariance, FactorForm):
        days, size = covariance.specific.shape
        weights = np.array([_least_in_box(on_days(covariance, day), np.ones(size), 0, np.inf) for day in range(days)])
    else:
        weights = np.array([nnls(r.T, np.linalg.solve(r, np.ones(len(r))))[0] for r in map(_roots, covariance)])
    return weights / weights.sum(-1, keepdims=True)


def at_target(
    mean: np.ndarray, covariance: Covariances, target: float, risk_free: float, bound: float | None = None
) -> np.ndarray:
    """Return the risky weights of least variance whose mean return is `target`. The rest earns `risk_free`.

    With `bound`, no weight is larger than that, long or short. Where the target is then out of reach, the weights
    come as near to it as they can.
    """
    excess, wanted = mean - risk_free, target - risk_free
    direction = _solve(covariance, excess)
    reward = (direction * excess).sum(-1, keepdims=True)
    weights = direction * wanted / np.where(reward > 0, reward, np.nan)
    if bound is None:
        return weights
    for day in np.flatnonzero(np.abs(weights).max(-1) > bound).tolist():
        if isinstance(covariance, FactorForm):
            weights[day] = _bounded(on_days(covariance, day), excess[day], wanted, bound, wanted / reward[day, 0])
            continue
        root = _roots(covariance[day])
        penalty = _PENALTY * np.linalg.norm(root) / np.linalg.norm(excess[day])
        system, sides = np.vstack([root.T, penalty * excess[day]]), np.append(np.zeros(len(root)), penalty * wanted)
        weights[day] = lsq_linear(system, sides, (-bound, bound), "bvls", tol=1e-14).x
    return weights


def _solve(covariance: Covariances, vectors: np.ndarray) -> np.ndarray:
    if isinstance(covariance, FactorForm):
        return covariance.solve(torch.tensor(vectors)).numpy()
    return np.linalg.solve(covariance, vectors[..., None])[..., 0]


def _bounded(form: FactorForm, excess: np.ndarray, wanted: float, bound: float, multiplier: float) -> np.ndarray:
    """Return one day's bounded weights, by raising the target's Lagrange `multiplier` from its value without bounds."""
    if abs(wanted) >= bound * np.abs(excess).sum():
        return bound * np.sign(wanted * excess)

    def weights(factor: float) -> np.ndarray:
        return _least_in_box(form, factor * multiplier * excess, -bound, bound)

    highest = 2.0
    while weights(highest) @ excess / wanted < 1 - _SLACK:
        highest *= 2
    return weights(brentq(lambda factor: weights(factor) @ excess / wanted - (1 - _SLACK), 0, highest))


def _least_in_box(form: FactorForm, linear: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Minimise `w' S w / 2 - linear' w` between two bounds, by block principal pivoting (Júdice and Pires, 1994).

    Each step solves for the weights that are free, and then changes the standing of all that break a bound or would
    leave theirs. Where that makes no progress only the last is changed, which is sure to end.
    """

    def gradient(weights: np.ndarray) -> np.ndarray:
        return form.times(torch.tensor(weights)[:, None])[:, 0].numpy() - linear

    side, fewest, patience = np.zeros(len(linear)), len(linear) + 1, _PATIENCE  # -1 at the lower bound, 1 at the upper
    while True:
        free, weights = np.flatnonzero(side == 0), np.select([side < 0, side > 0], [float(lower), float(upper)])
        weights[free] = _solve(form.select(torch.tensor(free)), -gradient(weights)[free])
        slack = _SLACK * np.abs(weights).max()
        beyond = (weights > upper + slack).astype(float) - (weights < lower - slack)
        wrong = np.flatnonzero((beyond != 0) | (side * gradient(weights) > _SLACK * np.abs(linear).max()))
        if not len(wrong):
            return weights.clip(lower, upper)
        fewest, patience = (len(wrong), _PATIENCE) if len(wrong) < fewest else (fewest, patience - 1)
        changed = wrong if patience >= 0 else wrong[-1:]
        side[changed] = beyond[changed]


def _roots(covariance: np.ndarray) -> np.ndarray:
    """Return square roots at a mean variance of one, since the solvers' tolerances are absolute.

    They are not Cholesky factors, because a forecaster of a user's own may give a singular matrix.
    """
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values / values.mean(-1, keepdims=True), 1e-12))[..., None, :]
