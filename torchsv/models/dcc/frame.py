"""Coordinates for the matrices of `DCC`, in which their path is nearly Gaussian.

    P[t] = D[t] G exp(S[t]) G D[t],    S[t] = sum over c of x[t, c] B[c]

- G is the constant `R^(-1/2)`, for a typical correlation matrix R. Near it a Wishart step adds to S symmetric noise
  that is nearly normal, so with an orthonormal basis B each `x[:, c]` is nearly an AR(1) series with the innovation
  variance `1 / k`.
- D[t] is diagonal, and follows from the parameters: it is how the scales of P move from `P[0] = I` to their level.
  The returns do not see it. The data leave that level uncertain by orders of magnitude, and x stays put as it moves.
- The first p (p - 1) / 2 matrices of B each move one pair's correlation, and the last p move only the scales.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsv.core.matrices import identity
from torchsv.core.model import Params
from torchsv.core.protocols import Autoregression
from torchsv.models import ar1
from torchsv.models.parts.correlation.base import to_correlation
from torchsv.ops.spectrum import Spectrum, log_exp_jacobian, mapped

_LARGEST_GAP = 8.0  # between two log scales, beyond which a correlation is as good as a random walk


class Matrices(NamedTuple):
    """The matrices P of some days, with their log determinants and `log |d vech(P) / dx|`."""

    value: Tensor
    log_det: Tensor
    log_jacobian: Tensor

    def days(self, rows: slice) -> Matrices:
        value = self.value.movedim((-2, -1), (0, 1))[..., rows]  # so that its gradient keeps the layout
        return Matrices(value.movedim((0, 1), (-2, -1)), self.log_det[..., rows], self.log_jacobian[..., rows])


class Frame(nn.Module):
    """The coordinates for one typical `correlation` matrix. Parameters are broadcast, as in a model's densities."""

    root: Tensor
    inverse_root: Tensor
    basis: Tensor
    differences: Tensor
    log_det: Tensor

    def __init__(self, correlation: Tensor) -> None:
        super().__init__()
        self.size = size = len(correlation)
        spectrum, unit = Spectrum(correlation), identity(size, correlation)
        root, inverse_root = spectrum.power(-0.5), spectrum.power(0.5)
        # The gradient in S of each pair's correlation, and the change of S when one asset is rescaled.
        cols, rows = torch.triu_indices(size, size, 1, device=unit.device)
        squares = unit[:, :, None] * unit[:, None, :]
        pairs = unit[rows, :, None] * unit[cols, None, :]
        pairs = pairs - correlation[rows, cols, None, None] * (squares[rows] + squares[cols]) / 2
        directions = torch.cat([inverse_root @ pairs @ inverse_root, inverse_root @ squares @ root])
        directions = (directions + directions.mT).flatten(1)
        # The two kinds are orthogonal, and the symmetric root turns each direction as little as it can.
        basis = Spectrum(directions @ directions.T / 2).power(-0.5) @ directions
        constants = {"root": root, "inverse_root": inverse_root, "basis": basis}
        constants |= {"differences": (unit[rows] - unit[cols]).T, "log_det": -spectrum.values.log().sum()}
        for name, value in constants.items():
            self.register_buffer(name, value.contiguous(), persistent=False)

    def correlation(self, x: Tensor) -> Tensor:
        """Return `corr(inv(P))`, which needs no parameters."""
        inverse = _between(self.inverse_root, self._spectrum(-x).exp())
        by_entry = inverse.movedim((-2, -1), (0, 1))
        scale = by_entry.diagonal().movedim(-1, 0).rsqrt()
        return (by_entry * scale[:, None] * scale).movedim((0, 1), (-2, -1))

    def matrices(self, params: Params, x: Tensor, t: Tensor) -> Matrices:
        """Return P on the days `t`, which count from zero as those of a `Context` do."""
        spectrum, log_scale = self._spectrum(x), self._log_scale(params, t)
        log_det = self.log_det + 2 * log_scale.sum(-1)  # that of `D G G D`
        return Matrices(
            _between(self.root, spectrum.exp()) * _outer_exp(log_scale),
            spectrum.values.sum(-1) + log_det,
            log_exp_jacobian(spectrum.values) + ((self.size + 1) * log_det + self.size * math.log(2)) / 2,
        )

    def coordinates(self, params: Params, matrix: Tensor, t: Tensor) -> Tensor:
        """Return the x of the matrices P of the days `t`."""
        unscaled = matrix * _outer_exp(-self._log_scale(params, t))
        return self._in_basis(Spectrum(_between(self.inverse_root, unscaled)).log())

    def series(self, params: Params) -> Autoregression:
        """Return the AR(1) series that x nearly follows.

        Where the log scales of a pair lie d apart, its correlation reverts more slowly, by the factor `d / sinh d`.
        The terms in `p / k` are the next in the series of `log(exp(A / 2) W exp(A / 2))`. Over thousands of days, a
        path that is standardised without them holds `k` in place.
        """
        (inverse, log_scale), phi = _level(params), params["phi_q"]
        mean = self._in_basis(identity(self.size, inverse) - self.root @ to_correlation(inverse) @ self.root)
        gaps = (log_scale @ self.differences).abs().clamp(1e-8, _LARGEST_GAP)
        precision = params["k"] - 7 / 12 * (self.size + 1)  # of an entry of log W
        repulsion = self.size / (6 * precision)  # between the eigenvalues of P, which slows their reversion
        slowed = 1 + repulsion * phi.abs() / (1 - phi)
        pull = (1 - phi) / slowed * ar1.side_by_side(gaps / gaps.sinh(), torch.ones_like(log_scale))
        variance = 1 / (precision * (1 + repulsion * phi.square() / (1 - phi.square())))
        return Autoregression(*torch.broadcast_tensors(mean, 1 - pull, variance))

    def _spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(mapped(x, self.basis).unflatten(-1, (self.size, self.size)))

    def _in_basis(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2) @ self.basis.T / 2

    def _log_scale(self, params: Params, t: Tensor) -> Tensor:
        """Return the log of the diagonal of D, `(..., p)`."""
        return _level(params)[1] * (1 - params["phi_q"] ** (t + 1))


def _level(params: Params) -> tuple[Tensor, Tensor]:
    """P reverts to a multiple of `Lambda^(1 / (1 - phi_q))`. Return that power's inverse, and the log scales of P."""
    k, pull, size = params["k"], 1 - params["phi_q"], params["Lambda"].shape[-1]
    steps = torch.arange(size, dtype=k.dtype, device=k.device)
    drift = ((k - steps) / 2).digamma().mean(-1, keepdim=True) - (k / 2).log()  # the mean log eigenvalue of W
    inverse = Spectrum(params["Lambda"]).power(-1 / pull)
    return inverse, (drift / pull - inverse.diagonal(dim1=-2, dim2=-1).log()) / 2


def _between(outer: Tensor, inner: Tensor) -> Tensor:
    """Return `outer inner outer` for one symmetric `outer`, as one large product in place of many small ones."""
    return mapped(inner.flatten(-2), torch.kron(outer, outer)).unflatten(-1, outer.shape)


def _outer_exp(logs: Tensor) -> Tensor:
    """Return `exp(logs[i] + logs[j])`, `(..., p, p)`, laid out with the batch last."""
    scale = logs.movedim(-1, 0).contiguous().exp()
    return (scale[:, None] * scale).movedim((0, 1), (-2, -1))
