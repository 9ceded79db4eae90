"""The filter's step: select parents, move them, weigh them. It is differentiable when gradients are on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsv.core.data import Context, Data
from torchsv.core.distributions import as_vector
from torchsv.core.model import Params, StateSpaceModel
from torchsv.errors import ModelError
from torchsv.smc.cloud import Cloud, Weights, sample, take, weigh
from torchsv.smc.day import Day
from torchsv.smc.proposals import Proposal
from torchsv.smc.resampling import Scheme, multinomial, systematic, where_due


@dataclass(eq=False)
class Step:
    """A filtered day, as observers see it.

    Attributes:
        previous: The filtered cloud of the day before; None on the first day.
        ancestors: Each particle's index in `previous`, `(*batch, N)`; None where it is its own.
        filtered: The state given the observations up to and including this day.
    """

    day: Day
    previous: Cloud | None
    ancestors: Tensor | None
    filtered: Cloud
    weights: Weights
    _moved: Day  # `day` after resampling
    _prior_log_weights: Tensor | None  # those of the new particles, if they were drawn from the prior

    @property
    def row(self) -> Any:
        return self.day.row

    @property
    def y(self) -> Tensor:
        return self.day.y

    @property
    def params(self) -> Params:
        """Broadcast against the particles."""
        return self.day.params

    @property
    def increment(self) -> Tensor:
        """The log density of the day's observation given the earlier ones, `(*batch,)`."""
        return self.weights.log_total[..., 0]

    @property
    def ess(self) -> Tensor:
        return self.weights.ess[..., 0]

    @property
    def context(self) -> Context:
        """What `emission` needs with the filtered particles."""
        return self.day.model.emission_context(self._moved.context)

    @property
    def predicted_context(self) -> Context:
        """What `emission` needs with the predicted particles."""
        return self.day.context.with_carry(self.predicted.carry)

    @cached_property
    def predicted(self) -> Cloud:
        """The state given the observations before this day. Its carry is the one that the emission reads."""
        x, log_weights, _ = self.filtered
        if self._prior_log_weights is not None:
            return Cloud(x, self._prior_log_weights.expand_as(log_weights), self.context.carry)
        # Particles that have seen the day would predict it badly, however they are reweighted.
        before = self.previous.log_weights if self.previous else _even(log_weights.shape[-1], x)
        carry = self.day.model.emission_context(self.day.context).carry
        return Cloud(sample(self.day.prior, log_weights.shape, x), before.expand_as(log_weights), carry)


class Stepper:
    """Advances clouds of the shape `(*batch, N)` by a day. Call it inside `unvalidated()`.

    `params` are as `model.as_params` gives them. Override `resample` for another gradient estimator.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        params: Mapping[str, Tensor],
        shape: Sequence[int],
        proposal: Proposal | None = None,
        scheme: Scheme = systematic,
        ess_threshold: float = 0.5,
    ) -> None:
        self.model, self.params, self.shape = model, model.broadcast(params, 1), torch.Size(shape)
        self.proposal, self.scheme = Proposal() if proposal is None else proposal, scheme
        self.least_ess = math.inf if ess_threshold == 1 else ess_threshold * shape[-1]
        self.like = model.like
        self.even = _even(shape[-1], self.like)

    def __call__(self, cloud: Cloud | None, data: Data, row: int, weights: Weights | None = None) -> Step:
        """Filter a row of `data`. `weights` is `weigh(cloud.log_weights)`, where the caller has it."""
        y, context = data.at(row, particles=True)
        carry = self.model.initial_carry(self.params, context) if cloud is None else cloud.carry
        context = context if carry is None else context.with_carry(carry)
        moved = day = Day(self.model, self.params, row, y, context, cloud.particles if cloud else None)
        ancestors, score, log_weights = None, None, self.even
        if cloud is not None:
            score = self._look_ahead(day)
            ancestors, log_weights = self.resample(cloud.log_weights, score, weights)
        if ancestors is not None:
            moved = day.select(ancestors)
            score = None if score is None else score.gather(-1, ancestors)

        law = as_vector(self.proposal.propose(moved))
        if law is not moved.prior and law.event_shape != moved.prior.event_shape:
            sizes = tuple(law.event_shape), tuple(moved.prior.event_shape)
            raise ModelError("The proposal draws states of shape {}, where {} is needed.".format(*sizes))
        x = sample(law, self.shape, self.like)
        log_density, carry = moved.observe(x)
        log_ratio = self.proposal.log_ratio(moved, law, x, score)
        updated = log_weights + (log_density if log_ratio is None else log_density + log_ratio)
        if updated.shape != self.shape:
            updated = updated.expand(self.shape)
        weights = weigh(updated)
        filtered = Cloud(x, updated - weights.log_total, carry)
        blind = log_ratio is None and score is None
        return Step(day, cloud, ancestors, filtered, weights, moved, log_weights if blind else None)

    def resample(
        self, log_weights: Tensor, score: Tensor | None, weights: Weights | None
    ) -> tuple[Tensor | None, Tensor]:
        """Ancestors, and their log weights over their chances of selection.

        The chances are constants to autograd, which makes the likelihood's gradient a consistent estimate of
        the score (Scibior and Wood, 2021).
        """
        selection = log_weights if score is None else log_weights + score
        if weights is None or score is not None:
            weights = weigh(selection)
        ancestors, due = self.ancestors(weights)
        if ancestors is None:
            return None, log_weights
        fresh = self.even
        if score is not None or log_weights.requires_grad:
            chances = selection.detach().log_softmax(-1)
            fresh = fresh + (log_weights - chances).gather(-1, ancestors)
        return ancestors, fresh if due is None else torch.where(due, fresh, log_weights)

    def ancestors(self, weights: Weights) -> tuple[Tensor | None, Tensor | None]:
        """The ancestors, None if no filter resamples; and which filters do, `(*batch, 1)`, None if all."""
        if self.least_ess == 0:
            return None, None
        if self.least_ess == math.inf:
            return self.scheme(weights.relative), None
        due = weights.ess < self.least_ess
        if not due.is_cpu:  # looking at `due` would make the host wait
            return where_due(self.scheme, weights.relative, due), due
        count = int(due) if due.numel() == 1 else int(due.sum())
        if count == 0:
            return None, None
        return where_due(self.scheme, weights.relative, due), None if count == due.numel() else due

    def adopt(self, cloud: Cloud) -> Cloud:
        """Another filter's cloud, broadcast to this batch and, if its size differs, resampled."""
        x, carry = cloud.particles.to(self.like), None if cloud.carry is None else cloud.carry.to(self.like)
        log_weights = cloud.log_weights.to(self.like).log_softmax(-1).expand(*self.shape[:-1], -1)
        if x.shape[-2] != self.shape[-1]:
            ancestors = multinomial(log_weights.exp(), self.shape[-1])
            x, carry = take(x, ancestors), None if carry is None else take(carry, ancestors)
            log_weights = self.even.expand(self.shape)
        return Cloud(x.expand(*self.shape, -1), log_weights, carry)

    def _look_ahead(self, day: Day) -> Tensor | None:
        score = self.proposal.look_ahead(day)
        if score is None or score.shape == self.shape:
            return score
        try:
            return score.expand(self.shape)
        except RuntimeError as error:
            wanted, got = tuple(self.shape), tuple(score.shape)
            raise ModelError(f"look_ahead must give one score a particle, {wanted}, not {got}.") from error


def _even(count: int, like: Tensor) -> Tensor:
    return like.new_full((1,), -math.log(count))
