"""Particle marginal Metropolis-Hastings with independent proposals, for a model with a good filter of its own."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.devices import to_device
from torchsv.core.distributions import unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import accept, seeded
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError
from torchsv.limits import check_size
from torchsv.mcmc.guide import FEWEST_PROBE_PARTICLES, Guide
from torchsv.mcmc.kernel import ChainState, Info, Kernel, Warmup, where_chains

_ROUGH_DRAWS = 4000
_SETTLED = 2.0  # a move of the guide, in sds


def rough_posterior_of(model: StateSpaceModel, data: Data) -> Callable[[int], Params] | None:
    """Return what `core.protocols.Marginalised` gives for these data, or None if the model gives nothing."""
    stated = capability(model, "rough_posterior")
    return stated(data) if stated else None


class IndependentMarginal(Kernel):
    """Proposes parameters from a guide g that is fitted to their posterior, and a path from the filter at them.

    With the filter's estimate L of the likelihood, the two are accepted with probability

        min(1, w(theta') / w(theta)),    w = prior L / g.

    As in `ParticleMarginal`, the current L is kept, so this kernel composes with no other. The first step fits the
    guide by Newton's method, and each window of warm-up matches it to the weighted proposals.
    """

    name = "independent-pmmh"
    _needs_possible_start = False  # it takes the first proposal whose likelihood is positive

    def __init__(self, model: StateSpaceModel, data: Data, particles: int | None = None, compile: bool = False) -> None:
        """By default there are two particles for each time step. `compile` does not reach the model's filter."""
        super().__init__(model, data)
        rough, tuned_filter = rough_posterior_of(model, data), capability(model, "likelihood_filter")
        if rough is None or tuned_filter is None:
            raise SettingsError(
                f"The sampler {self.name} needs a filter and a rough posterior of the model's own. war-sv has them for "
                "one or two assets, with a normal prior on M, an inverse-Wishart one on Sigma, and nothing fixed. "
                "Use the sampler auto."
            )
        self.space, self._rough, self._tuned_filter = ParameterSpace(model), rough, tuned_filter
        self.particles = max(FEWEST_PROBE_PARTICLES, 2 * len(data)) if particles is None else particles
        check_size("particles", self.particles)
        self.description = f"PMMH with independent proposals and the model's own filter of {self.particles} particles"
        self._guide: Guide | None = None  # on the CPU, as are the next two
        self._window: list[tuple[Tensor, Tensor]] = []  # proposals, and their log weights
        self._log_joint = torch.full((), -math.inf, dtype=torch.float64, device="cpu")
        self._filter: tuple[Guide, Any] | None = None
        self._last: ChainState | None = None

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        if data is not self.data or (self._last is not None and state is not self._last):
            raise SettingsError("PMMH holds a likelihood estimate for its data and its last state. Neither may change.")
        guide = self._guide = self._first_guide() if self._guide is None else self._guide
        theta, log_guide = guide.sample(len(state.path))
        params, log_prior = self._constrained(theta)
        each = ({name: value[chain] for name, value in params.items()} for chain in range(len(theta)))
        drawn = [self._filter_for(guide).with_path(one, self.particles) for one in each]
        log_likelihood, path = map(torch.stack, zip(*drawn, strict=True))
        log_joint = (log_likelihood.cpu() + log_prior).nan_to_num(-math.inf, -math.inf, -math.inf)
        old_log_weight = self._log_joint - guide.log_density(self._unconstrained(state.params)).nan_to_num()
        taken = accept(log_joint - log_guide - old_log_weight)
        self._log_joint = torch.where(taken, log_joint, self._log_joint)
        self._last = where_chains(taken.to(path.device), ChainState(params, path), state)
        if warmup is not None:
            self._window.append((theta, log_joint - log_guide))
            if warmup.ends_window:
                self._guide, self._window = guide.matched(*map(torch.cat, zip(*self._window, strict=True))), []
        rate = taken.to(path)
        return self._last, {"acceptance": rate, "update_rate": rate}

    def _first_guide(self) -> Guide:
        def probe(guide: Guide) -> tuple[Tensor, Tensor]:
            points = guide.probes()
            params, log_prior = self._constrained(points)
            return points, self._filter_for(guide)(params, FEWEST_PROBE_PARTICLES).cpu() + log_prior

        with torch.enable_grad():
            draws = self._rough(_ROUGH_DRAWS)
        return Guide.of(self._unconstrained(draws)).settled(probe, _SETTLED)

    def _filter_for(self, guide: Guide) -> Any:
        """Return the filter that is tuned at the guide's mean. Its seed is fixed, so a resumed run gets the same."""
        if self._filter is None or self._filter[0] is not guide:
            with seeded(0, self.model.device):
                self._filter = guide, self._tuned_filter(self._constrained(guide.mean)[0], self.data)
        return self._filter[1]

    def _constrained(self, theta: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        with unvalidated():
            params, log_prior = self.space.constrain(theta.to(self.model.like))
        return params, log_prior.cpu()

    def _unconstrained(self, params: Params) -> Tensor:
        return self.space.unconstrain(params).to("cpu", torch.float64)

    def state_dict(self) -> dict[str, Any]:
        return self.tuning() | {"window": [list(pair) for pair in self._window], "log_joint": self._log_joint}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        saved = to_device(saved, "cpu")
        self.load_tuning(saved)
        self._window, self._log_joint, self._last = list(map(tuple, saved["window"])), saved["log_joint"], None

    def tuning(self) -> dict[str, Any]:
        return {} if self._guide is None else {"guide": list(self._guide)}

    def load_tuning(self, tuning: dict[str, Any]) -> None:
        if "guide" in tuning:  # "auto" stood for particle Gibbs in older fits, whose tuning is of no use here
            self._guide = Guide(*to_device(tuning["guide"], "cpu"))
