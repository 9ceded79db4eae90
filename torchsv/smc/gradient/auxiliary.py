"""The auxiliary variables `u`, which keep the particles of a gradient-informed sweep near the reference path."""

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.gradients import gradient_of, value_and_gradient
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import standard_normal
from torchsv.smc.blocks import Blocks
from torchsv.smc.day import Day, Inputs, log_transition
from torchsv.smc.proposals import Proposal

_LONGEST_DRIFT = 3.0  # in sds of the step's noise; a steep gradient would throw `u` far past the mode


class GradientProposal(Proposal):
    """Draws `u` from the reference `path`, `(*batch, T, d)`. A subclass proposes particles given `u`.

    Whatever a subclass works out beforehand may depend on `u`, but not on the path, or the sweep would not be
    invariant. Where the path is held, `u` equals it.

    Args:
        step_size: The variance `s` of the Langevin step, in the shape of the path.
        free: Which coordinates move, `(d,)`, or None if all do.

    Attributes:
        follows_transition: Whether the gradient is that of the transition and the emission, or of the emission alone.
        u: The auxiliary variables, `(*batch, T, 1, d)`. Like `variance` and `moving`, they are laid out as T blocks
            of one particle, so that a model evaluates all time steps at once.
    """

    follows_transition: bool

    def __init__(
        self,
        model: StateSpaceModel,
        params: Params,
        data: Data,
        path: Tensor,
        blocks: Blocks,
        step_size: Tensor,
        free: Tensor | None,
    ) -> None:
        self.model, self.params, self.data, self.blocks = model, model.broadcast(params, 2), data, blocks
        self.rows = torch.arange(len(data), device=path.device)
        self.next_rows = (self.rows + 1).clamp_max(len(data) - 1)
        self.variance, self.moving = step_size[..., None, :], ~blocks.fixed[:, None, None]
        if free is not None:
            self.moving = self.moving & free
        x = path[..., None, :]
        drift = self.drift(self._gradient_along(x), self.rows)
        self.u = x + drift + self.moving * self.variance.sqrt() * standard_normal(x.shape, x)

    def drift(self, gradient: Tensor, rows: int | Tensor) -> Tensor:
        """Return `s gradient` for these rows, truncated as by Roberts and Tweedie (1996), and zero where held."""
        sd = at(self.variance, rows).sqrt()
        return (sd * gradient).nan_to_num().clamp(-_LONGEST_DRIFT, _LONGEST_DRIFT) * (sd * at(self.moving, rows))

    def log_auxiliary(self, day: Day, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the log density of the step's `u` given the states `x` and their `gradient`, up to a constant."""
        error = x + self.drift(gradient, day.row) - at(self.u, day.row)
        return (error.square() * (-0.5 / at(self.variance, day.row))).sum(-1)

    def first_day(self) -> Day:
        """Return the step at time 0, whose prior is the initial distribution."""
        return Day.before(self.model, self.params, Inputs.at(self.data, self.rows[:1]), None, None)

    def days_after(self, x: Tensor) -> Day:
        """Return the step that follows each of the states `x`, `(*batch, T, n, d)`. The last one is a stand-in."""
        today = Inputs.at(self.data, self.rows)
        carry = self.model.carry(self.params, x, today.y, today.context)
        return Day.before(self.model, self.params, Inputs.at(self.data, self.next_rows), x, carry)

    def _gradient_along(self, x: Tensor) -> Tensor:
        every_day = Day.before(self.model, self.params, Inputs.at(self.data, self.rows), x, None)
        gradient = emission_gradient(every_day, x)[2]
        if not self.follows_transition:
            return gradient
        first = transition_gradient(self.first_day(), x[..., :1, :, :])[1]
        later = transition_gradient(self.days_after(x), at(x, self.next_rows))[1]
        return gradient + torch.cat([first, later[..., :-1, :, :]], -3)


def at(values: Tensor, rows: int | Tensor) -> Tensor:
    """Return some time steps of `values`, `(*batch, T, a, b)`."""
    return values[..., rows, :, :]


def emission_gradient(day: Day, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """Return `log g(y | x)`, the carry, and the gradient of the former in `x`."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        log_density, carry = day.observe(x)
        return log_density.detach(), None if carry is None else carry.detach(), gradient_of(log_density, x)


def transition_gradient(day: Day, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return `log f(x | day.x)` and its gradient in `x`, which must hold one state for each parent."""
    return value_and_gradient(lambda state: log_transition(day, state), x)
