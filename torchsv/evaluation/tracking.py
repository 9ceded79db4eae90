"""A posterior carried from day to day: one particle filter for each draw of the parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsv.core.data import Context, Data
from torchsv.core.devices import to_device
from torchsv.core.distributions import as_vector, draw, unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.errors import DegenerateWeightsError
from torchsv.runs.posterior import Posterior
from torchsv.smc.choose import choose_proposal, online_proposal
from torchsv.smc.cloud import Cloud, weigh
from torchsv.smc.resampling import multinomial, systematic
from torchsv.smc.step import Step, Stepper


class Scenarios(NamedTuple):
    """Equally weighted draws of parameters `(n, *shape)`, with a day's state and the carry that goes with it."""

    params: dict[str, Tensor]
    x: Tensor
    carry: Tensor | None

    @classmethod
    def of(cls, model: StateSpaceModel, posterior: Posterior, count: int) -> Scenarios:
        """The last day of a fit. Draws repeat if there are fewer than `count`."""
        params, x, carry = to_device(list(posterior.flat(count)), model.device)
        rows = torch.arange(count, device=model.device) % len(x)
        return cls(
            {name: value[rows] for name, value in params.items()}, x[rows], None if carry is None else carry[rows]
        )

    def next_day(self, model: StateSpaceModel, context: Context) -> tuple[Tensor, Tensor, Context]:
        """The next states and observations, and the context that the emission read."""
        spread, context = model.broadcast(self.params, 0), context.with_carry(self.carry)
        with unvalidated():
            x = draw(as_vector(model.transition(spread, self.x, context)), self.x.shape[:1]).to(model.dtype)
            context = model.emission_context(context)
            return x, draw(as_vector(model.emission(spread, x, context)), x.shape[:1]).to(model.dtype), context


@dataclass(eq=False)
class Tracker:
    """Filters are weighted by their likelihood of the new days, and resampled whole when that gets uneven.

    Attributes:
        origins: The posterior draw that each filter descends from, `(M,)`.
    """

    model: StateSpaceModel
    params: dict[str, Tensor]
    origins: Tensor
    log_weights: Tensor
    cloud: Cloud
    particles: int

    @classmethod
    def start(cls, model: StateSpaceModel, posterior: Posterior, draws: int, particles: int) -> Tracker:
        count = min(draws, posterior.chains * posterior.draws)
        params, x, carry = Scenarios.of(model, posterior, count)
        cloud = Cloud(x[:, None], x.new_zeros(count, 1), None if carry is None else carry[:, None])
        return cls(
            model,
            params,
            torch.arange(count, device=x.device),
            x.new_full((count,), -math.log(count)),
            cloud,
            particles,
        )

    @property
    def effective_draws(self) -> float:
        """How many of the posterior's draws still count."""
        shares = torch.zeros_like(self.log_weights).index_add_(0, self.origins, self.log_weights.exp())
        return float(1 / shares.square().sum())

    def scenarios(self, count: int) -> Scenarios:
        x, log_weights, carry = self.cloud
        chosen = multinomial((self.log_weights[:, None] + log_weights).exp().flatten(), count)
        filters, particles = chosen // x.shape[1], chosen % x.shape[1]
        carry = None if carry is None else carry.expand(*x.shape[:2], -1)[filters, particles]
        return Scenarios({name: value[filters] for name, value in self.params.items()}, x[filters, particles], carry)

    @torch.no_grad()
    def advance(self, day: Data, columns: int) -> float:
        """Filter one row, and return the log predictive density of its first `columns` entries."""
        model, shape = self.model, (len(self.origins), self.particles)
        with unvalidated():
            proposal = choose_proposal(online_proposal(model, self.params), model, self.params, day)
            stepper = Stepper(model, self.params, shape, proposal)
            step = stepper(self.cloud if self.cloud.log_weights.shape == shape else stepper.adopt(self.cloud), day, 0)
            own = step.increment if columns == day.y.shape[-1] else _marginal_increment(step, columns)
        updated = self.log_weights + step.increment.nan_to_num(-math.inf, neginf=-math.inf)
        weights = weigh(updated)
        if weights.ess.isnan():
            raise DegenerateWeightsError(
                f"No draw of the fit can produce day {day.first_day} (counting from 0). Check its units, or fit again."
            )
        score = float((self.log_weights + own.nan_to_num(-math.inf, neginf=-math.inf)).logsumexp(0))
        self.log_weights, self.cloud = updated - weights.log_total, step.filtered
        if weights.ess < len(updated) / 2 or updated.isinf().any():
            self._select(systematic(weights.relative))
        return score

    def state_dict(self) -> dict[str, Any]:
        plain = {**vars(self), "cloud": list(self.cloud)}
        return to_device({name: value for name, value in plain.items() if name != "model"}, "cpu")

    @classmethod
    def from_state_dict(cls, model: StateSpaceModel, saved: dict[str, Any]) -> Tracker:
        moved = to_device(saved, model.device)
        return cls(model, **{**moved, "cloud": Cloud(*moved["cloud"])})

    def _select(self, rows: Tensor) -> None:
        x, log_weights, carry = self.cloud
        self.cloud = Cloud(x[rows], log_weights[rows], None if carry is None else carry.expand(len(rows), -1, -1)[rows])
        self.params, self.origins = {name: value[rows] for name, value in self.params.items()}, self.origins[rows]
        self.log_weights = torch.full_like(self.log_weights, -math.log(len(rows)))


def _marginal_increment(step: Step, columns: int) -> Tensor:
    """Each filter's predictive density of the returns alone, so that all models are scored on the same series."""
    y = step.y.clone()
    y[..., columns:] = torch.nan
    context = replace(step.predicted_context, complete=False)
    log_density = step.day.model.observe(step.params, step.predicted.particles, y, context)[0]
    return (step.predicted.log_weights + log_density).logsumexp(-1)
