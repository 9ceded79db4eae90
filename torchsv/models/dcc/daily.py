"""The chart of `dcc.innovations`, one day at a time, for twisted filters.

A twist proposes x from normal densities. In this chart x is very nearly normal, so the weights stay even. In the
logarithms of P, the gap between a Wishart step and a normal one swamps them when `k` is small.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Context
from torchsv.core.distributions import DiagonalNormal, draw
from torchsv.core.matrices import vech, wishart_factor
from torchsv.core.model import Params
from torchsv.models import ar1
from torchsv.models.dcc.chart import log_noise, spliced
from torchsv.models.dcc.frame import Frame
from torchsv.models.dcc.innovations import InnovatedDCC, first_root, wishart_step
from torchsv.models.distributions import VectorDistribution

if TYPE_CHECKING:
    from torchsv.models.sv import SV


class _Memory(NamedTuple):
    """What one day leaves to the next, in the notation of `ops.dcc`. The carry is these, and then that of `rest`.

    Attributes:
        loc, scale: The next day's x is `loc + scale innovations`.
        root: The next day's `vech(C)`.
        factor: The day's own `vech(U)`.
    """

    loc: Tensor
    scale: Tensor
    root: Tensor
    factor: Tensor

    def packed(self, rest: Tensor | None) -> Tensor:
        return ar1.side_by_side(*self) if rest is None else ar1.side_by_side(*self, rest)


class DailyDCC(InnovatedDCC):
    """A day's matrix depends on all earlier x, and so each particle carries it."""

    def __init__(self, model: SV, frame: Frame) -> None:
        super().__init__(model, frame)
        self.memory = "path"

    def initial_carry(self, params: Params, context: Context) -> Tensor:
        first, root = ar1.stationary(self.frame.series(params)), first_root(params)
        memory = _Memory(first.loc, first.scale, root, torch.zeros_like(root))
        return memory.packed(self.rest.initial_carry(params, context))

    def initial(self, params: Params, context: Context) -> Distribution:
        memory, context = self._unpacked(context)
        return _Step(self, params, self.rest.initial(params, context), memory)

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        memory, context = self._unpacked(context)
        rest = self.rest.transition(params, spliced(x, self._columns, memory.factor), context)
        return _Step(self, params, rest, memory)

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        _, state, context = self._today(params, x, context)
        return self.rest.emission(params, state, context)

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor:
        return self.observe(params, x, y, context)[1]

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        memory, state, context = self._today(params, x, context)
        log_density, rest_carry = self.rest.observe(params, state, y, context)
        return log_density, memory.packed(rest_carry)

    def _today(self, params: Params, state: Tensor, context: Context) -> tuple[_Memory, Tensor, Context]:
        """Take one step of `ops.dcc`. Return the new memory, and the state and the context for `rest`'s emission."""
        (before, context), x = self._unpacked(context), state[..., self._columns]
        factor, _, root = wishart_step(params, before.root, self.bartlett(params, (x - before.loc) / before.scale)[0])
        step = ar1.step(self.frame.series(params), x)
        memory = _Memory(step.loc, step.scale, root, factor)
        return memory, spliced(state, self._columns, factor), self.rest.emission_context(context)

    def _unpacked(self, context: Context) -> tuple[_Memory, Context]:
        """Return the memory in the context's carry, and the context for `rest`."""
        assert context.carry is not None
        size = len(self.frame.basis)
        *own, rest = context.carry.tensor_split([size, 2 * size, 3 * size, 4 * size], -1)
        return _Memory(*own), context.with_carry(rest if rest.shape[-1] else None)


class _Step(VectorDistribution):
    """A day's state: x in its columns, and `rest` in the others. The moments of x are those of its AR(1) step."""

    def __init__(self, chart: DailyDCC, params: Params, rest: Distribution, memory: _Memory) -> None:
        self.chart, self.params, self.rest, self.columns = chart, params, rest, chart._columns
        self.near = DiagonalNormal(memory.loc, memory.scale)
        super().__init__(rest.event_shape[0], rest.batch_shape, self.near.batch_shape)

    @property
    def mean(self) -> Tensor:
        return spliced(self.rest.mean, self.columns, self.near.mean)

    @property
    def variance(self) -> Tensor:
        return spliced(self.rest.variance, self.columns, self.near.variance)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        batch = (*sample_shape, *self.batch_shape)
        noise = vech(wishart_factor(self.params["k"][..., 0], self.chart.frame.size, batch))
        x = self.near.loc + self.near.scale * self.chart.innovations_of(self.params, noise)
        return spliced(draw(self.rest, batch), self.columns, x)

    def log_prob(self, value: Tensor) -> Tensor:
        x = value[..., self.columns]
        log_ratio = self.chart.bartlett(self.params, (x - self.near.loc) / self.near.scale)[1]
        return self.rest.log_prob(value) - log_noise(x) + self.near.log_prob(x) + log_ratio
