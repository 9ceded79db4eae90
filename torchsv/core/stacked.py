"""The common priors of many parameters as one formula, since a gradient's cost is mostly its count of operations."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, InverseGamma, LogNormal, Normal
from torch.nn.functional import softplus

from torchsv.core.distributions import LOG_2PI
from torchsv.core.priors import ScaledBeta, TruncatedNormal


class StackedPriors(NamedTuple):
    """One entry of each field for each unconstrained coordinate `z`. All zero but `real` leaves `z` as it is.

    Its value is `real z + positive exp(z) + low + width sigmoid(z)`. Its log density is `constant + slope z -
    rate exp(z) - scale exp(-z) - tail softplus(z) - precision (g - centre)^2 / 2`, where `g` is the value on an
    interval and `z` elsewhere.
    """

    real: Tensor
    positive: Tensor
    low: Tensor
    width: Tensor
    constant: Tensor
    slope: Tensor
    rate: Tensor
    scale: Tensor
    tail: Tensor
    precision: Tensor
    centre: Tensor

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the log density of `z`."""
        exponential, bounded = (z * self.positive).exp(), torch.addcmul(self.low, self.width, z.sigmoid())
        normal = (torch.where(self.width > 0, bounded, z) - self.centre).square()
        terms = torch.cat([z, exponential, exponential.reciprocal(), softplus(z, threshold=40), normal], -1)
        weights = torch.cat([self.slope, -self.rate, -self.scale, -self.tail, self.precision / -2])
        return bounded.addcmul(self.real, z).addcmul(self.positive, exponential), terms @ weights + self.constant.sum()


def formula(law: Distribution) -> dict[str, Tensor | float] | None:
    """The fields of `StackedPriors` that are not zero for this prior, or None if it is of another family."""
    if type(law) is Normal:
        return {"real": 1.0, **_normal(law.loc, law.scale)}
    if type(law) is LogNormal:
        return {"positive": 1.0, **_normal(law.loc, law.scale)}
    if type(law) is Gamma or type(law) is InverseGamma:
        shape, rate = law.concentration, law.rate
        terms = {"slope": shape, "rate": rate} if type(law) is Gamma else {"slope": -shape, "scale": rate}
        return {"positive": 1.0, "constant": shape * rate.log() - shape.lgamma(), **terms}
    if type(law) is ScaledBeta:
        constant = (law.a + law.b).lgamma() - law.a.lgamma() - law.b.lgamma()
        return {
            "low": law.low,
            "width": law.high - law.low,
            "constant": constant,
            "slope": law.a,
            "tail": law.a + law.b,
        }
    if type(law) is TruncatedNormal:
        normal, width = _normal(law.loc, law.scale), law.high - law.low
        normal["constant"] = normal["constant"] + (width / law.mass).log()
        return {"low": law.low, "width": width, "slope": 1.0, "tail": 2.0, **normal}
    return None


def _normal(loc: Tensor, scale: Tensor) -> dict[str, Tensor]:
    return {"centre": loc, "precision": scale**-2, "constant": -scale.log() - LOG_2PI / 2}
