"""A `dcc` model in the logarithms of its matrices, in which chains start, and HMC moves on a GPU."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.matrices import unvech
from torchsv.core.model import Params
from torchsv.models import ar1
from torchsv.models.dcc.chart import DCCChart, StandIn, log_noise
from torchsv.models.dcc.daily import DailyDCC
from torchsv.models.dcc.frame import Frame, Matrices
from torchsv.models.dcc.innovations import InnovatedDCC
from torchsv.models.distributions import wishart_log_density
from torchsv.models.parts.correlation.dcc import decorrelate, wishart_rate
from torchsv.ops.cpu.compiling import numba_eligible
from torchsv.ops.spectrum import Spectrum

if TYPE_CHECKING:
    from torchsv.models.sv import SV


class ChartedDCC(DCCChart):
    """Here x is the logarithm of P, as `dcc.frame` defines it. Its density is the Wishart's, times the Jacobian.

    It has a density of whole paths only.

    Args:
        correlation: A typical correlation matrix, `(p, p)`. A poor one costs speed.
    """

    def __init__(self, model: SV, correlation: Tensor) -> None:
        super().__init__(model, _OfLogarithm(Frame(correlation)))
        self._exact = True

    def log_density(self, params: Params, path: Tensor, data: Data) -> Tensor:
        shaped, x, t = self.broadcast(params, 1), path.mT[..., self._columns, :].mT, data.at(slice(None))[1].t
        if self._exact:
            matrices = self.frame.matrices(shaped, x, t)
            first = _log_step(shaped, None, matrices.days(slice(1)))
            later = _log_step(shaped, matrices.days(slice(-1)), matrices.days(slice(1, None)))
        else:
            first = _log_step(shaped, None, self.frame.matrices(shaped, x[..., :1, :], t[:1]))
            later = ar1.step(self.frame.series(shaped), x[..., :-1, :]).log_prob(x[..., 1:, :])
        return self.rest.log_density(params, path, data) + first.sum(-1) + (later.sum(-1) - log_noise(x).sum(-1))

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        return self.rest.shocks(params, path, data)

    # What `core.protocols.Chart` asks.

    def from_model(self, params: Params, path: Tensor, data: Data) -> Tensor:
        matrices, t = unvech(path[..., -len(self.frame.basis) :]), data.at(slice(None))[1].t
        return self._charted_path(path, self.frame.coordinates(self.broadcast(params, 1), matrices, t))

    def to_model(self, params: Params, path: Tensor, data: Data) -> Tensor:
        x, t = path[..., self._columns], data.at(slice(None))[1].t
        return self._model_path(path, self.frame.matrices(self.broadcast(params, 1), x, t).value)

    def for_sites(self) -> ChartedDCC:
        """Let x follow its AR(1) series after the first day. What they miss is small, but as noise it swamps sites."""
        smooth = copy.copy(self)
        smooth._exact = False
        return smooth

    def for_hmc(self) -> DCCChart:
        """Return the chart of the innovations, where its kernel can run. A GPU needs this one, parallel in time."""
        return InnovatedDCC(self.rest, self.frame) if numba_eligible(self.like) else self

    def for_filters(self) -> DailyDCC:
        """Return the chart of the innovations, one day at a time."""
        return DailyDCC(self.rest, self.frame)


class _OfLogarithm(StandIn):
    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return Spectrum(self.frame.correlation(coordinates)).power(0.5)

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return decorrelate(self.frame.correlation(coordinates), standardised)


def _log_step(params: Params, before: Matrices | None, after: Matrices) -> Tensor:
    """Return the log density of the x of `after`, given the day `before`. Every determinant is known already."""
    k, size = params["k"][..., 0], after.value.shape[-1]
    log_det_rate = size * k.log() - torch.linalg.slogdet(params["Lambda"])[1]
    if before is not None:
        log_det_rate = log_det_rate - params["phi_q"][..., 0] * before.log_det
    trace = (after.value * wishart_rate(params, None if before is None else before.value)).sum((-2, -1))
    return wishart_log_density(k, size, trace, log_det_rate, after.log_det) + after.log_jacobian
