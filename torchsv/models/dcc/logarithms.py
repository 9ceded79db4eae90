"""A `dcc` model in the logarithms of its matrices, for twisted filters, and for HMC on a GPU."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Context, Data
from torchsv.core.distributions import DiagonalNormal, draw
from torchsv.core.matrices import unvech
from torchsv.core.model import Params
from torchsv.models import ar1
from torchsv.models.dcc.chart import DCCChart, StandIn, log_noise, spliced
from torchsv.models.dcc.frame import Frame, Matrices
from torchsv.models.dcc.innovations import InnovatedDCC
from torchsv.models.distributions import VechWishart, VectorDistribution, wishart_log_density
from torchsv.models.parts.correlation.dcc import decorrelate, wishart_rate
from torchsv.ops.cpu.compiling import numba_eligible
from torchsv.ops.spectrum import Spectrum

if TYPE_CHECKING:
    from torchsv.models.sv import SV


class ChartedDCC(DCCChart):
    """Here x is the logarithm of P, as `dcc.frame` defines it. Its density is the Wishart's, times the Jacobian.

    Args:
        correlation: A typical correlation matrix, `(p, p)`. A poor one costs speed.
    """

    def __init__(self, model: SV, correlation: Tensor) -> None:
        super().__init__(model, _OfLogarithm(Frame(correlation)))
        self._exact = True

    def initial(self, params: Params, context: Context) -> Distribution:
        return _Step(self.rest.initial(params, context), self._columns, self.frame, params, None, context.t)

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        rest = self.rest.transition(params, x, context)
        return _Step(rest, self._columns, self.frame, params, x[..., self._columns], context.t)

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        return self.rest.emission(params, x, context)

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
        return self.rest.observe(params, x, y, context)

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor | None:
        return self.rest.carry(params, x, y, context)

    def initial_carry(self, params: Params, context: Context) -> Tensor | None:
        return self.rest.initial_carry(params, context)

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


class _OfLogarithm(StandIn):
    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return Spectrum(self.frame.correlation(coordinates)).power(0.5)

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return decorrelate(self.frame.correlation(coordinates), standardised)


class _Step(VectorDistribution):
    """The state of day `t`: x in its `columns`, given the `previous` x if there is one, and `rest` in the others.

    The moments of x are approximate. They only guide proposals.
    """

    def __init__(
        self, rest: Distribution, columns: slice, frame: Frame, params: Params, previous: Tensor | None, t: Tensor
    ) -> None:
        self.rest, self.columns, self.frame, self.params = rest, columns, frame, params
        self.previous, self.t = previous, t
        if previous is None:  # the first matrix is near Lambda, however far that is from the level
            self.near = DiagonalNormal(frame.coordinates(params, params["Lambda"], t), params["k"].rsqrt())
        else:
            self.near = ar1.step(frame.series(params), previous)
        super().__init__(rest.event_shape[0], rest.batch_shape, self.near.batch_shape)

    @property
    def mean(self) -> Tensor:
        return spliced(self.rest.mean, self.columns, self.near.mean)

    @property
    def variance(self) -> Tensor:
        return spliced(self.rest.variance, self.columns, self.near.variance)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        batch, before = (*sample_shape, *self.batch_shape), self._before()
        wishart = VechWishart(self.params["k"], wishart_rate(self.params, None if before is None else before.value))
        x = self.frame.coordinates(self.params, unvech(draw(wishart, batch)), self.t)
        return spliced(draw(self.rest, batch), self.columns, x)

    def log_prob(self, value: Tensor) -> Tensor:
        x = value[..., self.columns]
        own = _log_step(self.params, self._before(), self.frame.matrices(self.params, x, self.t))
        return self.rest.log_prob(value) - log_noise(x) + own

    def _before(self) -> Matrices | None:
        return None if self.previous is None else self.frame.matrices(self.params, self.previous, self.t - 1)


def _log_step(params: Params, before: Matrices | None, after: Matrices) -> Tensor:
    """Return the log density of the x of `after`, given the day `before`. Every determinant is known already."""
    k, size = params["k"][..., 0], after.value.shape[-1]
    log_det_rate = size * k.log() - torch.linalg.slogdet(params["Lambda"])[1]
    if before is not None:
        log_det_rate = log_det_rate - params["phi_q"][..., 0] * before.log_det
    trace = (after.value * wishart_rate(params, None if before is None else before.value)).sum((-2, -1))
    return wishart_log_density(k, size, trace, log_det_rate, after.log_det) + after.log_jacobian
