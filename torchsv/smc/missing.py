"""Keeps the NaN that marks a missing observation away from code that cannot take it.

The engine masks the emission itself. But a model also sees NaN as `context.previous` and in `carry`, and a proposal
sees it as `day.y`. Code that expects this is left alone. Whether it does is found by a trial on a few particles.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsv.core.data import Data
from torchsv.core.distributions import as_vector
from torchsv.core.either import Either
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.errors import ModelError
from torchsv.ops.operator import is_transformed
from torchsv.smc.cloud import sample
from torchsv.smc.day import Day, Inputs
from torchsv.smc.proposals import Proposal

_TRIAL_PARTICLES = 2


class Guard(NamedTuple):
    """The data as the model is shown them.

    Attributes:
        data: As given; or, for a model that cannot take NaN, with a sequence's last observation repeated over the
            wholly missing steps that end it. No later observation depends on those, so the likelihood is the same.
        active: False at the steps that hold such a stand-in, `(T, *batch, 1)`. None if no step does.
        spoils_gradient: The model would turn one of the other missing entries into a gradient of NaN.
    """

    data: Data
    active: Tensor | None = None
    spoils_gradient: bool = False

    def watch(self, result: Tensor) -> Tensor:
        """Make a backward pass through `result` raise, if it could only give NaN."""
        if self.spoils_gradient and result.requires_grad:
            result.register_hook(_refuse_gradient)
        return result


def guard_model(model: StateSpaceModel, params: Params, data: Data, *, padded: bool) -> Guard:
    """Shield the model from NaN where that is needed: under `lengths`, or when gradients are tracked."""
    if data.complete or not _can_try(data):
        return Guard(data)
    tracked = _tracked([*params.values(), *model.parameters(), data.y, data.covariates])
    if not (padded or tracked):
        return Guard(data)
    guard, missing = Guard(data), data.y.isnan()
    trailing = missing.all(-1, keepdim=True).flip(-2).cummin(-2).values.flip(-2)
    if trailing.any() and not _survives(Proposal(), model, params, data, trailing.any(-2)):
        last = (~trailing).sum(-2, keepdim=True).sub(1).clamp_min(0).expand_as(data.y[..., :1, :])
        y = torch.where(trailing, _filled(data.y.gather(-2, last), data), data.y)
        guard = Guard(Data(y, data.covariates, first_day=data.first_day, before=data.before), ~trailing.movedim(-2, 0))
    columns = guard.data.y[..., :-1, :].isnan().any(-2)  # the last row is shown to no later step
    spoils = bool(tracked and columns.any() and not _survives(Proposal(), model, params, data, columns))
    return guard._replace(spoils_gradient=spoils)


def guard_proposal(
    proposal: Proposal, model: StateSpaceModel, params: Params, data: Data, guard: Guard | None = None
) -> Proposal:
    """Return the proposal; or, if it cannot take NaN, one that uses the transition where a row is incomplete."""
    if type(proposal) is Proposal or data.complete or not _can_try(data):
        return proposal
    has_stand_ins = guard is not None and guard.active is not None
    if not has_stand_ins and not proposal._reads_observations:
        return proposal
    if not has_stand_ins and _survives(proposal, model, params, data, data.y.isnan().any(-2)):
        return proposal
    return _WhereObserved(proposal, _filled(data.y[..., :1, :], data).detach())


def _can_try(data: Data) -> bool:
    """A trial reads values on the host, which cannot be done while torch traces or transforms the filter."""
    return not (torch.compiler.is_compiling() or data.y.is_meta or is_transformed())


def _survives(proposal: Proposal, model: StateSpaceModel, params: Params, data: Data, columns: Tensor) -> bool:
    """Return whether two steps that lack the `columns`, `(*batch, m)`, give finite values and gradients."""
    shape = (*torch.broadcast_shapes(model.batch_shape(params), data.batch_shape), _TRIAL_PARTICLES)
    params, inputs = model.broadcast(params, 1), Inputs.at(data, 0)
    observed = _filled(inputs.y, data)
    y = torch.where(columns[..., None, :], torch.nan, observed)
    first = inputs._replace(y=y, context=replace(inputs.context, complete=False))
    second = first._replace(context=replace(first.context, t=first.context.t + 1, previous=y))
    values: list[Tensor] = []
    x: Tensor | None = None
    carry = None
    with seeded(0, model.device):
        for inputs in (first, second, second._replace(y=observed)):
            day = Day.before(model, params, inputs, x, carry)
            look_ahead = None if x is None else proposal.look_ahead(day)
            x = sample(as_vector(proposal.propose(day)), shape, model.like)
            log_density, carry = day.observe(x)
            values += [value for value in (look_ahead, x, log_density) if value is not None]
    if any(value.isnan().any() for value in values):
        return False
    total = torch.stack([value.nan_to_num(0, 0, 0).sum() for value in values]).sum()
    own = proposal.parameters() if isinstance(proposal, nn.Module) else ()
    sources = _tracked([*params.values(), *model.parameters(), *own])
    if not sources or not total.requires_grad:
        return True
    gradients = torch.autograd.grad(total, sources, retain_graph=True, materialize_grads=True)
    return not any(gradient.isnan().any() for gradient in gradients)


class _WhereObserved(Proposal):
    """A proposal at the steps whose observation is complete, and the model's transition at the others."""

    def __init__(self, proposal: Proposal, stand_in: Tensor) -> None:
        self.proposal, self.stand_in = proposal, stand_in

    def propose(self, day: Day) -> Distribution:
        proposed = self._ask(self.proposal.propose, day)
        return day.prior if proposed is day.prior else Either(_observed(day), as_vector(proposed), day.prior)

    def look_ahead(self, day: Day) -> Tensor | None:
        scores = self._ask(self.proposal.look_ahead, day)
        return None if scores is None else torch.where(_observed(day), scores, 0)

    def _ask(self, method: Callable[[Day], Any], day: Day) -> Any:
        """Show the proposal the step with stand-ins for NaN. Whatever it makes of them, the weights correct it."""
        stand_in = self.stand_in[(..., *[None] * (day.inputs.y.ndim - self.stand_in.ndim), slice(None))]
        y, previous = (torch.where(row.isnan(), stand_in, row) for row in (day.inputs.y, day.context.previous))
        shown = Day(day.model, day.params, day.inputs._replace(y=y), replace(day.context, previous=previous), day.x)
        shown._prior = day.prior
        return method(shown)


def _observed(day: Day) -> Tensor:
    complete = ~day.inputs.y.isnan().any(-1)
    return complete if day.inputs.active is None else complete & day.inputs.active


def _filled(rows: Tensor, data: Data) -> Tensor:
    """Replace NaN by the column's median, which is an observed value and so lies in the emission's support."""
    return torch.where(rows.isnan(), data.y.detach().flatten(0, -2).nanmedian(0).values.nan_to_num(), rows)


def _tracked(tensors: Iterable[Tensor | None]) -> list[Tensor]:
    return [t for t in tensors if t is not None and t.requires_grad] if torch.is_grad_enabled() else []


def _refuse_gradient(_gradient: Tensor) -> None:
    raise ModelError(
        "The gradient would be NaN. Some observations are missing, and the model computes with their NaN, which it "
        "gets as `context.previous` and as the `y` of `carry`. Replace it first, as with `previous.nan_to_num()`."
    )
