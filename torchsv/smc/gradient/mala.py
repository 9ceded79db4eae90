"""Particle-MALA in its auxiliary form, which needs only the gradients of a model's densities.

With the transition density `f` and the emission density `g`, it draws

    u[t] ~ N(x[t] + s grad log f(x[t] | x[t-1]) g(y[t] | x[t]), s),        particles ~ N(u[t] + s b[t], s).

Corenflos and Finke's (2024) version has `b = 0`, and ignores that the next state pulls on this one too. Here `b[t]` is
that pull at `u`: the gradient of `log f(u[t+1] | u[t])` in `u[t]`. It is also the slope of the look-ahead, so the
chances of resampling have no term of first order in the step.
"""

from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.distributions import DiagonalNormal
from torchsv.core.gradients import value_and_gradient
from torchsv.smc.day import Day, log_transition
from torchsv.smc.gradient.auxiliary import GradientProposal, at


class ParticleMALA(GradientProposal):
    """Draws each step's particles round `u`, whatever their parents."""

    follows_transition = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        pull = value_and_gradient(lambda x: log_transition(self.days_after(x), at(self.u, self.next_rows)), self.u)[1]
        pull[..., -1, :, :] = 0  # no state follows the last
        shift = self.drift(pull, self.rows)
        self._mean, self._slope = self.u + shift, shift / self.variance

    def propose(self, day: Day) -> Distribution:
        return DiagonalNormal(at(self._mean, day.row), at(self.variance, day.row).sqrt())

    def look_ahead(self, day: Day) -> Tensor:
        assert day.x is not None
        return ((day.x - at(self.u, day.row - 1)) * at(self._slope, day.row - 1)).sum(-1)
