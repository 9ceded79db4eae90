"""HMC for a model whose path is nearly Gaussian only in other coordinates, which its `gaussian_chart` gives."""

from typing import Any

import torch

from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.model import StateSpaceModel
from torchsv.mcmc.adaptive_sites import AdaptiveSites
from torchsv.mcmc.hmc import JointHMC, Trajectory
from torchsv.mcmc.kernel import ChainState, Info, Kernel, Warmup, where_chains


def chart_of(model: StateSpaceModel, data: Data) -> Any:
    """Return the model's `core.protocols.Chart` for these data, or None if it has none."""
    chart = capability(model, "gaussian_chart")
    return None if chart is None else chart(data)


class ChartedHMC(Kernel):
    """Takes the path into the chart's coordinates, moves it there with the parameters, and takes it back."""

    name, description = "hmc", "HMC on path and parameters, in coordinates in which the path is nearly Gaussian"

    def __init__(self, model: StateSpaceModel, data: Data, chart: Any, trajectory: Trajectory) -> None:
        super().__init__(model, data)
        if (own := chart.for_hmc()) is not chart:
            chart, trajectory = own, trajectory._replace(compile=False)
        # A kept gradient would belong to the path before its round trip, and a resumed run would not repeat exactly.
        sites = AdaptiveSites(chart.for_sites(), data)
        self.chart, self.joint = chart, JointHMC(chart, data, sites, trajectory, cache_gradient=False)

    @torch.no_grad()
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        charted = ChainState(state.params, self.chart.from_model(*state, data))
        (params, path), info = self.joint.step(charted, data, warmup)
        path = self.chart.to_model(params, path, data)
        usable = path.isfinite().flatten(1).all(1)  # a chain stays where it is if the coordinates overflow
        return where_chains(usable, ChainState(params, path), state), info

    def state_dict(self) -> dict[str, Any]:
        return self.joint.state_dict()

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.joint.load_state_dict(saved)

    def tuning(self) -> dict[str, Any]:
        return {"charted": self.joint.tuning()}

    def load_tuning(self, tuning: dict[str, Any]) -> None:
        if "charted" in tuning:  # an older fit's is that of another kernel
            self.joint.load_tuning(tuning["charted"])
