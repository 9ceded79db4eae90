"""The marginal likelihood and the observed-data DIC of a fit.

With g a density fitted to the posterior draws, θ* its centre, and p(y | θ) estimated by particle filters:

    importance sampling   p(y) = the mean of p(y | θ) p(θ) / g(θ) over draws of θ from g
    Chib's identity       p(y) = p(y | θ*) p(θ*) / p(θ* | y), where g gives the ordinate p(θ* | y)
    DIC                   D(θ*) + 2 (E[D(θ) | y] - D(θ*)), for the deviance D(θ) = -2 log p(y | θ)
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.core.distributions import unvalidated
from torchsv.core.random import derive_seed, seeded
from torchsv.core.space import ParameterSpace
from torchsv.errors import ModelError, SettingsError, unknown_name
from torchsv.evaluation.comparing.density import FittedDensity
from torchsv.evaluation.comparing.likelihood import Likelihood
from torchsv.limits import check_size, check_sizes, require_memory
from torchsv.mcmc.charted import chart_of
from torchsv.runs.run import Run

METHODS = ("importance", "chib")
_REPEATS = 8
_TAIL_DF = 30.0
_PILOT_PARTICLES, _FEWEST_PARTICLES, _MOST_PARTICLES = 100, 64, 1000
_DEVIANCE_DRAWS = 16
_FEWEST_EFFECTIVE, _LARGEST_SD = 10, 2.5


class Evidence(NamedTuple):
    """The log marginal likelihood and the DIC of a fit. A field that ends in `_se` is a Monte Carlo standard error.

    Attributes:
        log_marginal_likelihood, log_marginal_likelihood_se: log p(y) by the method asked for. Higher is better.
        dic, dic_se: The deviance information criterion, with the states integrated out. Lower is better.
        effective_parameters: The mean deviance less the deviance at the posterior's centre.
        importance, importance_se: The estimate of log p(y) by importance sampling.
        chib, chib_se: The estimate of log p(y) by Chib's identity.
        warnings: Why the estimates may not be trusted.
    """

    log_marginal_likelihood: float
    log_marginal_likelihood_se: float
    dic: float
    dic_se: float
    effective_parameters: float
    importance: float
    importance_se: float
    chib: float
    chib_se: float
    warnings: list[str]


def evidence(
    run: Run,
    *,
    method: str = "importance",
    draws: int = 256,
    particles: int | None = None,
    seed: int = 0,
    scheduler: str | None = None,
    device: str | torch.device | None = None,
) -> Evidence:
    """Estimate a fit's log marginal likelihood and its DIC.

    The marginal likelihood is estimated twice: by importance sampling over the parameters, and by Chib's (1995)
    identity. Both use a density fitted to the posterior draws.

    Args:
        run: A fit that has not been updated.
        method: Which estimate is reported as `log_marginal_likelihood`: "importance" or "chib".
        draws: The number of importance draws, each of which costs one particle filter.
        particles: The particles of each filter. By default a pilot run picks the count.
        scheduler: The address of a Dask scheduler on which to run the filters.
        device: Where the filters run. By default it is where the fit did.
    """
    if method not in METHODS:
        raise SettingsError(unknown_name("method", method, METHODS))
    check_size("draws", draws, least=2 * _REPEATS)
    check_sizes(particles=particles)
    if not getattr(run.model, "normalised", True):
        raise ModelError(f"{run.record.name} has no joint density, and so no evidence. Compare it by a backtest.")
    run = run._on(device, remote=scheduler is not None)
    if run.carried is not None:
        raise SettingsError("An updated run's draws have not seen its last days. Use the fit that it came from.")
    space = ParameterSpace(chart_of(run.model, run.model.as_data(run.inputs.data)) or run.model)
    theta = space.unconstrain(run.model.as_params(run.posterior.flat()[0]))
    if len(theta) < (needed := 10 * space.size + 100):
        raise SettingsError(
            f"The evidence needs {needed} posterior draws, and this fit has {len(theta)}. Resume it with more draws."
        )
    if not space.size or not (theta.std(0) > 0).all():
        raise SettingsError("The evidence needs free parameters, all of which have moved in the fit.")
    remedy = "Take fewer draws or particles."
    require_memory(80 * draws * space.size + 100 * (particles or 0) * run.posterior.last_state.shape[-1], None, remedy)
    effective = float(run.summary()["ess_bulk"].median())
    density, likelihood = FittedDensity(theta, space.labels, effective), Likelihood.of(run, charted=True)
    centre = density.centre[None]
    if particles is None:
        variance = float(
            likelihood.at(centre.expand(_REPEATS, -1), _PILOT_PARTICLES, derive_seed(seed, 0), scheduler).var()
        )
        particles = (
            int(min(max(_FEWEST_PARTICLES, 2 * _PILOT_PARTICLES * variance), _MOST_PARTICLES))
            if variance >= 0
            else _MOST_PARTICLES
        )

    def log_prior(points: Tensor) -> Tensor:
        with unvalidated():
            return space.constrain(points)[1].nan_to_num(-math.inf, neginf=-math.inf)

    with seeded(derive_seed(seed, 1)):
        proposed = density.sample(draws // _REPEATS * _REPEATS, _TAIL_DF)
    chosen = theta[torch.linspace(0, len(theta) - 1, max(_DEVIANCE_DRAWS, draws // 8)).long()]
    points = [proposed, centre.expand(max(2 * _REPEATS, draws // 8), -1), chosen]
    estimates = likelihood.at(torch.cat(points), particles, derive_seed(seed, 2), scheduler)
    at_proposed, at_centre, at_chosen = estimates.split([len(rows) for rows in points])

    log_weights = at_proposed + log_prior(proposed) - density.log_prob(proposed, _TAIL_DF)
    importance = _log_mean(log_weights.view(_REPEATS, -1).logsumexp(1) - math.log(len(proposed) // _REPEATS))
    log_likelihood, log_likelihood_se = _log_mean(at_centre)
    refits = [(FittedDensity(part, space.labels, effective), part) for part in _jackknife_samples(theta)]
    ordinates = torch.cat([refit.log_prob(centre) + refit.log_density_correction(part) for refit, part in refits])
    ordinate = float(density.log_prob(centre)) + density.log_density_correction(theta)
    chib = log_likelihood + float(log_prior(centre)) - ordinate, math.hypot(log_likelihood_se, _jackknife_se(ordinates))

    # The fitted density over the prior is nearly the likelihood, which makes it a control variate. A filter's
    # log estimate is low by about half its variance, and the repeats at the centre show by how much.
    residuals = at_chosen + log_prior(chosen) - density.log_prob(chosen)
    half_complexity = float(at_centre.mean() - residuals.mean() - (density.log_prob(theta) - log_prior(theta)).mean())
    dic_se = math.hypot(
        2 * log_likelihood_se,
        4
        * float(residuals.var() / len(residuals) + at_centre.var() / len(at_centre) + space.size / 2 / effective)
        ** 0.5,
    )

    doubts = run.inputs.warnings + ([] if run.converged else ["The fit has not converged."])
    if run.posterior.approximate:
        doubts.append("The fit is approximate, and so are the DIC and Chib's estimate. Importance sampling is not.")
    ess = float(1 / log_weights.softmax(0).square().sum())
    if not ess >= _FEWEST_EFFECTIVE and method == "importance":
        doubts.append(
            f"Only {ess:.1f} importance draws are effective, so the error may be understated. Take more draws."
        )
    if not float(at_centre.std()) <= _LARGEST_SD:
        doubts.append(f"The log-likelihood has sd {float(at_centre.std()):.1f} with {particles} particles. Take more.")
    if abs(importance[0] - chib[0]) > max(1.0, 3 * math.hypot(importance[1], chib[1])):
        doubts.append(f"The two estimators disagree: {importance[0]:.1f} and {chib[0]:.1f}.")
    reported = importance if method == "importance" else chib
    return Evidence(
        *reported, -2 * log_likelihood + 4 * half_complexity, dic_se, 2 * half_complexity, *importance, *chib, doubts
    )


def _log_mean(logs: Tensor) -> tuple[float, float]:
    """Return the log of the mean of independent unbiased estimates, and its jackknife standard error."""
    without = logs.expand(len(logs), -1).masked_fill(torch.eye(len(logs), dtype=torch.bool), -math.inf).logsumexp(1)
    return float(logs.logsumexp(0)) - math.log(len(logs)), _jackknife_se(without)


def _jackknife_se(values: Tensor) -> float:
    return float(values.std(correction=0)) * (len(values) - 1) ** 0.5


def _jackknife_samples(theta: Tensor) -> list[Tensor]:
    """Return the draws several times, each time without another of a few equal blocks."""
    parts = theta.chunk(_REPEATS)
    return [torch.cat(parts[:index] + parts[index + 1 :]) for index in range(len(parts))]
