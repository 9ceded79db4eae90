"""Correlations through the generalised Fisher transformation, `q = vecl(log R)` (Chen, Fei and Yu, 2025)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsv import gft
from torchsv.core.built_in import built_in
from torchsv.core.factor_form import FactorForm
from torchsv.core.matrices import identity
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec, prior
from torchsv.errors import SettingsError
from torchsv.gft.blocks import block_colour, block_factors
from torchsv.models.ar1 import KSC_MEAN, SeriesGroup
from torchsv.models.loadings import declare_loadings, factor_names, unit_lower
from torchsv.models.parts.correlation.base import Correlation, pair_labels, refuse_too_many, typical_dynamics

if TYPE_CHECKING:
    from torchsv.models.composition import Composition


def _tolerance(like: Tensor) -> float | None:
    """Return a tolerance far under Monte Carlo error, and one solver step short of the default in float64."""
    return 1e-6 if like.dtype == torch.float64 else None


class _FullMatrix(Correlation):
    """A part whose coordinates are the GFT of the whole correlation matrix."""

    def join(self, parts: Composition) -> None:
        if self.group is not None:
            refuse_too_many(self.assets)

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return gft.root(coordinates)

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return gft.whiten(coordinates, standardised, tol=_tolerance(standardised))


@built_in
@dataclass
class GFT(_FullMatrix):
    """Each entry of the correlation matrix's GFT is an AR(1) series, with `mu_q`, `phi_q` and `sigma2_q`.

    It takes at most 20 assets.

    Args:
        shared: Whether all series have one `phi_q` and one `sigma2_q`.
    """

    shared: bool = False
    is_gft = measured_directly = True

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        q = gft.forward(correlation)
        return typical_dynamics(q), q


@built_in
@dataclass
class ConstantCorrelation(_FullMatrix):
    """A constant correlation matrix, whose GFT is the parameter `mu_q`."""

    group = None

    def priors(self, name: str, returns: Tensor | None, covariates: Tensor | None) -> dict[str, PriorSpec]:
        return {"mu_q": KSC_MEAN if name == "ksc" else prior("normal", mean=0.0, variance=1.0)}

    def declare(self, model: StateSpaceModel) -> None:
        model.declare("mu_q", self.priors("default", None, None)["mu_q"], labels=pair_labels(self.assets))

    def coordinates(self, params: Params, latents: Tensor) -> Tensor:
        return params["mu_q"]

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        q = gft.forward(correlation)
        return {"mu_q": q}, q[:0]


@built_in
@dataclass
class FactoredGFT(_FullMatrix):
    """The GFT is `loadings_q f`, for a few AR(1) series `f`. The top of the loadings is unit lower triangular.

    It takes at most 20 assets.

    Args:
        factors: The number of series `f`, whose parameters are `mu_f`, `phi_f` and `sigma2_f`.
    """

    factors: int = 1
    group = SeriesGroup("f", typical_variance=0.002, mean_variance=1.0)
    is_gft = True

    @property
    def series_labels(self) -> list[str]:
        return factor_names(self.factors, len(pair_labels(self.assets)))

    def declare(self, model: StateSpaceModel) -> None:
        super().declare(model)
        declare_loadings(model, "loadings_q", pair_labels(self.assets), self.series_labels)

    def coordinates(self, params: Params, latents: Tensor) -> Tensor:
        return (params["loadings_q"] * latents[..., None, :]).sum(-1)

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        q = gft.forward(correlation)
        level = torch.cat([q[:1].abs().clamp_min(0.1).copysign(q[:1]), q.new_zeros(self.factors - 1)])
        loadings = torch.cat([q[:, None] / level[0], q.new_full((len(q), len(level) - 1), 0.1)], -1)
        return typical_dynamics(level, self.group) | {"loadings_q": unit_lower(loadings)}, level


@built_in
@dataclass
class BlockGFT(Correlation):
    """The GFT is constant within blocks: it has one AR(1) series for each pair of groups, and one for each group.

    The transformation is inverted at the size of the number of groups, so it takes any number of assets.

    Args:
        groups: Each asset's group, as a mapping from the assets' names or as a sequence. There may be 20 groups.
    """

    groups: Mapping[str, Any] | Sequence[Any] | None = None
    is_gft = True

    @property
    def series_labels(self) -> list[str]:
        plural = [name for code, name in enumerate(self._names) if self._codes.count(code) > 1]
        return pair_labels(self._names) + [f"{name},{name}" for name in plural]

    def join(self, parts: Composition) -> None:
        groups = self.groups
        if groups is None:
            raise SettingsError("A block model needs groups: a mapping from each asset to its group (--groups).")
        if isinstance(groups, Mapping):
            if absent := [asset for asset in self.assets if asset not in groups]:
                raise SettingsError(f"No group is given for {', '.join(absent)}.")
            groups = [groups[asset] for asset in self.assets]
        if len(groups) != len(self.assets):
            raise SettingsError(f"There are {len(groups)} groups listed for {len(self.assets)} assets.")
        self.groups = [str(group) for group in groups]
        self._names = list(dict.fromkeys(self.groups))
        refuse_too_many(self._names)
        self._codes = [self._names.index(group) for group in self.groups]
        # Each entry of log R shrinks as groups grow, and the series' variance with it.
        self.group = SeriesGroup("q", typical_variance=0.002 * len(self._names) / len(self.assets), mean_variance=1.0)

    def full_gft(self, coordinates: Tensor) -> Tensor:
        return gft.block_expand(coordinates, self._codes)

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return gft.block_root(coordinates, self._codes)

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        members = self.full_gft(identity(len(self.series_labels), correlation))
        level = members @ gft.forward(correlation) / members.sum(-1)
        assert self.group is not None
        return typical_dynamics(level, self.group), level

    def _colour(self, coordinates: Tensor, h: Tensor, shocks: Tensor) -> Tensor:
        return (h / 2).exp() * block_colour(coordinates, shocks, self._codes)

    def _factor_form(self, coordinates: Tensor, h: Tensor) -> FactorForm:
        return FactorForm((h / 2).exp(), *block_factors(coordinates, self._codes))

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return gft.block_whiten(coordinates, standardised, self._codes, tol=_tolerance(standardised))
