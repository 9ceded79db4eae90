"""A covariance of hundreds of assets, in which a few fixed directions have variances that move."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsv.core.built_in import built_in
from torchsv.core.factor_form import FactorForm
from torchsv.core.matrices import cholesky, identity, log_det, solve_lower
from torchsv.errors import SettingsError
from torchsv.gft.blocks import matmul_like
from torchsv.models import ar1
from torchsv.models.ar1 import SeriesGroup
from torchsv.models.distributions import recompute_rows
from torchsv.models.loadings import factor_names
from torchsv.models.parts.correlation.base import Correlation, typical_dynamics
from torchsv.ops.constants import constant

if TYPE_CHECKING:
    from torchsv.models.composition import Composition

F = SeriesGroup("f", typical_variance=0.01, mean_variance=25.0)


@built_in
@dataclass
class PrincipalComponents(Correlation):
    """The covariance is `D (I + U diag(exp(f) - 1) U') D`, where `D = diag(exp(h / 2))` and `f` are K AR(1) series.

    So `h` are the log specific variances. Once the returns are divided by their specific volatilities, `f` are the
    log variances of their K principal components, whose directions are the orthonormal columns of U. Everything
    costs time in proportion to the number of assets.

    Args:
        components: K numbers for each asset, by the assets' names or in their order. U is these columns, each made
            orthogonal to those before it, so put the market first. They are constants, and not parameters.
        factors: K, which takes only the first columns. By default all are taken.
    """

    components: Mapping[str, Sequence[float]] | Sequence[Sequence[float]] | None = None
    factors: int | None = None
    group = F
    takes_realized = False

    @property
    def series_labels(self) -> list[str]:
        return self._labels

    def join(self, parts: Composition) -> None:
        matrix = _as_matrix(self.components, self.assets)
        self.components, most = matrix.tolist(), min(matrix.shape[-1], len(self.assets) - 1)
        self._labels = factor_names(matrix.shape[-1] if self.factors is None else self.factors, most)
        matrix = matrix[:, : len(self._labels)]
        if torch.linalg.matrix_rank(matrix) < len(self._labels):
            raise SettingsError("One column of the components is a combination of the others. Leave it out.")
        basis, triangle = torch.linalg.qr(matrix)
        self._basis = tuple(map(tuple, (basis * triangle.diagonal().sign()).tolist()))

    def correlation_root(self, coordinates: Tensor) -> Tensor:
        """Return the symmetric root of the matrix between the two D, which stands in for the correlations."""
        basis = constant(self._basis, coordinates)
        return identity(len(basis), basis) + (basis * (coordinates / 2).expm1()[..., None, :]) @ basis.T

    def variances(self, coordinates: Tensor, h: Tensor) -> Tensor:
        return h.exp() * (1 + matmul_like(coordinates.expm1(), constant(self._basis, h).square().T, h))

    def example_values(self) -> dict[str, Any]:
        order = torch.arange(1, len(self.series_labels) + 1, dtype=torch.float64)
        return typical_dynamics((len(self.assets) / 2 / order.square()).log1p(), F)

    def guess(self, standardised: Tensor) -> tuple[dict[str, Any], Tensor]:
        scores = standardised.nan_to_num() @ constant(self._basis, standardised)
        f = ar1.smooth(scores.square(), 25).clamp_min(1).log()
        return typical_dynamics(f.mean(-2), F), f

    def _specific(self, residuals: Tensor) -> Tensor:
        filled, scale = residuals.nan_to_num(), (ar1.log_variance(residuals) / 2).exp()[..., None, :]
        for _ in range(3):  # the specific volatilities and the components' variances each depend on the other
            f = ar1.log_variance(filled / scale @ constant(self._basis, filled)).clamp_min(0)[..., None, :]
            specific = (self._decorrelate(f, filled / scale)[0] * scale).where(~residuals.isnan(), torch.nan)
            scale = (ar1.log_variance(specific) / 2).exp()[..., None, :]
        return specific

    def _colour(self, coordinates: Tensor, h: Tensor, shocks: Tensor) -> Tensor:
        return (h / 2).exp() * self._decorrelate(-coordinates, shocks)[0]

    def _factor_form(self, coordinates: Tensor, h: Tensor) -> FactorForm:
        basis = constant(self._basis, h)
        return FactorForm((h / 2).exp(), basis, torch.diag_embed(coordinates.expm1()), h.new_ones(len(basis)))

    def _decorrelate(self, coordinates: Tensor, standardised: Tensor) -> tuple[Tensor, Tensor]:
        basis = constant(self._basis, standardised)
        shifts = matmul_like(standardised, basis, standardised) * (-coordinates / 2).expm1()
        return standardised + matmul_like(shifts, basis.T, standardised), coordinates.sum(-1)

    def _whiten_observed(
        self, coordinates: Tensor, h: Tensor, residuals: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A day with gaps needs only matrices of K by K, however many returns are missing."""
        basis, seen = constant(self._basis, h), observed.to(h.dtype)
        standardised = (-0.5 * h).exp() * (residuals * seen)
        scores = matmul_like(standardised, basis, standardised)
        as_if_whole = scores * (-coordinates / 2).expm1(), coordinates.sum(-1, keepdim=True)
        shifts, log_dets = recompute_rows(
            as_if_whole, ~observed.all(-1), partial(_shifts_of_some, basis), coordinates, scores, seen
        )
        shocks = torch.addcmul(standardised, matmul_like(shifts, basis.T, standardised), seen)
        return shocks, log_dets[..., 0] + (h * seen).sum(-1)


def _shifts_of_some(basis: Tensor, f: Tensor, scores: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the multiples of the `basis` that whiten the observed returns, and the log determinant that is removed.

    With V the observed rows of the basis and `V' V = L L'`, the columns of `V inv(L')` are orthonormal again. Along
    them the covariance is `I + L' diag(exp(f) - 1) L`, and its Cholesky factor whitens. With no gap, L is `I`.
    """
    size = basis.shape[-1]
    unit, products = identity(size, basis), (basis[:, :, None] * basis[:, None, :]).flatten(-2)
    ridge = 100 * torch.finfo(basis.dtype).eps * unit  # for a day with fewer returns than components
    overlap = cholesky(matmul_like(seen, products, seen).unflatten(-1, (size, size)) + ridge)
    factor = cholesky(unit + overlap.mT @ (f.expm1()[..., None] * overlap))
    along = solve_lower(overlap, scores[..., None])
    shifts = torch.linalg.solve_triangular(overlap.mT, solve_lower(factor, along) - along, upper=True)
    return shifts[..., 0], log_det(factor)[..., None]


def _as_matrix(components: Any, assets: list[str]) -> Tensor:
    """Return a user's components as a matrix `(p, K)`."""
    if components is None:
        raise SettingsError(
            "This model needs components: a few numbers for each asset. A fit by the name cmsv-pc finds them itself."
        )
    if isinstance(components, Mapping):
        if absent := [asset for asset in assets if asset not in components]:
            raise SettingsError(f"No components are given for {', '.join(absent)}.")
        components = [components[asset] for asset in assets]
    try:
        matrix = torch.as_tensor(components, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError):
        matrix = torch.empty(0)
    if matrix.ndim != 2 or len(matrix) != len(assets) or not matrix.isfinite().all():
        raise SettingsError(f"The components must be {len(assets)} equally long rows of numbers, one for each asset.")
    return matrix
