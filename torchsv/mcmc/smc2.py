"""SMC squared (Chopin, Jacob and Papaspiliopoulos, 2013): a posterior and its evidence in one pass over the days."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import accept
from torchsv.core.space import ParameterSpace
from torchsv.errors import DegenerateWeightsError, SettingsError
from torchsv.smc.cloud import Cloud, weigh
from torchsv.smc.filter import particle_filter
from torchsv.smc.resampling import systematic
from torchsv.smc.step import Stepper


class Population(NamedTuple):
    """Parameter particles `(M, size)`, each with its filter's log-likelihood and cloud."""

    theta: Tensor
    log_likelihood: Tensor
    cloud: Cloud

    def select(self, rows: Tensor) -> "Population":
        return _population([tensor[rows] for tensor in self._tensors()])

    def where(self, chosen: Tensor, other: "Population") -> "Population":
        pairs = zip(self._tensors(), other._tensors(), strict=True)
        return _population([torch.where(chosen.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs])

    def _tensors(self) -> list[Tensor]:
        x, log_weights, carry = self.cloud
        return [*self[:2], x, log_weights, *([] if carry is None else [carry.expand(*log_weights.shape, -1)])]


def _population(tensors: list[Tensor]) -> Population:
    return Population(tensors[0], tensors[1], Cloud(*tensors[2:]))


@torch.no_grad()
def smc2(
    model: StateSpaceModel, data: Data, *, draws: int = 1000, particles: int = 200, moves: int = 3
) -> tuple[dict[str, Tensor], Cloud, Tensor]:
    """Equally weighted parameters `(draws, *shape)`, their last clouds, and the log evidence.

    Whenever the parameters' ESS falls under half, they are resampled and take `moves` PMMH steps.
    """
    space = ParameterSpace(model)
    if draws <= 2 * space.size or moves < 1 or not space.size:
        raise SettingsError("SMC2 needs a free parameter, more than two draws for each, and at least one move.")
    with unvalidated():
        theta = space.unconstrain(model.sample_prior((draws,)))
        log_likelihood, log_weights, log_evidence = theta.new_zeros(draws), theta.new_zeros(draws), model.like
        stepper, cloud = Stepper(model, space.constrain(theta)[0], (draws, particles)), None
        for row in range(len(data)):
            step = stepper(cloud, data, row)
            gain = step.increment.nan_to_num(-torch.inf, neginf=-torch.inf)
            cloud, log_likelihood, log_weights = step.filtered, log_likelihood + gain, log_weights + gain
            weights = weigh(log_weights)
            if weights.ess.isnan():
                raise DegenerateWeightsError(f"No parameter particle can produce day {row}. Take more draws.")
            if weights.ess < draws / 2 or row == len(data) - 1:
                log_evidence = log_evidence + weights.log_total[0] - torch.tensor(float(draws)).log()
                population = Population(theta, log_likelihood, cloud).select(systematic(weights.relative))
                for _ in range(moves):
                    population = _move(model, space, data.days(0, row + 1), population)
                (theta, log_likelihood, cloud), log_weights = population, torch.zeros_like(log_weights)
                stepper = Stepper(model, space.constrain(theta)[0], (draws, particles))
        assert cloud is not None
        return space.constrain(theta)[0], cloud, log_evidence


def _move(model: StateSpaceModel, space: ParameterSpace, data: Data, population: Population) -> Population:
    """One PMMH step, proposing from a slightly widened normal fit to the population."""
    theta = population.theta
    covariance = 1.3 * torch.atleast_2d(theta.T.cov()) + 1e-8 * torch.eye(space.size).to(theta)
    law = torch.distributions.MultivariateNormal(theta.mean(0), covariance)
    proposed = law.sample((len(theta),))
    params, log_prior = space.constrain(proposed)
    result = particle_filter(model, params, data, particles=population.cloud.log_weights.shape[-1], check=False)
    new = log_prior + result.log_likelihood - law.log_prob(proposed)
    old = space.constrain(theta)[1] + population.log_likelihood - law.log_prob(theta)
    return Population(proposed, result.log_likelihood, result.state).where(accept(new - old), population)
