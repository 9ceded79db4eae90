"""The two halves of particle Gibbs: conditional SMC for the path, and a model's own parameter updates."""

from typing import Any

import torch

from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.protocols import GibbsUpdates
from torchsv.mcmc.kernel import ChainState, Info, Kernel, Warmup
from torchsv.mcmc.sites import AdaptiveSites
from torchsv.smc import conditional_smc


class PathUpdate(Kernel):
    """Conditional SMC (Lindsten, Jordan and Schoen 2014), twisted if it is given `sites`."""

    name = "pgas"

    def __init__(self, model: StateSpaceModel, data: Data, sites: AdaptiveSites | None, **options: Any) -> None:
        super().__init__(model, data)
        self.sites, self.options = sites, options
        stretch = "the whole path" if options["block"] is None else f"blocks of {options['block']} days"
        self.description = (
            f"{'bootstrap' if sites is None else 'twisted'} "
            f"{'PGAS' if options['ancestor_sampling'] else 'particle Gibbs'} "
            f"on {stretch} with {options['particles']} particles"
        )

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        sites = None if self.sites is None else self.sites.get(state, warmup)
        path, info = conditional_smc(self.model, state.params, data, state.path, sites=sites, **self.options)
        return ChainState(state.params, path), dict(info)

    def state_dict(self) -> dict[str, Any]:
        return {} if self.sites is None else self.sites.state_dict()

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if self.sites is not None:
            self.sites.load_state_dict(saved)


class OwnUpdate(Kernel):
    """The parameter updates that a model brings with it."""

    name = "pgas"
    description = "the model's own parameter updates"

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        assert isinstance(self.model, GibbsUpdates)
        with unvalidated():
            params = {**state.params, **self.model.gibbs_update(state.params, state.path, data)}
        return ChainState(params, state.path), {}
