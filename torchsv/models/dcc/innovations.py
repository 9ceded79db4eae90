"""A `dcc` model in the innovations of its Wishart steps, for HMC on the CPU.

The logarithm of a Wishart matrix is far from normal unless `k` is large, and HMC's steps in it are short. But the
entries of its Bartlett factor L are independent, and normal but for the diagonal, whose cube roots nearly are. So here
x is the AR(1) series of `dcc.frame`, its innovations give L, and P follows day by day. To first order this x is still
the logarithm of P, so a day's returns tell of that day's x, as the Gaussian approximation needs.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions import Chi2
from torch.nn.functional import logsigmoid, pad, softplus

from torchsv.core.built_in import is_exactly
from torchsv.core.data import Data
from torchsv.core.matrices import cholesky, identity, solve_lower, unvech, vech
from torchsv.core.model import Params
from torchsv.models import ar1
from torchsv.models.dcc.chart import DCCChart, StandIn, log_noise
from torchsv.models.dcc.frame import Frame
from torchsv.models.parts import Normal, Student
from torchsv.models.parts.correlation.dcc import wishart_rate
from torchsv.ops.cpu.compiling import numba_eligible
from torchsv.ops.dcc import precision_path
from torchsv.ops.scan import linear_recurrence
from torchsv.ops.spectrum import Spectrum, mapped, product

if TYPE_CHECKING:
    from torchsv.models.sv import SV

_SHARPNESS = 8.0  # of the softplus that keeps a cube root positive, and is the identity near one


class InnovatedDCC(DCCChart):
    """The chart, as a density of whole paths. `dcc.daily` takes it one day at a time."""

    _diagonal: Tensor
    _rotation: Tensor

    def __init__(self, model: SV, frame: Frame) -> None:
        any_root = model.parts.leverage is None and is_exactly(model.parts.shocks, Normal, Student)
        super().__init__(model, (_ByTriangle if any_root else _BySymmetricRoot)(frame))
        size, unit = frame.size, identity(frame.size, frame.root)
        self.register_buffer("_diagonal", vech(unit).nonzero()[:, 0], persistent=False)
        # L acts through the Cholesky factor of P's level, and the frame through its symmetric root.
        turn = frame.inverse_root @ cholesky(frame.root @ frame.root)
        rotation = vech(turn.T @ frame.basis.view(-1, size, size) @ turn / (1 + unit).sqrt())
        self.register_buffer("_rotation", rotation.to(self.like), persistent=False)

    def log_density(self, params: Params, path: Tensor, data: Data) -> Tensor:
        with_factors, _, log_ratio = self._driven(params, path)
        return self.rest.log_density(params, with_factors, data) + log_ratio

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        return self.rest.shocks(params, self._driven(params, path)[0], data)

    # What `core.protocols.Chart` asks.

    def from_model(self, params: Params, path: Tensor, data: Data) -> Tensor:
        shaped, matrices = self.broadcast(params, 1), unvech(path[..., -len(self._rotation) :])
        first = identity(self.frame.size, path).expand_as(matrices[..., :1, :, :])
        rate = wishart_rate(shaped, torch.cat([first, matrices[..., :-1, :, :]], -3))
        scale = torch.linalg.inv_ex(rate)[0]
        series = self.frame.series(shaped)
        noise = vech(solve_lower(cholesky(scale), cholesky(matrices)))
        innovations = self.innovations_of(shaped, noise) * series.variance.sqrt()
        start = innovations[..., :1, :] * (1 - series.persistence.square()).rsqrt()
        deviations = linear_recurrence(series.persistence, torch.cat([start, innovations[..., 1:, :]], -2))
        return self._charted_path(path, series.mean + deviations)

    def to_model(self, params: Params, path: Tensor, data: Data) -> Tensor:
        with_factors, sds, _ = self._driven(params, path)
        factor = _lower(with_factors[..., self._columns]) / sds[..., None]
        return self._model_path(path, product(factor, factor.mT))

    def for_sites(self) -> InnovatedDCC:
        return self

    def for_hmc(self) -> InnovatedDCC:
        return self

    # The two ways between the standardised innovations of x and Bartlett's factor L.

    def bartlett(self, params: Params, innovations: Tensor) -> tuple[Tensor, Tensor]:
        """Return `vech(L)`, and the log of the innovations' exact density over the standard normal one."""
        entries = mapped(innovations, self._rotation).movedim(-1, 0)  # indexed as it lies in memory, to keep the layout
        normals = entries.index_select(0, self._diagonal).movedim(0, -1)
        diagonal, log_density = _chi(normals, self._degrees(params))
        noise = entries.index_copy(0, self._diagonal, diagonal.movedim(-1, 0)).movedim(0, -1)
        return noise, log_density.sum(-1) - log_noise(normals)

    def innovations_of(self, params: Params, noise: Tensor) -> Tensor:
        """Return the innovations whose `vech(L)` is `noise`."""
        normals = _normals_of(noise[..., self._diagonal], self._degrees(params))
        return noise.index_copy(-1, self._diagonal, normals) @ self._rotation.T

    def _driven(self, params: Params, path: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the path with the U of `precision_path` in place of x, its sds, and what `rest`'s density lacks."""
        shaped, columns = self.broadcast(params, 1), self._columns
        before, x, after = path.mT.split([columns.start, len(self._rotation), path.shape[-1] - columns.stop], -2)
        series = self.frame.series(shaped)
        deviations = x - series.mean.mT
        first, later = deviations.split([1, x.shape[-1] - 1], -1)
        start = first * (1 - series.persistence.square()).sqrt().mT
        later = torch.addcmul(later, -series.persistence.mT, deviations[..., :-1])
        noise, log_ratio = self.bartlett(shaped, (torch.cat([start, later], -1) * series.variance.rsqrt().mT).mT)
        if numba_eligible(noise):
            factors, sds = precision_path(noise, _scale(shaped), shaped["phi_q"])
        else:
            factors, sds = _day_by_day(shaped, noise)
        days = log_ratio - log_noise(factors)
        before, after = (part.expand(*factors.shape[:-2], -1, -1) for part in (before, after))
        with_factors = torch.cat([before, factors.mT, after], -2).mT
        return with_factors, sds, ar1.path_log_density(series, x.mT) + days.sum(-1)

    def _degrees(self, params: Params) -> Tensor:
        """Return the degrees of freedom of the squares on the diagonal of L, `(..., p)`."""
        return params["k"] - torch.arange(self.frame.size, device=self.like.device)


class _BySymmetricRoot(StandIn):
    """The coordinates are `vech(U)`, where `U U'` is the inverse of the correlation matrix."""

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return self._precision(coordinates).power(-0.5)

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        return (self._precision(coordinates).power(0.5) * standardised[..., None, :]).sum(-1), _log_det(coordinates)

    def _precision(self, coordinates: Tensor) -> Spectrum:
        factor = _lower(coordinates)
        return Spectrum(product(factor, factor.mT))


class _ByTriangle(StandIn):
    """The same with the root `inv(U')`, which needs no decomposition. It serves where only the covariance counts."""

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        return torch.linalg.inv_ex(_lower(coordinates).mT)[0]

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        size = self.frame.size
        rows, columns = identity(size, coordinates)[torch.tril_indices(size, size, device=coordinates.device)]
        return mapped(coordinates * mapped(standardised, rows.T), columns), _log_det(coordinates)


def first_root(params: Params) -> Tensor:
    """Return the first day's `vech(C)`, in the notation of `ops.dcc`."""
    return vech(cholesky(_scale(params)))


def wishart_step(params: Params, root: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take a day of `ops.dcc` in plain torch. Given `vech(C)` and `vech(L)`, return `vech(U)`, s and the next C."""
    triangle = product(_lower(root), _lower(noise))
    matrix = Spectrum(product(triangle, triangle.mT))
    sds, power = matrix.power(-1.0).diagonal(dim1=-2, dim2=-1).sqrt(), matrix.power(params["phi_q"] / 2)
    return vech(sds[..., None] * triangle), sds, vech(cholesky(product(product(power, _scale(params)), power)))


def _day_by_day(params: Params, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return what `precision_path` does, where its kernel cannot run."""
    root, days = first_root(params), []
    for today in noise.split(1, -2):
        factor, sds, root = wishart_step(params, root, today)
        days.append((factor, sds))
    factors, all_sds = (torch.cat(pieces, -2) for pieces in zip(*days, strict=True))
    return factors, all_sds


def _scale(params: Params) -> Tensor:
    return params["Lambda"] / params["k"][..., None]


def _lower(entries: Tensor) -> Tensor:
    """Return the lower triangular matrices whose `vech` is `entries`."""
    places = unvech(torch.arange(1, entries.shape[-1] + 1, device=entries.device)).tril()
    by_entry = pad(entries.movedim(-1, 0), (0, 0) * (entries.ndim - 1) + (1, 0))
    return by_entry.index_select(0, places.flatten()).unflatten(0, places.shape).movedim((0, 1), (-2, -1))


def _log_det(entries: Tensor) -> Tensor:
    """Return `log det R`, given `vech(U)`."""
    places = unvech(torch.arange(entries.shape[-1], device=entries.device)).diagonal()
    return -2 * entries.movedim(-1, 0).index_select(0, places).log().sum(0)


def _chi(normals: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Map nearly normal variables to the roots of chi-squared ones, and return their own exact log density too.

    A chi-squared variable over its `degrees` has a cube root near `N(1 - c, c)`, for `c = 2 / (9 degrees)` (Wilson and
    Hilferty, 1931).
    """
    c = 2 / (9 * degrees)
    linear = torch.addcmul(1 - c, c.sqrt(), normals)
    root = softplus(linear, _SHARPNESS, threshold=40)
    square = degrees * root**3
    log_jacobian = (3 * degrees * c.sqrt()).log() + 2 * root.log() + logsigmoid(_SHARPNESS * linear)
    return square.sqrt(), Chi2(degrees, validate_args=False).log_prob(square) + log_jacobian


def _normals_of(chi: Tensor, degrees: Tensor) -> Tensor:
    """Return the variables that `_chi` maps to `chi`."""
    c, root = 2 / (9 * degrees), (chi.square() / degrees) ** (1 / 3)
    return (root + (-(-_SHARPNESS * root).expm1()).log() / _SHARPNESS - 1 + c) / c.sqrt()
