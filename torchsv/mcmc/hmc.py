"""Hamiltonian Monte Carlo kernels. Each is a choice of target, integrator and estimator of the metric.

| Kernel           | Moves              | Holds                      | Integrator       | Metric from         |
| `JointHMC`       | parameters and `u` | the other latent variables | a split one      | draws and gradients |
| `InterweavedHMC` | parameters         | `u`, so the path follows   | `leapfrog`       | gradients           |
| `CentredHMC`     | some parameters    | the path                   | `leapfrog`       | gradients           |

`u` is the path as standardised by the transport map. All three accept or reject by the model's own log density.
`mcmc.innovations` and `mcmc.charted` build on them for models whose state is no Gaussian autoregression.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

import torch

from torchsv.approx.sites import common_series_of
from torchsv.approx.transport import Transport
from torchsv.core.data import Data
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import accept
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError, unknown_name
from torchsv.mcmc.adaptation import WindowAdaptation
from torchsv.mcmc.adaptive_sites import AdaptiveSites
from torchsv.mcmc.integrators import SPLIT_INTEGRATORS, Integrator, leapfrog
from torchsv.mcmc.kernel import ChainState, Info, Kernel, Warmup
from torchsv.mcmc.metric import Metric
from torchsv.mcmc.metric_estimation import MetricEstimator, from_draws_and_gradients, from_gradients
from torchsv.mcmc.target import Point, Target

_DIVERGENT = 1000.0  # an energy error this large means that the integrator has broken down


class Trajectory(NamedTuple):
    """The mean `length` of a trajectory in posterior sds, the `acceptance` rate to tune for, and a cap on its steps.

    With `compile`, its gradients run as compiled code. `integrator` names that of `JointHMC`.
    """

    length: float = 1.5
    acceptance: float = 0.8
    max_steps: int = 8
    compile: bool = False
    integrator: str = "leapfrog"


class Hamiltonian(Kernel):
    """One trajectory of random length from fresh momenta, and a Metropolis step. A subclass gives the `target`."""

    prefix = ""  # of the figures' names, which tells apart two Hamiltonian kernels in one sweep
    _cycle = 1  # the integrator takes its steps in whole cycles of so many

    def __init__(
        self,
        model: StateSpaceModel,
        data: Data,
        space: ParameterSpace,
        integrator: Integrator,
        estimator: MetricEstimator,
        trajectory: Trajectory,
    ) -> None:
        super().__init__(model, data)
        if not (trajectory.length > 0 and 0 < trajectory.acceptance < 1 and trajectory.max_steps >= 1):
            raise SettingsError("HMC needs trajectory > 0, 0 < target_acceptance < 1 and max_steps >= 1.")
        self.space, self.integrator, self.trajectory = space, integrator, trajectory
        self.adaptation = WindowAdaptation(estimator, _block_labels(model, space), trajectory.acceptance, model.like)
        self._last_target: Target | None = None

    @abstractmethod
    def target(self, state: ChainState, data: Data, warmup: Warmup | None) -> Target:
        """The density that this step explores."""

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        target, adaptation = self.target(state, data, warmup), self.adaptation
        cached = self._cached_point(target, state)
        start = cached or target.current()
        if adaptation.metric is None:
            adaptation.metric = Metric.diagonal(target.curvature_scales(start))

        # Jitter in length avoids resonance, and in step size frees a chain from a narrow spot.
        stretch, shrink = torch.rand(2, device="cpu").tolist()
        steps = self._count_steps(self.trajectory.length * (0.5 + stretch), warmup)
        size = adaptation.step_size.value * (1.1 - 0.2 * shrink)
        end, log_ratio = self.integrator(target, adaptation.metric, start, size, steps)
        log_ratio = log_ratio.nan_to_num(-math.inf, -math.inf, -math.inf)
        point, acceptance = end.where(accept(log_ratio), start), log_ratio.clamp_max(0).exp()
        info = {
            "acceptance": acceptance,
            "step_size": adaptation.step_size.value.expand_as(acceptance),
            "divergent": (log_ratio < -_DIVERGENT).to(acceptance.dtype),
            "gradient_evaluations": torch.full_like(acceptance, steps + (cached is None)),
        }
        if warmup is not None:
            adaptation.update(point, acceptance, warmup)
        moved = target.state_at(point)
        self._remember(target, moved, point)
        return moved, {self.prefix + name: value for name, value in info.items()}

    def _target_through(self, transport: Transport | None, state: ChainState, data: Data) -> Target:
        """The last step's target is kept while it serves, and with it the recording of its compiled gradient."""
        last = self._last_target
        if last is not None and last.transport is transport and last.data is data and last.chains == len(state.path):
            return last.given(state)
        self._last_target = Target(self.model, self.space, transport, data, state, compile=self.trajectory.compile)
        return self._last_target

    def _count_steps(self, length: float, warmup: Warmup | None) -> int:
        """Early in warm-up the metric is poor and steps are tiny, so trajectories are cut shorter."""
        early = warmup is not None and not warmup.in_last_window
        most = self.trajectory.max_steps // 2 if early else self.trajectory.max_steps
        cycles = min(round(length / self.adaptation.typical_step / self._cycle), most // self._cycle)
        return max(1, cycles) * self._cycle

    def _cached_point(self, target: Target, state: ChainState) -> Point | None:
        """The point of `state`, if the last step has evaluated it already."""
        return None

    def _remember(self, target: Target, state: ChainState, point: Point) -> None:
        """Note where a step has ended."""

    def state_dict(self) -> dict[str, Any]:
        return self.adaptation.state_dict()

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.adaptation.load_state_dict(saved)

    def tuning(self) -> dict[str, Any]:
        return self.adaptation.tuning()

    def load_tuning(self, tuning: dict[str, Any]) -> None:
        self.adaptation.load_tuning(tuning)


class CentredHMC(Hamiltonian):
    """Moves the parameters in `names` given the path and the other parameters."""

    name, prefix, description = "pgas", "centred_", "a centred Hamiltonian parameter step"

    def __init__(self, model: StateSpaceModel, data: Data, names: Collection[str], *, compile: bool = False) -> None:
        super().__init__(
            model, data, ParameterSpace(model, names), leapfrog, from_gradients, Trajectory(compile=compile)
        )

    def target(self, state: ChainState, data: Data, warmup: Warmup | None) -> Target:
        return self._target_through(None, state, data)


class _TransportedHMC(Hamiltonian):
    """A kernel whose target is in `(theta, u)`. It builds the transport map anew when the sites or the data change."""

    def __init__(
        self,
        model: StateSpaceModel,
        data: Data,
        sites: AdaptiveSites,
        integrator: Integrator,
        estimator: MetricEstimator,
        trajectory: Trajectory,
    ) -> None:
        super().__init__(model, data, ParameterSpace(model), integrator, estimator, trajectory)
        self.sites = sites
        self._transport: Transport | None = None

    def target(self, state: ChainState, data: Data, warmup: Warmup | None) -> Target:
        sites, last = self.sites.get(state, warmup), self._transport
        if last is None or last.sites is not sites or last.data is not data:
            self._transport = Transport(self.model, data, sites)
        return self._target_through(self._transport, state, data)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"sites": self.sites.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.sites.load_state_dict(saved["sites"])
        self._transport = None if self.sites.current is None else Transport(self.model, self.data, self.sites.current)


class InterweavedHMC(_TransportedHMC):
    """Moves the parameters given `u`, and the path with them: the non-centred half of Yu and Meng's (2011) scheme."""

    name, prefix, description = "pgas", "interweaved_", "an interweaved Hamiltonian parameter step"

    def __init__(self, model: StateSpaceModel, data: Data, sites: AdaptiveSites, *, compile: bool = False) -> None:
        super().__init__(model, data, sites, leapfrog, from_gradients, Trajectory(compile=compile))


class JointHMC(_TransportedHMC):
    """Moves the parameters and the Gaussian latent variables together.

    With `cache_gradient`, a step that starts where the last one ended reuses its gradient. That is of use only
    where no other kernel moves the chains in between.
    """

    name, description = "hmc", "HMC on path and parameters through a transport map"

    def __init__(
        self, model: StateSpaceModel, data: Data, sites: AdaptiveSites, trajectory: Trajectory, *, cache_gradient: bool
    ) -> None:
        super().__init__(model, data, sites, leapfrog, from_draws_and_gradients, trajectory)
        self._integrate_by(trajectory.integrator)
        self._cache_gradient = cache_gradient
        self._point: Point | None = None
        self._point_transport: Transport | None = None
        self._point_state: ChainState | None = None

    def _integrate_by(self, name: str) -> None:
        if not isinstance(name, str) or name not in SPLIT_INTEGRATORS:
            raise SettingsError(unknown_name("integrator", str(name), SPLIT_INTEGRATORS))
        self.trajectory = self.trajectory._replace(integrator=name)
        self.integrator, self._cycle = SPLIT_INTEGRATORS[name]

    def _cached_point(self, target: Target, state: ChainState) -> Point | None:
        if self._point is None or target.transport is not self._point_transport:
            return None
        if state is self._point_state:
            return self._point
        params, path = target.state_at(self._point)  # after loading, or after another kernel, the values must decide
        unmoved = path.equal(state.path) and all(value.equal(state.params[name]) for name, value in params.items())
        return self._point if unmoved else None

    def _remember(self, target: Target, state: ChainState, point: Point) -> None:
        if self._cache_gradient:
            self._point, self._point_transport, self._point_state = point, target.transport, state

    def state_dict(self) -> dict[str, Any]:
        point = None if self._point is None else list(self._point)
        return super().state_dict() | {"point": point, "integrator": self.trajectory.integrator}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self._integrate_by(saved.get("integrator", "leapfrog"))  # the one that the stored step size was tuned for
        self._point = None if saved["point"] is None else Point(*saved["point"])
        self._point_transport, self._point_state = self._transport, None


def _block_labels(model: StateSpaceModel, space: ParameterSpace) -> list[str]:
    """Each series' parameters form a block of the metric. So does a matrix, whose entries tend to move as a whole.

    Beside common series so does a vector: all the means rise together where a common series falls.
    """
    declared, pairs = model.declared_parameters(), zip(space.owners, space.labels, strict=True)
    rank = 2 if common_series_of(model) is None else 1
    return [owner if len(declared[owner].shape) >= rank else label for owner, label in pairs]
