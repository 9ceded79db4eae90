"""Wishart autoregressive stochastic volatility (Lin, Liu and Niu, 2012)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsv.core.built_in import built_in, is_built_in
from torchsv.core.data import Context, Data
from torchsv.core.distributions import LOG_2PI
from torchsv.core.matrices import InverseWishart, cholesky, entry_labels, identity, log_det, solve_lower
from torchsv.core.model import Params
from torchsv.core.priors import PriorSpec, prior
from torchsv.core.random import standard_normal
from torchsv.core.returns import ReturnsModel
from torchsv.errors import DataError, SettingsError, unknown_name
from torchsv.models.distributions import RootNormal, VectorDistribution
from torchsv.models.wishart.conjugate import Statistics, draw_covariance, draw_matrix
from torchsv.models.wishart.innovations import WishartInnovations
from torchsv.models.wishart.quasi import QuasiPosterior
from torchsv.models.wishart.twisted import TwistedFilter

_PRIOR_PERSISTENCE = 0.8
_QUASI_DAYS = 100
_MOST_MARGINAL_ASSETS = 2  # the parameters grow as the square, and independent proposals suit only a few


def transformed(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return `matrix` times each of `columns`, `(..., K, p)`. Batched matrix products this small are slow."""
    terms = [matrix[..., None, :, j] * columns[..., j, None] for j in range(matrix.shape[-1])]
    return sum(terms[1:], terms[0])


class ColumnNormal(VectorDistribution):
    """K independent normal columns laid end to end, with means `(..., K, p)` and one covariance factor."""

    has_rsample = True

    def __init__(self, loc: Tensor, factor: Tensor) -> None:
        self.loc, self.factor = loc, factor
        super().__init__(loc.shape[-2] * loc.shape[-1], loc.shape[:-2], factor.shape[:-2])

    @property
    def mean(self) -> Tensor:
        return self.loc.flatten(-2).expand(self._extended_shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = standard_normal((*self.loc.shape[-2:], *sample_shape, *self.batch_shape), self.loc)
        return (transformed(self.factor, noise.movedim((0, 1), (-2, -1))) + self.loc).flatten(-2)

    def log_prob(self, value: Tensor) -> Tensor:
        order, size = self.loc.shape[-2:]
        inverse = solve_lower(self.factor, identity(size, value))
        white = transformed(inverse, value.unflatten(-1, (order, size)) - self.loc)
        return -0.5 * (white.square().sum((-2, -1)) + order * (log_det(self.factor) + size * LOG_2PI))


@built_in
class WishartSV(ReturnsModel):
    """`y[t] ~ N(0, Z[t] Z[t]')`, where each of the `order` columns of Z follows `z[t] = M z[t-1] + N(0, Sigma)`.

    The first day's columns are `N(0, start_covariance)`, which the named priors set from the data.
    """

    start_covariance: Tensor

    def __init__(self, assets: int | Sequence[str], *, order: int | None = None) -> None:
        super().__init__(assets)
        size = len(self.assets)
        self.order = size + 1 if order is None else order
        if not isinstance(self.order, int) or self.order < size:
            raise SettingsError(f"The order K must be a whole number, at least the {size} assets, not {order}.")
        self.register_buffer("start_covariance", identity(size, self.like))
        labels = entry_labels(self.assets)
        for name, spec in self.named_priors("default", None).items():
            self.declare(name, spec, shape=(size, size), labels=labels)

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        if name not in ("default", "lln"):
            raise SettingsError(unknown_name("set of priors", name, ["default", "lln"]))
        unit = torch.eye(len(self.assets), dtype=torch.float64)
        scale = (1 - _PRIOR_PERSISTENCE**2) * (unit if y is None else self._prior_scale(y))
        return {
            "M": prior("normal", mean=_PRIOR_PERSISTENCE * unit, variance=0.25 - 0.24 * unit),
            "Sigma": prior("inverse-wishart", df=len(unit) + 2.0, scale=scale),
        }

    def set_priors(self, priors: str | Mapping[str, Distribution | PriorSpec], y: Tensor | None = None) -> Self:
        if y is not None and isinstance(priors, str):
            self.start_covariance = self._prior_scale(y).to(self.like)
        return super().set_priors(priors, y)

    def initial(self, params: Params, context: Context) -> Distribution:
        return ColumnNormal(self.like.new_zeros(self.order, len(self.assets)), cholesky(self.start_covariance))

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        return ColumnNormal(transformed(params["M"], self.columns(x)), cholesky(params["Sigma"]))

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        return RootNormal(self.columns(x).mT)

    def columns(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.order, len(self.assets)))

    def gibbs_parameters(self, data: Data) -> set[str]:
        if not is_built_in(self):  # other code may read M and Sigma anywhere
            return set()
        declared, conjugate = self.declared_parameters(), {"M": Normal, "Sigma": InverseWishart}
        return {
            name
            for name, family in conjugate.items()
            if isinstance(declared[name].prior, family) and len(declared[name].free) == len(declared[name].names)
        }

    def gibbs_update(self, params: Params, path: Tensor, data: Data) -> dict[str, Tensor]:
        columns, moved, own = self.columns(path), dict(params), self.gibbs_parameters(data)
        statistics = Statistics.of(columns[:, :-1].flatten(1, 2), columns[:, 1:].flatten(1, 2))
        if "M" in own:
            moved["M"] = draw_matrix(*self.matrix_prior(), statistics, moved["Sigma"])
        if "Sigma" in own:
            distribution = self.covariance_prior()
            moved["Sigma"] = draw_covariance(distribution.df, distribution.scale, statistics, moved["M"])
        return moved

    def innovations(self, data: Data, softness: float = 1.0) -> WishartInnovations | None:
        """At K = p the density vanishes where `det Z` changes sign, and no trajectory crosses that wall."""
        if not is_built_in(self) or self.order == len(self.assets):
            return None
        return WishartInnovations(self, data, softness)

    def likelihood_filter(self, params: Params, data: Data) -> TwistedFilter | None:
        if not is_built_in(self):
            return None
        return TwistedFilter.untwisted(data.y, self.order, self.start_covariance).fitted(params)

    def rough_posterior(self, data: Data) -> Callable[[int], Params] | None:
        """It opens the sampler that never moves the path on its own, and so meets no wall at K = p."""
        if not self._has_quasi_posterior(data) or len(self.assets) > _MOST_MARGINAL_ASSETS:
            return None
        return lambda count: self.quasi_posterior(data.y).sample(count)

    def matrix_prior(self) -> tuple[Tensor, Tensor]:
        """Return the precision of the normal prior of M's rows laid end to end, and that times its mean."""
        parameter = self.declared_parameters()["M"]
        mean, variance = (t.expand(parameter.shape).flatten() for t in (parameter.prior.mean, parameter.prior.variance))
        return torch.diag_embed(1 / variance), mean / variance

    def covariance_prior(self) -> InverseWishart:
        distribution = self.declared_parameters()["Sigma"].prior
        assert isinstance(distribution, InverseWishart)
        return distribution

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        overall = self._column_covariance(data.y)
        columns = torch.nn.functional.pad(cholesky(self.order * overall), (0, self.order - len(overall))).mT.flatten()
        values = {"M": 0.9 * identity(len(overall), overall), "Sigma": 0.19 * overall}
        if len(data) >= _QUASI_DAYS and self._has_quasi_posterior(data):
            values = self.quasi_posterior(data.y).mode
        return self.as_params(values), columns.expand(len(data), -1)

    def quasi_posterior(self, y: Tensor) -> QuasiPosterior:
        return QuasiPosterior(self, y, self.order, self.order * self._column_covariance(y))

    def example_params(self) -> dict[str, Tensor]:
        unit = identity(len(self.assets), self.like)
        return self.as_params({"M": 0.95 * unit, "Sigma": (0.06 * unit + 0.04) / self.order})

    def _has_quasi_posterior(self, data: Data) -> bool:
        return not data.batch_shape and self.gibbs_parameters(data) == {"M", "Sigma"}

    def _prior_scale(self, y: Tensor) -> Tensor:
        """Return the covariance of one column of Z, to which priors are scaled. It must be positive definite."""
        size, days = len(self.assets), int((~y.isnan()).any(-1).sum())
        if days <= size:
            raise DataError(
                f"Too few days for so many assets: the Wishart model needs more days than assets, and has {days} "
                f"for {size}. Give more days or fewer columns, or take a factor model."
            )
        scale = self._column_covariance(y)
        if cholesky(scale).isnan().any():
            raise DataError(
                "The returns' sample covariance is singular, and the Wishart model's priors are scaled to it. Some "
                "asset has too few days, or is a combination of the others. Leave it out."
            )
        return scale

    def _column_covariance(self, y: Tensor) -> Tensor:
        """Return the mean of `y y'` over K. Missing returns count as zero, and each column is rescaled for them."""
        rows = y.flatten(0, -2)
        scaled = rows.nan_to_num() / (~rows.isnan()).sum(0).to(y.dtype).sqrt()
        return scaled.T @ scaled / self.order
