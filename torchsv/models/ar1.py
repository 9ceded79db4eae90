"""A group of stationary AR(1) series, the building block of nearly every model here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.core.distributions import DiagonalNormal, broadcast_shape, expanded
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec, prior
from torchsv.core.protocols import Autoregression
from torchsv.ops import autoregression
from torchsv.ops.scan import running_sum

KSC_MEAN = prior("normal", mean=0.0, variance=100.0)
KSC_PERSISTENCE = prior("beta", a=20.0, b=1.5, low=-1.0, high=1.0)
KSC_VARIANCE = prior("inverse-gamma", shape=2.5, scale=0.025)
ANY_CORRELATION = prior("uniform", low=-1.0, high=1.0)


@dataclass
class SeriesGroup:
    """The parameters of series `x[t+1] = mu + phi (x[t] - mu) + N(0, sigma2)`, named `mu_<suffix>` and so on.

    Attributes:
        typical_variance: The median of the default prior of `sigma2`.
        mean_variance: The variance of the default prior of `mu`.
    """

    suffix: str
    typical_variance: float = 0.04
    mean_variance: float = 10.0

    def __post_init__(self) -> None:
        self.names = f"mu_{self.suffix}", f"phi_{self.suffix}", f"sigma2_{self.suffix}"

    def declare(self, model: StateSpaceModel, labels: Sequence[str] | None, *, shared: bool = False) -> None:
        """Declare one series for each label, or one unlabelled. With `shared` they have one `phi` and `sigma2`."""
        for index, (name, spec) in enumerate(self.default_priors().items()):
            model.declare(name, spec, labels=None if shared and index else labels)

    def default_priors(self, level: Tensor | float = 0.0) -> dict[str, PriorSpec]:
        """Return weak priors around `level`. A log-normal spans decades of `sigma2`, with no funnel at zero."""
        mean = prior("normal", mean=level, variance=self.mean_variance)
        variance = prior("log-normal", mean=math.log(self.typical_variance), variance=4.0)
        return dict(zip(self.names, (mean, KSC_PERSISTENCE, variance), strict=True))

    def ksc_priors(self) -> dict[str, PriorSpec]:
        return dict(zip(self.names, (KSC_MEAN, KSC_PERSISTENCE, KSC_VARIANCE), strict=True))

    def priors(self, name: str, level: Tensor | float = 0.0) -> dict[str, PriorSpec]:
        """Return the priors of Kim, Shephard and Chib (1998) for "ksc", and the default ones for "default"."""
        return self.ksc_priors() if name == "ksc" else self.default_priors(level) if name == "default" else {}

    def __call__(self, params: Params) -> Autoregression:
        names = self.names
        mean, persistence, variance = params[names[0]], params[names[1]], params[names[2]]
        if mean.shape == persistence.shape == variance.shape:
            return Autoregression(mean, persistence, variance)
        return Autoregression(*torch.broadcast_tensors(mean, persistence, variance))


def join(*groups: Autoregression) -> Autoregression:
    """Put groups of series side by side. An optional field that only some have is zero for the others."""
    if len(groups) == 1:
        return groups[0]
    fields: list[Tensor | None] = []
    for column in zip(*groups, strict=True):
        pairs = zip(column, groups, strict=True)
        filled = (torch.zeros_like(g.mean) if f is None else expanded(f, g.mean.shape) for f, g in pairs)
        fields.append(None if all(field is None for field in column) else side_by_side(*filled))
    return Autoregression._make(fields)


def side_by_side(*tensors: Tensor) -> Tensor:
    """Concatenate along the last dimension, broadcasting the others."""
    batch = broadcast_shape(*(tensor.shape[:-1] for tensor in tensors))
    return torch.cat([expanded(tensor, (*batch, tensor.shape[-1])) for tensor in tensors], -1)


def stationary(series: Autoregression) -> DiagonalNormal:
    """Return the stationary distribution, from which the series start."""
    return DiagonalNormal(series.mean, (series.variance / (1 - series.persistence.square())).sqrt())


def step(series: Autoregression, x: Tensor) -> DiagonalNormal:
    """Return the distribution of the next day's values, without leverage."""
    return DiagonalNormal(x.lerp(series.mean, 1 - series.persistence), series.variance.sqrt())


def path_log_density(
    series: Autoregression,
    x: Tensor,
    rho: Tensor | None = None,
    shocks: Tensor | None = None,
    known: Tensor | None = None,
) -> Tensor:
    """Return the log density of whole series `(*batch, T, k)`, the first p of which have leverage `rho` on `shocks`.

    `known` is a mask of the shocks that were observed, or the share of each one's variance that was. By default all.
    """
    shocks = x.detach()[..., :0] if shocks is None else shocks  # even an empty slice has a gradient of x's size
    rho = x.new_zeros(1) if rho is None else pad(rho, (0, x.shape[-1] - rho.shape[-1]))
    theta = torch.stack(torch.broadcast_tensors(*series[:3], rho), -1).squeeze(-3)
    if known is not None and known.is_floating_point():
        return autoregression.reference(theta, x.mT, shocks.mT, known.mT)
    seen = x.new_empty(0, x.shape[-2]) if known is None else known.mT.to(x.dtype, memory_format=torch.contiguous_format)
    return autoregression.log_density((theta, x.mT, shocks.mT), (seen,))


def log_variance(returns: Tensor) -> Tensor:
    """Return each column's log mean square, `(..., p)`, on which priors that are free of units are centred."""
    return returns.square().nanmean(-2).nan_to_num(1.0).clamp_min(torch.finfo(returns.dtype).tiny).log()


def rough_log_variance(returns: Tensor) -> Tensor:
    """Return the log of smoothed squares, `(..., T, p)`, from which chains start."""
    return smooth(returns.square(), 10).clamp_min(1e-30).log()


def smooth(values: Tensor, half_width: int) -> Tensor:
    """Return a centred moving average over days that skips NaN, shrunk by one day towards the overall mean."""
    length = values.shape[-2]
    days = torch.arange(length, device=values.device)
    low, high = (days - half_width).clamp_min(0), (days + half_width + 1).clamp_max(length)

    def window_sum(terms: Tensor) -> Tensor:
        total = pad(running_sum(terms), (0, 0, 1, 0))
        return total[..., high, :] - total[..., low, :]

    overall = values.nanmean(-2, keepdim=True).nan_to_num()
    return (window_sum(values.nan_to_num()) + overall) / (window_sum((~values.isnan()).to(values.dtype)) + 1)
