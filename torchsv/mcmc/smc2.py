"""SMC squared (Chopin, Jacob and Papaspiliopoulos, 2013): a posterior and its evidence in one pass over the data."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import accept
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError
from torchsv.smc.checks import check_memory, check_settings
from torchsv.smc.cloud import Cloud
from torchsv.smc.filter import particle_filter
from torchsv.smc.population import Population

_WIDENING = 1.3  # of the proposal's covariance, so that its tails cover the population's


@torch.no_grad()
def smc2(
    model: StateSpaceModel,
    data: Data,
    *,
    draws: int = 1000,
    particles: int = 200,
    moves: int = 3,
    compile: bool = False,
) -> tuple[dict[str, Tensor], Cloud, Tensor]:
    """Return equally weighted parameters `(draws, *shape)`, their last clouds, and the log evidence.

    A population of filters starts from the prior. Whenever its weights get uneven it is resampled, and each filter
    takes `moves` steps of particle marginal Metropolis-Hastings on the observations so far. Those filters are nearly
    all of the work, and `compile` compiles them.
    """
    space = ParameterSpace(model)
    if draws <= 2 * space.size or moves < 1 or not space.size:
        raise SettingsError("SMC2 needs a free parameter, more than two draws for each, and at least one move.")
    check_settings(particles, 0.5)
    check_memory(model, 8 * draws * particles)
    with unvalidated():
        theta = space.unconstrain(model.sample_prior((draws,)))
        attached = {"theta": theta, "log_likelihood": theta.new_zeros(draws)}
        population = Population.equally_weighted(model, space.constrain(theta)[0], draws, particles, **attached)
        for row in range(len(data)):
            increment = population.advance(data, row).increment
            population.attached["log_likelihood"] += increment.nan_to_num(-math.inf, neginf=-math.inf)
            if population.is_uneven or row == len(data) - 1:
                population, so_far = population.resampled(), data._days_with_same_carry(0, row + 1)
                for _ in range(moves):
                    population = _move(space, so_far, population, compile)
    assert population.cloud is not None
    return population.params, population.cloud, torch.as_tensor(population.log_evidence)


def _move(space: ParameterSpace, data: Data, population: Population, compile: bool) -> Population:
    """Take one Metropolis-Hastings step, with proposals from a slightly widened normal fit to the population."""
    theta, log_likelihood = population.attached["theta"], population.attached["log_likelihood"]
    covariance = _WIDENING * torch.atleast_2d(theta.T.cov()) + 1e-8 * torch.eye(space.size).to(theta)
    proposal = torch.distributions.MultivariateNormal(theta.mean(0), covariance)
    proposed = proposal.sample((len(theta),))
    params, log_prior = space.constrain(proposed)
    result = particle_filter(
        population.model, params, data, particles=population.particles, check=False, compile=compile
    )
    new = log_prior + result.log_likelihood - proposal.log_prob(proposed)
    old = space.constrain(theta)[1] + log_likelihood - proposal.log_prob(theta)
    attached = {"theta": proposed, "log_likelihood": result.log_likelihood}
    candidates = replace(population, params=params, cloud=result.state, attached=attached)
    return population.where(accept(new - old), candidates)
