"""Equally weighted draws of the parameters together with one day's state.

The draws of a model of many assets are worked through a few hundred at a time, and share their parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.core.data import Context
from torchsv.core.devices import to_device
from torchsv.core.distributions import as_vector, draw, unvalidated
from torchsv.core.factor_form import Covariance
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.returns import returns_view
from torchsv.runs.sampling.moments import MANY_ASSETS, state_covariance, state_moments
from torchsv.runs.sampling.posterior import Posterior

AT_ONCE = 500  # draws of a model of many assets
_COPIED_ELEMENTS = 4_000_000  # of the parameters, beyond which draws share them

Rows = Tensor | slice


class States(NamedTuple):
    """Draws of all that one day's observations depend on.

    Attributes:
        params: The parameters, `(n, *shape)`.
        x: The day's states, `(n, d)`.
        context: What the emission reads beside them.
    """

    model: StateSpaceModel
    params: Params
    x: Tensor
    context: Context

    def moments(self, *, matrices: bool) -> dict[str, Tensor]:
        """Return each draw's "volatility" and, with `matrices`, its "mean", "covariance" and "correlation"."""
        return state_moments(self.model, self.model.broadcast(self.params, 0), self.x, self.context, matrices=matrices)

    def mean_and_covariance(self) -> tuple[Tensor, Covariance]:
        """Return each draw's mean, `(n, p)`, and its covariance, in the factor form if the model has one."""
        return state_covariance(self.model, self.model.broadcast(self.params, 0), self.x, self.context)

    def has_factors(self) -> bool:
        """Return whether the covariances are in the factor form."""
        model, params, x, context = self.select(slice(1))
        with unvalidated():
            return returns_view(model)._factor_moments(model.broadcast(params, 0), x, context) is not None

    def select(self, rows: Rows) -> States:
        """Return some of the draws."""
        return States(self.model, select(self.params, rows), self.x[rows], select_rows(self.context, rows))

    def observations(self) -> Tensor:
        """Draw the day's observations, `(n, m)`, once for each state."""
        model = self.model
        if pieces := _pieces(model, self.x):
            return torch.cat([self.select(rows).observations() for rows in pieces])
        with unvalidated():
            emission = as_vector(model.emission(model.broadcast(self.params, 0), self.x, self.context))
            return draw(emission, self.x.shape[:1]).to(model.dtype)

    def followed_by(self, y: Tensor) -> Scenarios:
        """Return the scenarios at the end of the day, once it has had the observations `y`."""
        return Scenarios(self.params, self.x, self._carry(y))

    def _carry(self, y: Tensor) -> Tensor | None:
        if not (pieces := _pieces(self.model, self.x)):
            with unvalidated():
                return self.model.carry(self.model.broadcast(self.params, 0), self.x, y, self.context)
        carries = []
        for rows in pieces:
            some = self.select(rows)
            if (carry := some._carry(y[rows] if y.ndim > 1 else y)) is None:
                return None
            carries.append(carry.expand(len(some.x), -1))
        return torch.cat(carries)


class Scenarios(NamedTuple):
    """Draws of all that the next day depends on.

    Attributes:
        params: The parameters, `(n, *shape)`.
        x: The states of the last day, `(n, d)`.
        carry: What that day leaves for the next, `(n, c)`, if the model has a carry.
    """

    params: Params
    x: Tensor
    carry: Tensor | None

    @classmethod
    def of(cls, model: StateSpaceModel, posterior: Posterior, count: int) -> Scenarios:
        """Return `count` scenarios for the last day of a fit. Draws repeat if the fit has fewer."""
        params, x, carry = to_device(list(posterior.flat(count)), model.device)
        if count == len(x):
            return cls(params, x, carry)
        rows = torch.arange(count, device=model.device) % len(x)
        return cls(repeat(params, rows), x[rows], None if carry is None else carry[rows])

    def select(self, rows: Rows) -> Scenarios:
        """Return some of the draws."""
        return Scenarios(select(self.params, rows), self.x[rows], None if self.carry is None else self.carry[rows])

    def before(self, model: StateSpaceModel, context: Context) -> States:
        """Return the last day's states with the next day's `context`, as that day's transition reads them."""
        return States(model, self.params, self.x, context.with_carry(self.carry))

    def next_states(self, model: StateSpaceModel, context: Context) -> States:
        """Draw the next day's states, given that day's `context`."""
        before, pieces = self.before(model, context), _pieces(model, self.x)
        x = torch.cat([_transition(before.select(rows)) for rows in pieces]) if pieces else _transition(before)
        return States(model, self.params, x, model.emission_context(before.context))


def first_states(model: StateSpaceModel, params: Params, context: Context, count: int) -> States:
    """Draw the states of a series' first day, for parameters `(count, *shape)`."""
    shaped = model.broadcast(params, 0)
    with unvalidated():
        carry = model.initial_carry(shaped, context)
        context = context.with_carry(None if carry is None else carry.expand(count, -1))
        x = draw(as_vector(model.initial(shaped, context)), (count,)).to(model.dtype)
    return States(model, params, x, model.emission_context(context))


def select(params: Params, rows: Rows) -> dict[str, Tensor]:
    """Return some draws of the parameters."""
    if isinstance(params, _Repeated):
        return select(params.distinct, params.rows[rows])
    return {name: value[rows] for name, value in params.items()}


def repeat(params: Params, rows: Tensor) -> Params:
    """Return what `select` does, for `rows` that come many times. Large parameters are copied only when read."""
    if isinstance(params, _Repeated):
        return _Repeated(params.distinct, params.rows[rows])
    small = len(rows) * sum(value[0].numel() for value in params.values()) <= _COPIED_ELEMENTS
    return select(params, rows) if small else _Repeated(params, rows)


def select_rows(context: Context, rows: Rows) -> Context:
    """Return the context of some of the draws."""
    previous = context.previous[rows] if context.previous.ndim > 1 else context.previous
    carry = None if context.carry is None else context.carry[rows]
    return Context(context.t, previous, context.covariates, carry, context.complete)


class _Repeated(Mapping[str, Tensor]):
    """The `rows` of some `distinct` draws of the parameters."""

    def __init__(self, distinct: Params, rows: Tensor) -> None:
        self.distinct, self.rows = distinct, rows

    def __getitem__(self, name: str) -> Tensor:
        return self.distinct[name][self.rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self.distinct)

    def __len__(self) -> int:
        return len(self.distinct)


def _pieces(model: StateSpaceModel, x: Tensor) -> list[slice]:
    """Return the rows to take at a time, or none if all the draws `x` can be taken at once."""
    if len(x) <= AT_ONCE or len(returns_view(model).assets) <= MANY_ASSETS:
        return []
    return [slice(start, start + AT_ONCE) for start in range(0, len(x), AT_ONCE)]


def _transition(before: States) -> Tensor:
    model, params, x, context = before
    with unvalidated():
        return draw(as_vector(model.transition(model.broadcast(params, 0), x, context)), x.shape[:1]).to(model.dtype)
