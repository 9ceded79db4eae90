"""The path's half of particle Gibbs with a gradient-informed proposal, whose step sizes are tuned in warm-up."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.gradients import value_and_gradient
from torchsv.core.model import StateSpaceModel
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError
from torchsv.mcmc.kernel import ChainState, Info, Warmup
from torchsv.mcmc.particle_gibbs import PathUpdate
from torchsv.smc import conditional_smc
from torchsv.smc.gradient.choice import require, why_not

_TARGET = 0.75  # of the update rate that the shortest steps would give; Corenflos and Finke's (2024) choice
_MANY_COORDINATES = 10  # from which draws from the transition rarely replace the path
_MOST_FOR_AGRAD = 64  # coordinates, beyond which its matrices take too much time and memory for a default
_LOG_SCALES = (-15.0, 10.0)


class GradientPathUpdate(PathUpdate):
    """Moves the path by Particle-MALA or Particle-aGRAD, with a step size for each time step and coordinate:

        step_size[t, i] = scale[t] / curvature[i]

    The curvature is the mean square of the log density's gradient, which sets each coordinate's units. A scale grows
    when its time step moves more often than the target, and shrinks otherwise. All chains share both.
    """

    def __init__(self, model: StateSpaceModel, data: Data, size: int, **options: Any) -> None:
        super().__init__(model, data, None, **options)
        name, block = options["proposal"], options["block"]
        require(name, model, ParameterSpace(model).central_params(), data, options.get("coordinates"), size)
        if not options["ancestor_sampling"]:
            raise SettingsError(
                f"The proposal {name} is tuned by how often each state moves, which needs ancestor sampling."
            )
        held = 0 if block is None or block > len(data) else 1 / block
        self._target = _TARGET * (1 - 1 / self.particles) * (1 - held)
        self._log_scale = model.like.new_full((len(data), 1), -math.log(size) / 2)
        self._log_curvature: Tensor | None = None  # until it is known, the sweep takes its default step size

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        step_size = None if self._log_curvature is None else (self._log_scale - self._log_curvature).exp()
        path, info = conditional_smc(self.model, state.params, data, state.path, step_size=step_size, **self.options)
        moved = ChainState(state.params, path)
        if warmup is not None:
            self._tune_scales((path != state.path).any(-1, keepdim=True), warmup.iteration + 1)
            self._tune_curvature(moved, data, warmup.iteration + 1)
        return moved, dict(info)

    def _tune_scales(self, changed: Tensor, count: int) -> None:
        """One time step's rate is noisy and depends on its neighbours, so its scale is drawn towards the others'."""
        error = changed.to(self._log_scale.dtype).mean(0) - self._target
        own = error - error.mean() - 0.05 * (self._log_scale - self._log_scale.mean())
        self._log_scale = (self._log_scale + (3 * error.mean() + own) / count**0.5).clamp(*_LOG_SCALES)

    def _tune_curvature(self, state: ChainState, data: Data, count: int) -> None:
        gradient = value_and_gradient(lambda path: self.model.log_density(state.params, path, data), state.path)[1]
        latest = gradient.nan_to_num(0, 0, 0).square().mean((0, 1)).log().nan_to_num(0, 0, 0)
        earlier = latest if self._log_curvature is None else self._log_curvature
        self._log_curvature = earlier.lerp(latest, count**-0.5)

    def state_dict(self) -> dict[str, Any]:
        return {"log_scale": self._log_scale, "log_curvature": self._log_curvature}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if "log_scale" in saved:  # a run that began with the bootstrap proposal has none
            self._log_scale, self._log_curvature = saved["log_scale"], saved["log_curvature"]

    def tuning(self) -> dict[str, Any]:
        return {"log_scale": self._log_scale.mean(), "log_curvature": self._log_curvature}

    def load_tuning(self, tuning: dict[str, Any]) -> None:
        self.load_state_dict(tuning)
        self._log_scale = self._log_scale.expand(len(self.data), 1)


def default_gradient_proposal(model: StateSpaceModel, data: Data, size: int) -> str | None:
    """Name the gradient-informed proposal for a state of `size` coordinates, or None if the bootstrap one should do.

    Small states keep the bootstrap proposal, which can jump between modes.
    """
    if size < _MANY_COORDINATES:
        return None
    params, names = ParameterSpace(model).central_params(), ["agrad", "mala"] if size <= _MOST_FOR_AGRAD else ["mala"]
    return next((name for name in names if why_not(name, model, params, data) is None), None)
