"""One time step of a particle algorithm, as it stands before its particles are drawn."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Context, Data
from torchsv.core.distributions import DiagonalNormal, as_vector
from torchsv.core.model import Params, StateSpaceModel
from torchsv.errors import ModelError
from torchsv.smc.cloud import take


class Inputs(NamedTuple):
    """What a step is given from outside the particles. Every tensor broadcasts against them.

    Attributes:
        row: The step's row in the data; in time blocks, one row for each block.
        y: The observation, NaN where missing.
        context: The time, the observation before and the covariates, without a carry.
        active: Which filters, `(*batch, 1)`, take this step. The others neither resample nor change their
            weights, as past the end of a short sequence or block. None stands for all.
        reference: In conditional SMC, the state on the reference path.
    """

    row: int | Tensor
    y: Tensor
    context: Context
    active: Tensor | None = None
    reference: Tensor | None = None

    @classmethod
    def at(cls, data: Data, row: int | Tensor, active: Tensor | None = None, reference: Tensor | None = None) -> Inputs:
        y, context = data.at(row, particles=True)
        return cls(row, y, context, active, reference)


@dataclass(slots=True, eq=False)
class Day:
    """What a proposal sees of a time step. Every tensor broadcasts against particles `(*batch, N, d)`.

    Attributes:
        model: The model that is being filtered.
        params: Its parameters, broadcast as in the model's own methods.
    """

    model: StateSpaceModel
    params: Params
    inputs: Inputs
    _context: Context
    _x: Tensor | None
    _ancestors: Tensor | None = field(default=None, init=False)  # not yet applied to _x and _context
    _prior: Distribution | None = field(default=None, init=False)

    @classmethod
    def before(
        cls, model: StateSpaceModel, params: Params, inputs: Inputs, x: Tensor | None, carry: Tensor | None
    ) -> Day:
        """Return the step that follows the parents `x` and their `carry`, or the first step if `x` is None."""
        if x is None:
            carry = model.initial_carry(params, inputs.context)
        return cls(model, params, inputs, inputs.context if carry is None else inputs.context.with_carry(carry), x)

    @property
    def row(self) -> int | Tensor:
        """The step's row in the data. In time blocks it is a tensor with one row for each block."""
        return self.inputs.row

    @property
    def y(self) -> Tensor:
        """The step's observation, NaN where missing, in the model's `observation_shape` if it has one."""
        return self.model._in_observation_shape(self.inputs.y)

    @property
    def x(self) -> Tensor | None:
        """Each particle's state one step earlier; None at the first step."""
        self._apply_ancestors()
        return self._x

    @property
    def context(self) -> Context:
        """What the model's `transition` gets, with each particle's carry."""
        self._apply_ancestors()
        return self._context

    @property
    def prior(self) -> Distribution:
        """The model's distribution of this step's state: `transition`, or at the first step `initial`."""
        if self._prior is None:
            x, context, model = self.x, self.context, self.model
            given = model.initial(self.params, context) if x is None else model.transition(self.params, x, context)
            self._prior = as_vector(given)
        return self._prior

    def select(self, ancestors: Tensor) -> Day:
        """Return this step for resampled parents, which are gathered only if something still needs them."""
        day = Day(self.model, self.params, self.inputs, self.context, self.x)
        day._ancestors = ancestors
        if type(self._prior) is DiagonalNormal:  # a look-ahead or ancestor sampling has paid for it already
            day._prior = DiagonalNormal(take(self._prior.loc, ancestors), take(self._prior.scale, ancestors))
        return day

    def observe(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the log density of the observation given new particles `x`, and their carry."""
        context = self.context if self.model.memory == "path" else self.inputs.context
        return self.model.observe(self.params, x, self.inputs.y, context)

    def _apply_ancestors(self) -> None:
        if self._ancestors is None or self._x is None:
            return
        self._x = take(self._x, self._ancestors)
        if self._context.carry is not None:
            self._context = self._context.with_carry(take(self._context.carry, self._ancestors))
        self._ancestors = None


def log_transition(day: Day, x: Tensor) -> Tensor:
    """Return `log f(x | day.x)`, `(*batch, N)`, or raise `ModelError` if the model can only be simulated."""
    try:
        return day.prior.log_prob(x)
    except NotImplementedError as error:
        method = f"{type(day.model).__name__}.{'initial' if day.x is None else 'transition'}"
        raise no_density(f"the distribution that {method} returns has no log_prob") from error


def no_density(reason: str) -> ModelError:
    """Return the error for an algorithm that needs the density of the states, where the model has none."""
    return ModelError(
        f"This algorithm needs the density of the states, but {reason}. These need none: the bootstrap filter without "
        "gradients, fixed_lag_smooth, PMMH, and conditional SMC with block=None and ancestor_sampling=False."
    )
