"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

from typing import Any

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import accept
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError
from torchsv.mcmc.kernel import ChainState, Info, Kernel, Warmup
from torchsv.smc.genealogy import filter_path

_TARGET_ACCEPTANCE = 0.15  # under the usual 0.23, since the likelihood's noise also rejects


class ParticleMarginal(Kernel):
    """A random walk on the parameters, scored by a filter. It needs no gradient.

    Each chain's estimate of the likelihood is part of its state, so this kernel composes with no other.
    """

    name = "pmmh"

    def __init__(self, model: StateSpaceModel, data: Data, particles: int = 500, proposal: str = "bootstrap") -> None:
        super().__init__(model, data)
        self.space, self.options = ParameterSpace(model), {"particles": particles, "proposal": proposal}
        self.description = f"particle marginal Metropolis-Hastings with {particles} particles"
        self._root = 0.1 * torch.eye(self.space.size, dtype=model.dtype, device=model.device)
        self._scale = 1.0
        self._window: list[Tensor] = []
        self._log_likelihood = model.like.new_full((), -torch.inf)  # so that the first proposal is taken

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        if data is not self.data:
            raise SettingsError("PMMH holds a likelihood estimate for its own data, and cannot move on others.")
        chains = len(state.path)
        with unvalidated():
            theta = self.space.unconstrain(state.params).expand(chains, -1)
            proposed = theta + self._scale * torch.randn_like(theta) @ self._root.T
            (params, log_prior), before = self.space.constrain(proposed), self.space.constrain(theta)[1]
            result, path = filter_path(self.model, params, data, batch_shape=(chains,), check=False, **self.options)
            taken = accept(log_prior - before + result.log_likelihood - self._log_likelihood)
            theta = torch.where(taken[:, None], proposed, theta)
            moved = ChainState(self.space.constrain(theta)[0], torch.where(taken[:, None, None], path, state.path))
        self._log_likelihood = torch.where(taken, result.log_likelihood, self._log_likelihood)
        rate = taken.to(theta.dtype)
        if warmup is not None:
            self._adapt(theta, float(rate.mean()), warmup)
        return moved, {"acceptance": rate, "update_rate": rate, "particle_ess": result.ess.mean(-1)}

    def _adapt(self, theta: Tensor, rate: float, warmup: Warmup) -> None:
        self._window.append(theta)
        # The floor matters: a noisy likelihood keeps the rate low however small the step.
        self._scale = max(0.3, self._scale * (1 + (rate - _TARGET_ACCEPTANCE) / len(self._window) ** 0.6))
        if warmup.ends_window and self.space.size:
            draws, size = torch.cat(self._window), self.space.size
            centred, last = draws - draws.mean(0), self._scale * self._root
            covariance = (2.4**2 / size * centred.T @ centred + 10 * size * last @ last.T) / (len(draws) + 10 * size)
            self._root, self._scale, self._window = torch.linalg.cholesky(covariance), 1.0, []

    def state_dict(self) -> dict[str, Any]:
        return {**self.tuning(), "window": list(self._window), "log_likelihood": self._log_likelihood}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.load_tuning(saved)
        self._window, self._log_likelihood = list(saved["window"]), saved["log_likelihood"]

    def tuning(self) -> dict[str, Any]:
        return {"root": self._root, "scale": self._scale}

    def load_tuning(self, tuning: dict[str, Any]) -> None:
        self._root, self._scale = tuning["root"], tuning["scale"]
