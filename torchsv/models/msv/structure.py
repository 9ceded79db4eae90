"""The part of a multivariate model that ties the assets together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv import gft
from torchsv.core.matrices import identity
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec
from torchsv.models.ar1 import AR1

Q = AR1("q", typical_variance=0.002, mean_variance=1.0)


class Structure(ABC):
    """Maps its share of the state to a root S of the day's covariance, so that `returns = S w`.

    It does so in two steps: `coordinates` uses the parameters, and `whiten` and `root` then need none.
    """

    series: AR1 | None = Q  # its Gaussian latents, one for each of `labels`
    shared = False  # whether they have one persistence and one variance
    other_size = 0  # the coordinates of the state that are not Gaussian
    is_gft = False  # whether `full_gft` is defined, which realized correlations need
    measured_directly = False  # whether the latents are that vector itself

    def __init__(self, assets: Sequence[str]) -> None:
        self.assets = list(assets)
        self.labels = pair_labels(assets) if self.series else []

    def declare(self, model: StateSpaceModel) -> None:
        if self.series is not None:
            self.series.declare(model, self.labels, shared=self.shared)

    def named_priors(self, name: str) -> dict[str, PriorSpec]:
        return self.series.ksc_priors() if self.series and name == "ksc" else self.default_priors()

    def default_priors(self) -> dict[str, PriorSpec]:
        return self.series.default_priors() if self.series else {}

    def other_law(self, params: Params, previous: Tensor | None) -> Distribution:
        """The law of the coordinates that are not Gaussian, given those of the day before."""
        raise NotImplementedError

    def coordinates(self, params: Params, latents: Tensor) -> Tensor:
        return latents

    def full_gft(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def whiten(self, coordinates: Tensor, h: Tensor, returns: Tensor) -> tuple[Tensor, Tensor]:
        """The shocks `w`, and the log determinant of the covariance."""
        shocks, log_det = self.decorrelate(coordinates, (-0.5 * h).exp() * returns)
        return shocks, log_det + h.sum(-1)

    def root(self, coordinates: Tensor, h: Tensor) -> Tensor:
        return (h / 2).exp()[..., None] * self.correlation_root(coordinates)

    def variances(self, coordinates: Tensor, h: Tensor) -> Tensor:
        return h.exp()

    @abstractmethod
    def decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        """`R^(-1/2) e` and `log det R`."""

    @abstractmethod
    def correlation_root(self, coordinates: Tensor) -> Tensor:
        """`R^(1/2)`."""

    @abstractmethod
    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        """Typical parameters, and this part's share of a state, at about this correlation matrix."""


def pair_labels(names: Sequence[str]) -> list[str]:
    rows, cols = gft.pair_indices(len(names))
    return [f"{names[row]},{names[col]}" for row, col in zip(rows.tolist(), cols.tolist(), strict=True)]


def around(level: Tensor, series: AR1 = Q) -> dict[str, Any]:
    """Typical parameters of correlation series with this mean."""
    return dict(zip(series.names, (level, 0.95, series.typical_variance / 2), strict=True))


def sample_correlation(standardised: Tensor) -> Tensor:
    """Pooled over any batch, with missing entries as zero, and shrunk so that it is positive definite."""
    rows = standardised.nan_to_num().flatten(0, -2)
    products = rows.T @ rows + 2 * identity(rows.shape[-1], rows)
    return to_correlation(products)


def to_correlation(covariance: Tensor) -> Tensor:
    scale = covariance.diagonal(dim1=-2, dim2=-1).rsqrt()
    return covariance * scale[..., :, None] * scale[..., None, :]


def equicorrelation(size: int, value: float, like: Tensor) -> Tensor:
    return torch.lerp(identity(size, like), like.new_ones(()), value)
