"""A group of stationary AR(1) series, the building block of nearly every model here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec, prior
from torchsv.core.protocols import Autoregression

KSC_MEAN = prior("normal", mean=0.0, variance=100.0)
KSC_PERSISTENCE = prior("beta", a=20.0, b=1.5, low=-1.0, high=1.0)
KSC_VARIANCE = prior("inverse-gamma", shape=2.5, scale=0.025)
ANY_CORRELATION = prior("uniform", low=-1.0, high=1.0)


@dataclass(frozen=True)
class AR1:
    """`x[t+1] = mu + phi (x[t] - mu) + N(0, sigma2)`, with parameters named `mu_<suffix>` and so on.

    `typical_variance` centres the default prior of `sigma2`, and `mean_variance` is that of `mu`.
    """

    suffix: str
    typical_variance: float = 0.04
    mean_variance: float = 10.0

    @property
    def names(self) -> tuple[str, str, str]:
        return f"mu_{self.suffix}", f"phi_{self.suffix}", f"sigma2_{self.suffix}"

    def declare(self, model: StateSpaceModel, labels: Sequence[str] | None, *, shared: bool = False) -> None:
        """One series per label, or a single unlabelled one. `shared` gives them one `phi` and one `sigma2`."""
        for index, (name, spec) in enumerate(self.default_priors().items()):
            model.declare(name, spec, labels=None if shared and index else labels)

    def default_priors(self, level: Tensor | float = 0.0) -> dict[str, PriorSpec]:
        """Weak priors around `level`. A log-normal spans decades of `sigma2` and has no funnel at zero."""
        mean = prior("normal", mean=level, variance=self.mean_variance)
        variance = prior("log-normal", mean=math.log(self.typical_variance), variance=4.0)
        return dict(zip(self.names, (mean, KSC_PERSISTENCE, variance), strict=True))

    def ksc_priors(self) -> dict[str, PriorSpec]:
        return dict(zip(self.names, (KSC_MEAN, KSC_PERSISTENCE, KSC_VARIANCE), strict=True))

    def __call__(self, params: Params) -> Autoregression:
        return Autoregression(*torch.broadcast_tensors(*(params[name] for name in self.names)))


def log_variance(returns: Tensor) -> Tensor:
    """Each column's log mean square, `(..., p)`: the level on which scale-free priors are centred."""
    return returns.square().nanmean(-2).nan_to_num(1.0).clamp_min(torch.finfo(returns.dtype).tiny).log()


def smooth(values: Tensor, half_width: int) -> Tensor:
    """A centred moving average over days that skips NaN, shrunk by one day towards the overall mean."""
    length = values.shape[-2]
    days = torch.arange(length, device=values.device)
    low, high = (days - half_width).clamp_min(0), (days + half_width + 1).clamp_max(length)

    def window_sum(terms: Tensor) -> Tensor:
        total = torch.nn.functional.pad(terms.cumsum(-2), (0, 0, 1, 0))
        return total[..., high, :] - total[..., low, :]

    overall = values.nanmean(-2, keepdim=True).nan_to_num()
    return (window_sum(values.nan_to_num()) + overall) / (window_sum((~values.isnan()).to(values.dtype)) + 1)
