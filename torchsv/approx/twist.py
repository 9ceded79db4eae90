"""The twist: what this and all later observations say about each state, under the Gaussian approximation.

It is `exp(linear x - precision x^2 / 2)`, up to a constant. A filter whose proposals are tilted by it aims at the
smoothing distribution, and so its weights stay even (Guarniero, Johansen and Lee, 2017).
"""

from typing import Any

import torch
from torch import Tensor

from torchsv.approx.collective import collective_tilt
from torchsv.approx.sites import CoupledSites, Sites, common_series_of, gaussian_path, mode_of
from torchsv.core.data import Data
from torchsv.core.model import Params, StateSpaceModel

_PINNED = 1e4  # a fixed state's precision, over that of the series' innovation


@torch.no_grad()
def twist(
    model: StateSpaceModel,
    params: Params,
    data: Data,
    sites: Sites,
    *,
    path: Tensor | None = None,
    fixed: Tensor | None = None,
) -> tuple[Any, ...]:
    """Return `linear` and `precision` at `params`, both `(*batch, T, k)`. Coupled sites add a `CollectiveTilt`.

    They also steer towards `path` at the times that the mask `fixed`, `(T,)`, marks.
    """
    chain, common = gaussian_path(model, params, data, sites), common_series_of(model)
    if common is not None and isinstance(sites, CoupledSites):
        # In deviations from the coupled mode, only pins have linear terms. The slope at the mode offsets the prior's.
        mode = mode_of(model, params, data, sites)
        zeros = torch.zeros_like(mode)
        strength, held = mode.new_zeros(len(data), 1), zeros
        if path is not None and fixed is not None:
            strength, held = strength + _PINNED * fixed[:, None], path[..., : mode.shape[-1]] - mode
        pin = strength / chain.variance
        alone = chain._replace(drift=zeros, linear=pin * held, precision=chain.precision + pin).backward_information()
        collective = collective_tilt(common, sites.coupling, chain, mode, alone, (strength, held))
        return chain.scaled_innovations(mode - chain.mean) + alone[0] + alone[1] * mode, alone[1], collective
    if path is not None and fixed is not None:
        pin = fixed[:, None] * (_PINNED / chain.variance)
        held = path[..., : pin.shape[-1]] - chain.mean
        chain = chain._replace(linear=chain.linear + pin * held, precision=chain.precision + pin)
    linear, precision = chain.backward_information()
    return linear + precision * chain.mean, precision
