"""Correlations with inverse-Wishart dynamics (Asai and McAleer, 2009; Chen, 2020, equation 3.18)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.built_in import built_in
from torchsv.core.matrices import entry_labels, unvech, vech
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec, prior
from torchsv.models.ar1 import KSC_PERSISTENCE
from torchsv.models.distributions import VechWishart
from torchsv.models.parts.correlation.base import Correlation, refuse_too_many, to_correlation
from torchsv.ops.spectrum import Spectrum, product

if TYPE_CHECKING:
    from torchsv.models.composition import Composition


@built_in
@dataclass
class DCC(Correlation):
    """`R = corr(inv(P))`, where `P[t+1] ~ Wishart(k, P[t]^(phi_q/2) Lambda P[t]^(phi_q/2) / k)` and `P[0] = I`.

    The state holds `vech(P)`, through which no gradient passes: HMC moves it in other coordinates, in which it is
    nearly Gaussian. It takes at most 20 assets.

    The diagonal of `Lambda` sets the scales of P, which cancel in R. Scales far apart only slow a correlation's
    reversion, whichever of the two is the larger, so the posterior can have a mode for each order. The priors "tied"
    prevent that: they hold the diagonal entries within about 1% of one another.
    """

    group = None
    takes_realized = False

    def join(self, parts: Composition) -> None:
        refuse_too_many(self.assets)
        self.non_gaussian_size = len(self.assets) * (len(self.assets) + 1) // 2

    def priors(self, name: str, returns: Tensor | None, covariates: Tensor | None) -> dict[str, PriorSpec]:
        size = len(self.assets)
        if name == "tied":
            return {"Lambda": prior("tied-diagonal", df=23.0, size=size, variance=0.1, spread=1e-4)}
        return {
            "phi_q": KSC_PERSISTENCE,
            "k": prior("beta", a=1.5, b=4.0, low=size + 2.0, high=500.0),
            "Lambda": prior("inverse-wishart", df=size + 21.0, scale=20 * torch.eye(size)),
        }

    def declare(self, model: StateSpaceModel) -> None:
        priors, size = self.priors("default", None, None), len(self.assets)
        model.declare("phi_q", priors["phi_q"])
        model.declare("k", priors["k"])
        model.declare("Lambda", priors["Lambda"], shape=(size, size), labels=entry_labels(self.assets))

    def non_gaussian_distribution(self, params: Params, previous: Tensor | None) -> Distribution:
        return VechWishart(params["k"], wishart_rate(params, None if previous is None else unvech(previous.detach())))

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return decorrelate(_correlation(coordinates), standardised)

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return Spectrum(_correlation(coordinates)).power(0.5)

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        phi, spectrum = 0.8, Spectrum(correlation)
        values = {"phi_q": phi, "k": 10.0 * len(self.assets) + 20, "Lambda": spectrum.power(phi - 1)}
        return values, vech(spectrum.power(-1.0))

    def guess(self, standardised: Tensor) -> tuple[dict[str, Any], Tensor]:
        values, state = super().guess(standardised)
        return values | {"Lambda": to_correlation(values["Lambda"])}, state


def wishart_rate(params: Params, previous: Tensor | None) -> Tensor:
    """Return the inverse of the Wishart step's scale matrix, given the `previous` P. None stands for `P[0]`."""
    rate = torch.linalg.inv_ex(params["Lambda"])[0] * params["k"][..., None]
    if previous is None:
        return rate
    power = Spectrum(previous).power(-params["phi_q"] / 2)
    return product(product(power, rate), power)


def decorrelate(correlation: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
    """Return `R^(-1/2) standardised` and `log det R`."""
    spectrum = Spectrum(correlation)
    return (spectrum.power(-0.5) * standardised[..., None, :]).sum(-1), spectrum.values.log().sum(-1)


def _correlation(state: Tensor) -> Tensor:
    return to_correlation(torch.linalg.inv_ex(unvech(state.detach()))[0])
