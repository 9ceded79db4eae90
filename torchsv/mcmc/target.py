"""The log posterior and its gradient, in the coordinates in which a Hamiltonian kernel moves.

Those are `theta`, the unconstrained parameters, and `u`, the standardised path of `approx.transport`:

    log target(theta, u) = log prior(theta) + log p(x(theta, u), y | theta) + log |dx / du|
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsv.approx.transport import Transport
from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import where_rows
from torchsv.core.space import ParameterSpace
from torchsv.mcmc.kernel import ChainState


class Point(NamedTuple):
    """A position of every chain, with the log target and its gradients there, and the path that it stands for.

    `theta` is `(chains, size)` and `u` is `(chains, k, T)`. Without a transport map, `u` is empty.
    """

    theta: Tensor
    u: Tensor
    log_density: Tensor
    theta_gradient: Tensor
    u_gradient: Tensor
    path: Tensor

    def where(self, chosen: Tensor, other: Point) -> Point:
        """This point for the `chosen` chains, and the `other` for the rest."""
        pairs = zip(self, other, strict=True)
        return Point._make(where_rows(chosen, a, b) for a, b in pairs)


class Target:
    """The density of `(theta, u)`, given whatever they do not cover, which stays as it is in `state`.

    With `compile`, the density and its gradient run as one piece of compiled code.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        space: ParameterSpace,
        transport: Transport | None,
        data: Data,
        state: ChainState,
        *,
        compile: bool = False,
    ) -> None:
        self._model, self._space, self.transport, self.data = model, space, transport, data
        self._evaluate: Callable[..., Any] = self._gradient
        if compile:
            from torchsv.compiler.function import CompiledFunction  # it is slow to import

            self._evaluate = CompiledFunction(self._gradient)
        self._hold(state)

    def given(self, state: ChainState) -> Target:
        """The same density, and the same compiled code, for another state of as many chains."""
        other = copy.copy(self)
        other._hold(state)
        return other

    def _hold(self, state: ChainState) -> None:
        """Set aside what `(theta, u)` leave out, laid out in one way so that the same compiled code always serves."""
        self._state, self.chains, (params, path) = state, len(state.path), state
        covered = 0 if self.transport is None else self.transport.size
        self._held_path = None if covered == path.shape[-1] else path.mT[:, covered:].contiguous()
        self._held_params = {
            name: params[name].contiguous() for name in self._model.declared if name not in self._space.owners
        }

    def current(self) -> Point:
        """The point at which `state` stands."""
        params, path = self._state
        theta = self._space.unconstrain(params).expand(len(path), -1)
        if self.transport is None:
            return self.at(theta, path.new_zeros(len(path), 0, 0))
        return self.at(theta, self.transport.from_path(params, path[..., : self.transport.size]))

    def at(self, theta: Tensor, u: Tensor) -> Point:
        """Evaluate the log target and its gradients. This is where nearly all of HMC's time goes."""
        theta, u = theta.detach().contiguous(), u.detach().contiguous()
        *values, path = self._evaluate(theta, u, self._held_params, self._held_path)
        return Point(theta, u, *values, self._state.path if path is None else path)  # type: ignore[call-arg]

    def _gradient(self, theta: Tensor, u: Tensor, others: Params, held: Tensor | None) -> tuple[Any, ...]:
        """Return the log target, its gradients, and the path if that has moved. `held` is `(chains, d - k, T)`."""
        with torch.enable_grad(), unvalidated():
            theta, u = theta.detach().requires_grad_(), u.detach().requires_grad_()
            params, log_prior = self._space.constrain(theta, others)
            log_density, path = self._log_target(params, log_prior, u, held)
            gradients = torch.autograd.grad(log_density.sum(), (theta, u), materialize_grads=True)
        return log_density.detach(), *gradients, None if path is None else path.detach()

    def _log_target(
        self, params: Params, log_prior: Tensor, u: Tensor, held: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the log target, `(chains,)`, and the path that `u` stands for, or None if all of it is `held`."""
        if self.transport is None:
            assert held is not None
            return log_prior + self._model.log_density(params, held.mT, self.data), None
        x, log_jacobian = self.transport.to_path(params, u)
        path = x if held is None else torch.cat([x.mT, held], -2).mT
        return log_prior + log_jacobian + self._model.log_density(params, path, self.data), path

    def state_at(self, point: Point) -> ChainState:
        """The parameters and the path that `point` stands for."""
        with unvalidated():
            return ChainState(self._space.constrain(point.theta, self._state.params)[0], point.path)

    def curvature_scales(self, point: Point) -> Tensor:
        """A first guess at each coordinate's posterior sd, `(size,)`, from one finite difference per parameter."""
        curvature = torch.zeros_like(point.theta)
        width = torch.finfo(curvature.dtype).eps ** (1 / 3)
        for name in dict.fromkeys(self._space.owners):
            owned = curvature.new_tensor([owner == name for owner in self._space.owners])
            nudge = width * owned * torch.randn_like(curvature).sign()
            change = self.at(point.theta + nudge, point.u).theta_gradient - point.theta_gradient
            curvature += owned * change.abs().nan_to_num(0, 0, 0) / width
        return curvature.mean(0).clamp_min(4).rsqrt()
