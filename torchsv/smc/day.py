"""One day of a particle algorithm: what is known before its particles are drawn."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Context
from torchsv.core.distributions import DiagonalNormal, as_vector
from torchsv.core.model import Params, StateSpaceModel
from torchsv.smc.cloud import take


@dataclass(slots=True, eq=False)
class Day:
    """What a proposal sees. Every tensor broadcasts against particles `(*batch, N, d)`.

    Attributes:
        params: The parameters, broadcast as in the model's own methods.
        row: The day's row in the data; in time blocks, one row for each block.
        y: The day's observation, NaN where missing.
    """

    model: StateSpaceModel
    params: Params
    row: int | Tensor
    y: Tensor
    _context: Context
    _x: Tensor | None
    _ancestors: Tensor | None = field(default=None, init=False)  # not yet applied to _x and _context
    _prior: Distribution | None = field(default=None, init=False)

    @property
    def x(self) -> Tensor | None:
        """Each particle's state on the day before; None on the first day."""
        self._resolve()
        return self._x

    @property
    def context(self) -> Context:
        self._resolve()
        return self._context

    @property
    def prior(self) -> Distribution:
        """The model's distribution of the day's state: `transition`, or at first `initial`."""
        if self._prior is None:
            x, context, model = self.x, self.context, self.model
            law = model.initial(self.params, context) if x is None else model.transition(self.params, x, context)
            self._prior = as_vector(law)
        return self._prior

    def select(self, ancestors: Tensor) -> Day:
        """The day for resampled parents. They are copied only if something still needs them."""
        day = Day(self.model, self.params, self.row, self.y, self.context, self.x)
        day._ancestors = ancestors
        if type(self._prior) is DiagonalNormal:
            day._prior = DiagonalNormal(take(self._prior.loc, ancestors), take(self._prior.scale, ancestors))
        return day

    def observe(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The log density of the day's observation given new particles, and their carry."""
        context = self.context if self.model.memory == "path" else self.model.emission_context(self._context)
        return self.model.observe(self.params, x, self.y, context)

    def _resolve(self) -> None:
        if self._ancestors is None or self._x is None:
            return
        self._x = take(self._x, self._ancestors)
        if self._context.carry is not None:
            self._context = self._context.with_carry(take(self._context.carry, self._ancestors))
        self._ancestors = None
