"""Correlations through the generalised Fisher transformation (Chen, Fei and Yu, 2025)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsv import gft
from torchsv.core.matrices import identity
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec, prior
from torchsv.errors import SettingsError
from torchsv.models.ar1 import AR1, KSC_MEAN
from torchsv.models.loadings import declare_loadings, factor_names, unit_lower
from torchsv.models.msv.structure import Structure, around, pair_labels

MOST_ASSETS = 20  # for a model that inverts a full matrix each day


def tolerance(like: Tensor) -> float | None:
    """Far under Monte Carlo error, and one solver step short of the default in float64."""
    return 1e-6 if like.dtype == torch.float64 else None


def refuse_too_many(assets: Sequence[str]) -> None:
    if len(assets) > MOST_ASSETS:
        raise SettingsError(
            f"A model with a full correlation matrix each day takes at most {MOST_ASSETS} assets, not "
            f"{len(assets)}. For more, use msv-gft-block with groups, or factor-msv-gft."
        )


class Full(Structure):
    """One AR(1) series for each pair of assets."""

    is_gft = measured_directly = True

    def __init__(self, assets: Sequence[str]) -> None:
        if self.series is not None:
            refuse_too_many(assets)
        super().__init__(assets)

    def decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return gft.whiten(coordinates, standardised, tol=tolerance(standardised))

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return gft.root(coordinates)

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        q = gft.forward(correlation)
        return around(q), q


class Equi(Full):
    """As `Full`, with one persistence and one variance for all pairs."""

    shared = True


class Constant(Full):
    """A constant matrix, whose transform is the parameter `mu_q`."""

    series = None
    is_gft = measured_directly = False

    def declare(self, model: StateSpaceModel) -> None:
        model.declare("mu_q", self.default_priors()["mu_q"], labels=pair_labels(self.assets))

    def named_priors(self, name: str) -> dict[str, PriorSpec]:
        return {"mu_q": KSC_MEAN} if name == "ksc" else self.default_priors()

    def default_priors(self) -> dict[str, PriorSpec]:
        return {"mu_q": prior("normal", mean=0.0, variance=1.0)}

    def coordinates(self, params: Params, latents: Tensor) -> Tensor:
        return params["mu_q"]

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        q = gft.forward(correlation)
        return {"mu_q": q}, q[:0]


class Factored(Full):
    """`q = loadings_q f` for a few AR(1) series `f`. The top of the loadings is unit lower triangular."""

    series = AR1("f", typical_variance=0.002, mean_variance=1.0)
    measured_directly = False

    def __init__(self, assets: Sequence[str], factors: int = 1) -> None:
        super().__init__(assets)
        self.pairs, self.labels = self.labels, factor_names(factors, len(self.labels))

    def declare(self, model: StateSpaceModel) -> None:
        super().declare(model)
        declare_loadings(model, "loadings_q", self.pairs, self.labels)

    def coordinates(self, params: Params, latents: Tensor) -> Tensor:
        return (params["loadings_q"] * latents[..., None, :]).sum(-1)

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        q = gft.forward(correlation)
        level = torch.cat([q[:1].abs().clamp_min(0.1).copysign(q[:1]), q.new_zeros(len(self.labels) - 1)])
        loadings = torch.cat([q[:, None] / level[0], q.new_full((len(q), len(level) - 1), 0.1)], -1)
        return around(level, self.series) | {"loadings_q": unit_lower(loadings)}, level


class Blocked(Structure):
    """One series for each pair of groups and for each group, inverted at the size of the number of groups."""

    is_gft = True

    def __init__(self, assets: Sequence[str], groups: Mapping[str, Any] | Sequence[Any] | None = None) -> None:
        self.assets = list(assets)
        if groups is None:
            raise SettingsError("A block model needs groups: a mapping from each asset to its group (--groups).")
        if isinstance(groups, Mapping):
            if absent := [asset for asset in assets if asset not in groups]:
                raise SettingsError(f"No group is given for {', '.join(absent)}.")
            groups = [groups[asset] for asset in assets]
        if len(groups) != len(assets):
            raise SettingsError(f"There are {len(groups)} groups listed for {len(assets)} assets.")
        names = list(dict.fromkeys(map(str, groups)))
        refuse_too_many(names)
        self.groups = [names.index(str(group)) for group in groups]
        plural = [name for code, name in enumerate(names) if self.groups.count(code) > 1]
        self.labels = pair_labels(names) + [f"{name},{name}" for name in plural]
        # Each entry of log R shrinks as groups grow, and the series' variance with it.
        self.series = AR1("q", typical_variance=0.002 * len(names) / len(assets), mean_variance=1.0)

    def full_gft(self, coordinates: Tensor) -> Tensor:
        return gft.block_expand(coordinates, self.groups)

    def decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return gft.block_whiten(coordinates, standardised, self.groups, tol=tolerance(standardised))

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return gft.block_root(coordinates, self.groups)

    def values_at(self, correlation: Tensor) -> tuple[dict[str, Any], Tensor]:
        members = self.full_gft(identity(len(self.labels), correlation))
        level = members @ gft.forward(correlation) / members.sum(-1)
        assert self.series is not None
        return around(level, self.series), level
