"""HMC on the parameters and on the innovations that a model states for its path: see `core.protocols.Innovations`."""

from __future__ import annotations

from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.matrices import identity
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.protocols import Innovations
from torchsv.core.random import accept, standard_normal
from torchsv.core.space import ParameterSpace
from torchsv.mcmc.adaptation import WindowAdaptation
from torchsv.mcmc.hmc import Hamiltonian, Trajectory
from torchsv.mcmc.integrators import split_leapfrog
from torchsv.mcmc.kernel import ChainState, Info, Warmup, where_chains
from torchsv.mcmc.metric import Metric
from torchsv.mcmc.metric_estimation import from_draws_and_gradients
from torchsv.mcmc.target import Point, Target

LONG_TRAJECTORY = Trajectory(length=10.0, max_steps=512)
"""The default. The parameters drag the innovations along, and so take longer to cross their posterior."""

_REFUSED = 0.2  # the share of moves that the correction should refuse, which is roughly proportional to the softness
_LEAST_CHANGE, _MOST_CHANGE = 0.1, 2.5  # of the softness, by one window of warm-up


def innovations_of(model: StateSpaceModel, data: Data, softness: float = 1.0) -> Innovations | None:
    """The model's innovations on these data, or None if it states none."""
    stated = capability(model, "innovations")
    return stated(data, softness) if stated else None


class InnovationHMC(Hamiltonian):
    """A step of HMC under the softened density, which a second Metropolis step corrects to the exact one.

    That is a surrogate transition (Liu, 2001). A softer density allows longer steps, but more of its moves
    are refused. So warm-up tunes the step size by the first acceptance rate, and the softness by the second.
    """

    name, description = "hmc", "HMC on the parameters and the path's innovations"

    def __init__(self, model: StateSpaceModel, data: Data, trajectory: Trajectory) -> None:
        space = ParameterSpace(model)
        super().__init__(model, data, space, _integrate, from_draws_and_gradients, trajectory)
        one_block = [""] * space.size
        self.adaptation = WindowAdaptation(from_draws_and_gradients, one_block, trajectory.acceptance, model.like)
        self.softness, self._refusals = 1.0, list[float]()

    def target(self, state: ChainState, data: Data, warmup: Warmup | None) -> _SoftenedTarget:
        last = self._last_target
        if last is None or last.data is not data or last.chains != len(state.path):
            innovations = innovations_of(self.model, data, self.softness)
            assert innovations is not None
            last = _SoftenedTarget(self.model, self.space, innovations, data, state, compile=self.trajectory.compile)
            self._last_target = last
        found = last.given(state)
        assert isinstance(found, _SoftenedTarget)
        return found

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        proposed, info = super().step(state, data, warmup)
        correction = self.target(state, data, warmup).innovations.log_correction
        log_ratio = correction(proposed.path) - correction(state.path)
        moved = where_chains(accept(log_ratio), proposed, state)
        info["correction_acceptance"] = log_ratio.clamp_max(0).exp().nan_to_num()
        if warmup is not None:
            self._tune_softness(1 - float(info["correction_acceptance"].mean()), warmup)
        return moved, info

    def _tune_softness(self, refused: float, warmup: Warmup) -> None:
        self._refusals.append(refused)
        if warmup.ends_window:
            self.softness *= max(_LEAST_CHANGE, _REFUSED / max(fmean(self._refusals), _REFUSED / _MOST_CHANGE))
            self._refusals, self._last_target = [], None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"softness": self.softness, "refusals": list(self._refusals)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.softness, self._refusals, self._last_target = saved["softness"], list(saved["refusals"]), None

    def tuning(self) -> dict[str, Any]:
        return super().tuning() | {"softness": self.softness}

    def load_tuning(self, tuning: dict[str, Any]) -> None:
        if "softness" in tuning:  # "auto" stood for particle Gibbs in older fits, whose tuning is of no use here
            super().load_tuning(tuning)
            self.softness, self._last_target = tuning["softness"], None


class _SoftenedTarget(Target):
    """The softened density of `(theta, u)`, where `u` are the innovations."""

    def __init__(
        self,
        model: StateSpaceModel,
        space: ParameterSpace,
        innovations: Innovations,
        data: Data,
        state: ChainState,
        *,
        compile: bool,
    ) -> None:
        self.innovations = innovations
        super().__init__(model, space, None, data, state, compile=compile and innovations.integrate is None)

    def current(self) -> Point:
        params, path = self._state
        return self.at(self._space.unconstrain(params).expand(len(path), -1), self.innovations.from_path(params, path))

    def at(self, theta: Tensor, u: Tensor) -> Point:
        if self.innovations.integrate is None:
            return super().at(theta, u)
        still = theta, u, theta, u, identity(theta.shape[-1], theta), theta.new_zeros(1)
        return Point._make(self.innovations.integrate(*still, 0)[:-2])

    def _log_target(self, params: Params, log_prior: Tensor, u: Tensor, held: Tensor | None) -> tuple[Tensor, Tensor]:
        log_density, path = self.innovations.log_density(params, u)
        return log_density + log_prior, path


def _integrate(target: Target, metric: Metric, start: Point, size: Tensor, steps: int) -> tuple[Point, Tensor]:
    """Run `split_leapfrog`, in the model's own compiled code if it has that."""
    assert isinstance(target, _SoftenedTarget)
    if target.innovations.integrate is None:
        return split_leapfrog(target, metric, start, size, steps)
    momenta = torch.randn_like(start.theta), standard_normal(start.u.shape, start.u)
    root = metric.force(identity(start.theta.shape[-1], start.theta))
    *fields, momentum, v = target.innovations.integrate(start.theta, start.u, *momenta, root, size, steps)
    end = Point._make(fields)
    kinetic = sum(
        (old.square() - new.square()).flatten(1).sum(1) for old, new in zip(momenta, (momentum, v), strict=True)
    )
    return end, end.log_density - start.log_density + kinetic / 2
