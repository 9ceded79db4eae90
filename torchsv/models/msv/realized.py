"""Realized measures as noisy readings of the log variances and of the transformed correlations."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchsv import gft
from torchsv.core.distributions import DiagonalNormal
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec, prior
from torchsv.core.protocols import Autoregression
from torchsv.models.ar1 import KSC_MEAN, KSC_VARIANCE, side_by_side
from torchsv.models.msv.structure import Structure, pair_labels, to_correlation


class RealizedMeasures:
    """`log diag(RC) = psi_h + h + N(0, eta2_h)`, and likewise `gft(corr(RC))` for `q` where the model has it."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.labels = {"h": structure.assets} | ({"q": pair_labels(structure.assets)} if structure.is_gft else {})

    def declare(self, model: StateSpaceModel) -> None:
        for name, spec in self.named_priors("default").items():
            model.declare(name, spec, labels=self.labels[name[-1]])

    def named_priors(self, name: str) -> dict[str, PriorSpec]:
        bias, noise = prior("normal", mean=0.0, variance=1.0), prior("log-normal", mean=math.log(0.05), variance=4.0)
        return self._for_each(*((KSC_MEAN, KSC_VARIANCE) if name == "ksc" else (bias, noise)))

    def example_values(self) -> dict[str, Any]:
        return self._for_each(-0.3, 0.1) | ({"psi_q": -0.05, "eta2_q": 0.02} if "q" in self.labels else {})

    def law(self, params: Params, h: Tensor, coordinates: Tensor) -> DiagonalNormal:
        read = side_by_side(h, self.structure.full_gft(coordinates)) if "q" in self.labels else h
        bias, noise = (side_by_side(*(params[f"{kind}_{key}"] for key in self.labels)) for kind in ("psi", "eta2"))
        return DiagonalNormal(read + bias, noise.sqrt())

    def measuring(self, params: Params, series: Autoregression, key: str) -> Autoregression:
        return series._replace(bias=params[f"psi_{key}"], measurement_precision=1 / params[f"eta2_{key}"])

    def encode(self, realized: Tensor) -> Tensor:
        """Measurements `(T, n)` from matrices `(T, p, p)`. A day with any NaN is missing."""
        seen = realized.isfinite().all(-1).all(-1)
        columns = [realized[seen].diagonal(dim1=-2, dim2=-1).log()]
        if "q" in self.labels:
            columns.append(gft.forward(to_correlation(realized[seen])))
        rows = torch.cat(columns, -1)
        return rows.new_full((*seen.shape, rows.shape[-1]), torch.nan).index_put_((seen,), rows)

    def decode(self, measurements: Tensor) -> Tensor:
        """Covariance matrices. Without realized correlations, all but the diagonal is NaN."""
        size = len(self.structure.assets)
        sd, q = (measurements[..., :size] / 2).exp(), measurements[..., size:]
        if "q" not in self.labels:
            return torch.diag_embed(sd.square()).where(torch.eye(size, dtype=torch.bool, device=sd.device), torch.nan)
        return gft.inverse(q.nan_to_num(), check=False) * sd[..., :, None] * sd[..., None, :]

    def _for_each(self, bias: Any, noise: Any) -> dict[str, Any]:
        return {f"{kind}_{key}": value for key in self.labels for kind, value in (("psi", bias), ("eta2", noise))}
