"""A particle filter for each draw of the parameters, and a weight. It is exact but for Monte Carlo error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsv.core.data import Context, Data
from torchsv.core.devices import to_device
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.evaluation.tracking.filters import Filters, Saved
from torchsv.evaluation.tracking.scenarios import Scenarios, States, repeat
from torchsv.runs.sampling.moments import series_count
from torchsv.runs.sampling.posterior import Posterior
from torchsv.smc.cloud import Cloud, normalise
from torchsv.smc.missing import guard_proposal
from torchsv.smc.named_proposals import online_proposal, resolve_proposal
from torchsv.smc.population import Population
from torchsv.smc.resampling import multinomial
from torchsv.smc.step import Step

_DRAWS, _PARTICLES = 400, 200
_DRAWS_IN_SAMPLE, _PARTICLES_IN_SAMPLE = 8, 1000


@dataclass(frozen=True, eq=False)
class ParticleFilters(Filters):
    """A population of filters, each of which remembers the draw that it descends from.

    Attributes:
        context: That of the last day, with the carry that each particle's emission read.
    """

    population: Population
    context: Context | None = None

    thin_share = 1 / 20

    @classmethod
    def origin(cls, model: StateSpaceModel, posterior: Posterior, data: Data) -> Saved:
        return Scenarios.of(model, posterior, min(_DRAWS, posterior.chains * posterior.draws))._asdict()

    @classmethod
    def start(cls, model: StateSpaceModel, origin: Saved, data: Data) -> ParticleFilters:
        params, x, carry = Scenarios(**origin)
        cloud = Cloud(x[:, None], x.new_zeros(len(x), 1), None if carry is None else carry[:, None])
        return cls(
            replace(_population(model, dict(params), len(x), _PARTICLES), cloud=cloud), data.at(len(data) - 1)[1]
        )

    @classmethod
    def before_data(cls, model: StateSpaceModel, posterior: Posterior) -> ParticleFilters:
        params, x, _ = posterior.flat(_DRAWS_IN_SAMPLE)
        return cls(_population(model, to_device(params, model.device), len(x), _PARTICLES_IN_SAMPLE))

    @classmethod
    def from_state_dict(cls, model: StateSpaceModel, saved: Saved, day: Data) -> ParticleFilters:
        cloud, attached = Cloud(*saved["cloud"]), {"origins": saved["origins"]}
        return cls(Population(model, saved["params"], saved["particles"], saved["log_weights"], cloud, attached))

    def state_dict(self) -> Saved:
        population = self.population
        saved = {name: getattr(population, name) for name in ("params", "log_weights", "particles")}
        return saved | {"origins": population.attached["origins"], "cloud": list(population.cloud or ())}

    def __len__(self) -> int:
        return len(self.population)

    @property
    def effective_draws(self) -> float:
        """The effective sample size of the parameters. Filters that descend from the same draw count as one."""
        weights, origins = self.population.log_weights.exp(), self.population.attached["origins"]
        descends = origins == torch.arange(len(origins), device=origins.device)[:, None]
        return float(1 / (descends * weights).sum(-1).square().sum())

    @torch.no_grad()
    def advance(self, day: Data, *, learn: bool) -> tuple[ParticleFilters, Tensor]:
        population = self.population
        # A lost filter's cloud is NaN, so it must go although the weights may be even.
        uneven = population.is_uneven or population.log_weights.isinf().any()
        population = population.resampled() if uneven else replace(population)
        model, params, before = population.model, population.params, population.log_weights
        columns = series_count(model, day)
        with unvalidated():
            proposal = resolve_proposal(online_proposal(model, params), model, params, day)
            step = population.advance(day, 0, guard_proposal(proposal, model, params, day))
            log_predictive = step.increment if columns == day.y.shape[-1] else _returns_log_density(step, columns)
        if not learn:
            population.log_weights = normalise(torch.where(population.log_weights.isinf(), -math.inf, before)).log
        log_score = (before + log_predictive.nan_to_num(-math.inf, neginf=-math.inf)).logsumexp(0)
        return ParticleFilters(population, day.at(0)[1].with_carry(step.context.carry)), log_score

    def states(self, count: int) -> States:
        assert self.context is not None
        params, x, carry = self._draw(count, self.context.carry)
        return States(self.population.model, params, x, self.context.with_carry(carry))

    def scenarios(self, count: int) -> Scenarios:
        assert self.population.cloud is not None
        return self._draw(count, self.population.cloud.carry)

    def _draw(self, count: int, carry: Tensor | None) -> Scenarios:
        """Draw particles from all filters by their weights, each with its filter's parameters and its `carry`."""
        population = self.population
        assert population.cloud is not None
        x, log_weights, _ = population.cloud
        chosen = multinomial((population.log_weights[:, None] + log_weights).exp().nan_to_num().flatten(), count)
        filters, particles = chosen // x.shape[1], chosen % x.shape[1]
        carry = None if carry is None else carry.expand(*x.shape[:2], -1)[filters, particles]
        return Scenarios(repeat(population.params, filters), x[filters, particles], carry)


def _population(model: StateSpaceModel, params: dict[str, Tensor], count: int, particles: int) -> Population:
    origins = torch.arange(count, device=model.device)
    return Population.equally_weighted(model, params, count, particles, origins=origins)


def _returns_log_density(step: Step, columns: int) -> Tensor:
    """Return each filter's log predictive density of the returns alone."""
    y = step.y.clone()
    y[..., columns:] = torch.nan
    context = replace(step.predicted_context, complete=False)
    log_density = step.day.model.observe(step.params, step.predicted.particles, y, context)[0]
    return (step.predicted.log_weights + log_density).logsumexp(-1)
