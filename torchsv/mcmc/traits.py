"""What a model offers to a sampler, found by trying it on two time steps."""

from typing import NamedTuple

import torch

from torchsv.approx.sites import autoregression_of
from torchsv.core.capabilities import capability
from torchsv.core.check import check_model, try_first_step, why_no_density
from torchsv.core.data import Data
from torchsv.core.deterministic import Deterministic
from torchsv.core.distributions import unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.core.space import ParameterSpace
from torchsv.errors import ModelError


class Traits(NamedTuple):
    """The facts that decide which samplers can run on a model.

    Attributes:
        size: The number of coordinates of the state.
        gaussian: How many of them, from the first on, the model declares to be Gaussian autoregressions.
        missing_density: Why the density of a path cannot be evaluated, or None if it can.
    """

    size: int
    gaussian: int
    missing_density: str | None

    def require_density(self, sampler: str) -> None:
        """Raise unless the path has a density, which `sampler` needs."""
        if self.missing_density:
            raise ModelError(
                f"The sampler {sampler} needs the density of the states, but {self.missing_density}. "
                "The samplers pmmh and smc2 only simulate the states: use one of them."
            )


def traits_of(model: StateSpaceModel, data: Data) -> Traits:
    """Check the model's shapes, and describe it."""
    params = ParameterSpace(model).central_params()  # any valid values do, and the model's guess can be costly
    size = check_model(model, params, data)
    gaussian = autoregression_of(model, params).mean.shape[-1] if capability(model, "autoregression") else 0
    reason = None if model.like.is_meta else why_no_density(model, params, data) or _why_tied(model, params, data)
    return Traits(size, gaussian, reason)


def _why_tied(model: StateSpaceModel, params: Params, data: Data) -> str | None:
    """A parameter in a `Deterministic` part of the state cannot move while the path is held."""
    free = {name for name, parameter in model.declared_parameters().items() if parameter.free}
    tracked = model.broadcast({name: v.detach().requires_grad_(name in free) for name, v in params.items()}, 1)
    with seeded(0, model.device), unvalidated(), torch.enable_grad():
        initial, x, context = try_first_step(model, tracked, data, (*data.batch_shape, 1))
        transition = model.transition(tracked, x, context)
    parts = [part for whole in (initial, transition) for part in getattr(whole, "parts", [whole])]
    if any(isinstance(part, Deterministic) and part.mean.requires_grad for part in parts):
        return "a Deterministic part of them depends on a parameter, which could then never move"
    return None
