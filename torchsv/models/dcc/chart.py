"""What the charts of a `dcc` model share. In each, the state holds series x in place of `vech(P)`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsv.core.distributions import LOG_2PI
from torchsv.core.matrices import vech
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.protocols import Autoregression
from torchsv.models import ar1
from torchsv.models.dcc.frame import Frame
from torchsv.models.parts.correlation.base import Correlation, pair_labels
from torchsv.ops.spectrum import Spectrum, log_exp_jacobian

if TYPE_CHECKING:
    from torchsv.models.sv import SV


class StandIn(Correlation):
    """The correlations of `DCC` as a function of p (p + 1) / 2 numbers, which it takes for standard normal noise."""

    group = None

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    @property
    def series_labels(self) -> list[str]:
        return [*pair_labels(self.assets), *self.assets]

    def series(self, params: Params) -> Autoregression:
        zeros = self.frame.basis.new_zeros(len(self.frame.basis))
        return Autoregression(zeros, zeros, zeros + 1)

    def whiten(self, coordinates: Tensor, h: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        return self._whiten(coordinates, h, residuals)


class DCCChart(StateSpaceModel):
    """A model with x in its state, after the log variances. It shares the parameters of `model`.

    Everything but the dynamics of the correlations comes from `rest`, an `SV` of the same parts but for the
    `stand_in`. A subclass takes `log_noise` out of its density again, and puts in that of x.
    """

    def __init__(self, model: SV, stand_in: StandIn) -> None:
        super().__init__()
        parts = model.parts
        kept: dict[str, Any] = {"mean": parts.mean, "volatility": parts.volatility, "shocks": parts.shocks}
        self.rest = type(model)(model.assets, correlation=stand_in, **kept)
        part: Any = self.rest.parts.correlation
        self.frame: Frame = part.frame  # the part's own copy as a submodule, so that it follows `.to()`
        self.declared = self.rest.declared = model.declared
        self.like, self.rest.like, self.memory = model.like.clone(), model.like.clone(), model.memory
        self._columns = slice(parts.sizes.volatility, parts.sizes.volatility + len(self.frame.basis))

    def autoregression(self, params: Params) -> Autoregression:
        rest = self.rest.autoregression(params)
        fields = zip(rest[:3], self.frame.series(params)[:3], strict=True)
        mean, persistence, variance = (spliced(whole, self._columns, own) for whole, own in fields)
        return rest._replace(mean=mean, persistence=persistence, variance=variance)

    def stretch_parameter(
        self, name: str, value: Tensor, params: Params, *, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Let samplers move `Lambda` by the level of P, whose correlations the data tell whatever `phi_q` is.

        The determinant, of which they tell nothing, is left as it is.
        """
        if name != "Lambda":
            return value, value.new_zeros(())
        spectrum, pull = Spectrum(value), 1 - params["phi_q"][..., None]
        exponent, logs, size = 1 / pull if inverse else pull, spectrum.values.log(), value.shape[-1]
        shift = (1 - exponent) * logs.mean(-1, keepdim=True)
        after, before = log_exp_jacobian(torch.stack(torch.broadcast_tensors(exponent * logs + shift, logs)))
        log_jacobian = after - before + (size * (size + 1) // 2 - 1) * exponent[..., 0].log()
        return spectrum.power(exponent) * shift.exp()[..., None], log_jacobian

    def _charted_path(self, path: Tensor, x: Tensor) -> Tensor:
        """Return the model's path with x in place of `vech(P)`."""
        start = self._columns.start
        return ar1.side_by_side(path[..., :start], x, path[..., start : -x.shape[-1]])

    def _model_path(self, path: Tensor, matrices: Tensor) -> Tensor:
        """Return the chart's path with the `matrices` P in place of x."""
        return ar1.side_by_side(path[..., : self._columns.start], path[..., self._columns.stop :], vech(matrices))


def log_noise(x: Tensor) -> Tensor:
    """Return the log density of standard normal vectors."""
    return ((x * x).sum(-1) + x.shape[-1] * LOG_2PI) / -2


def spliced(whole: Tensor, columns: slice, own: Tensor) -> Tensor:
    """Return `whole` with `own` in some of its `columns`."""
    return ar1.side_by_side(whole[..., : columns.start], own, whole[..., columns.stop :])
