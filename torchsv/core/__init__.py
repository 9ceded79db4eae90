"""The model contract: parameters and priors, observations, distributions."""

from torchsv.core.data import Context, Data
from torchsv.core.model import Simulation, StateSpaceModel
from torchsv.core.protocols import Autoregression

__all__ = ["Autoregression", "Context", "Data", "Simulation", "StateSpaceModel"]
