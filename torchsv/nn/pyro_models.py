"""State-space models and the GFT inside Pyro programs."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.model import StateSpaceModel
from torchsv.core.space import ParameterSpace
from torchsv.nn.layers import GFTTransform
from torchsv.smc.filter import particle_filter


def sample_parameters(model: StateSpaceModel, name: str = "theta") -> dict[str, Tensor]:
    """The model's parameters under their priors, through one unconstrained sample site that any autoguide takes."""
    import pyro
    from pyro import distributions

    space = ParameterSpace(model)
    # The site's own distribution only tells a guide where to start; the factor holds the prior.
    theta = pyro.sample(name, distributions.Normal(space.prior_centre()[0], 0.1).to_event(1).mask(False))
    params, log_prior = space.constrain(theta)
    pyro.factor(f"{name}_prior", log_prior)
    return params


def likelihood_factor(
    name: str, model: StateSpaceModel, params: Mapping[str, Any], y: Any, **filter_options: Any
) -> None:
    """Add a particle estimate of the log-likelihood, whose gradient is a consistent score. It suits SVI, not NUTS."""
    import pyro

    pyro.factor(name, particle_filter(model, params, y, **filter_options).log_likelihood)


def gft_prior(
    assets: int, loc: Tensor | float = 0.0, scale: Tensor | float = 0.5, *, device: str | torch.device | None = None
) -> Distribution:
    """A Pyro distribution over correlation matrices, whose GFT has independent normal entries.

    It lives on `device`; by default on that of `loc` or `scale`, or on torch's default if both are numbers.
    """
    from pyro import distributions

    loc, scale = (value.to(device) for value in torch.distributions.utils.broadcast_all(loc, scale))
    # Unvalidated, since a diverging trajectory must get NaN and not an error.
    base = distributions.Normal(loc, scale, validate_args=False).expand([*loc.shape[:-1], assets * (assets - 1) // 2])
    return distributions.TransformedDistribution(base.to_event(1), [GFTTransform()], validate_args=False)
