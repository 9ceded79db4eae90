"""The factor models of Yamauchi and Omori (2021)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal
from torch.nn.functional import pad

from torchsv.core.built_in import built_in, is_built_in, keeps_method
from torchsv.core.data import Context, Data
from torchsv.core.distributions import Concatenated, observed_log_prob
from torchsv.core.factor_form import FactorForm
from torchsv.core.matrices import cholesky, identity
from torchsv.core.model import Params
from torchsv.core.priors import PriorSpec
from torchsv.core.protocols import Autoregression
from torchsv.core.returns import Moments, ReturnsModel, asset_names
from torchsv.errors import DataError, SettingsError
from torchsv.models import ar1
from torchsv.models.factor import realized as measures
from torchsv.models.factor.kalman import KalmanState
from torchsv.models.factor.normal import FactorNormal, factor_likelihood
from torchsv.models.factor.path import log_likelihood
from torchsv.models.factor.priors import F, named_priors
from torchsv.models.loadings import declare_loadings, example_loadings, factor_names, log_size, principal_loadings
from torchsv.models.parts.volatility import H
from torchsv.ops.autoregression import leverage_slope


@built_in
class FactorSV(ReturnsModel):
    """`y = beta f + exp(h/2) N(0, I)`, and observed indices `x = alpha f + N(0, diag(sigma2_nu))`.

    The factors follow `f[t] = gamma + psi (f[t-1] - gamma) + exp(h_f[t]/2) e[t]`, with leverage `rho` on `e`.
    They are integrated out, and the carry is their Kalman filter. The state is `h`, and then `h_f` plus the
    `log_size` of the loadings. A row holds the returns, the indices and then the inverse of the realized covariance.
    """

    demean = False
    memory = "path"

    def __init__(
        self,
        assets: int | Sequence[str],
        *,
        factors: int | None = None,
        indices: int | Sequence[str] = (),
        leverage: bool = True,
        realized: bool = False,
        bias_correction: bool = True,
    ) -> None:
        super().__init__(assets)
        self.indices = asset_names(indices, "x") if indices else []
        if self.indices and factors not in (None, len(self.indices)):
            raise SettingsError(f"Each factor needs one index, but there are {factors} and {len(self.indices)}.")
        count = len(self.indices) or (1 if factors is None else factors)
        self.factors = self._factor_names = factor_names(count, len(self.indices) or len(self.assets) - 1)
        self.leverage, self.realized, self.bias_correction = leverage, realized, realized and bias_correction
        self.takes = ("index",) * bool(self.indices) + ("realized",) * realized
        priors = self.named_priors("default", None)
        H.declare(self, self.assets)
        F.declare(self, self.factors)
        for name in ("gamma", "psi", *["rho"] * leverage):
            self.declare(name, priors[name], labels=self.factors)
        declare_loadings(self, "beta", self.assets, self.factors, triangular=not self.indices)
        if self.indices:
            declare_loadings(self, "alpha", self.indices, self.factors)
            self.declare("sigma2_nu", priors["sigma2_nu"], labels=self.indices)
        if realized:
            self.declare("delta", priors["delta"])

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        size = len(self.assets)
        level = torch.zeros(size + len(self.indices)) if y is None else ar1.log_variance(self._series(y))
        return named_priors(name, level[:size], level[size:] if self.indices else level[: len(self.factors)])

    def initial(self, params: Params, context: Context) -> Distribution:
        return ar1.stationary(self.autoregression(params))

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        if not self.leverage:
            return ar1.step(self.autoregression(params), x)
        filtered = KalmanState.unpack(context.carry, len(self.factors))
        factors = MultivariateNormal(
            filtered.next_mean + log_size(params["beta"]),
            scale_tril=cholesky(filtered.next_covariance),
            validate_args=False,
        )
        return Concatenated(ar1.step(H(params), self._split(params, x)[0]), factors)

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        normal = self._series_distribution(params, x, context)
        return Concatenated(normal, self._realized_distribution(params, x)) if self.realized else normal

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor:
        return self._update(params, x, y, context)[1]

    def initial_carry(self, params: Params, context: Context) -> Tensor:
        return KalmanState.before_data(len(self.factors), self.like).pack()

    def observations(self, returns: Tensor, realized: Tensor | None = None, index: Tensor | None = None) -> Tensor:
        if self.realized and realized is None:
            raise DataError("This model needs realized covariances (realized=, or --realized FILE).")
        if len(self.indices) != (0 if index is None else index.shape[-1]):
            raise DataError(f"This model was built for {len(self.indices)} indices (index=, or --index FILE).")
        measured = measures.encode(realized) if self.realized and realized is not None else None
        return torch.cat([part for part in (returns, index, measured) if part is not None], -1)

    def realized_covariance(self, y: Tensor) -> Tensor | None:
        return measures.decode(y[..., len(self.assets) + len(self.indices) :]) if self.realized else None

    def moments(self, params: Params, x: Tensor, context: Context) -> Moments:
        if not keeps_method(self, "emission"):
            return super().moments(params, x, context)
        normal = self._returns_distribution(params, x, context)
        return Moments(normal.mean, normal.covariance_matrix)

    def variances(self, params: Params, x: Tensor, context: Context) -> Tensor:
        if not (keeps_method(self, "emission") and keeps_method(self, "moments")):
            return super().variances(params, x, context)
        return self._returns_distribution(params, x, context).variance

    def _factor_moments(self, params: Params, x: Tensor, context: Context) -> tuple[Tensor, FactorForm] | None:
        if not (keeps_method(self, "emission") and keeps_method(self, "moments")):
            return None
        normal = self._returns_distribution(params, x, context)
        return normal.mean, normal.factor_form()

    # Faster equivalents of what follows from the above, for exactly this class.

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
        if not is_built_in(self):
            return super().observe(params, x, y, context)
        log_density, carry = self._update(params, x, y, context)
        if self.realized:
            rows = y[..., len(self.assets) + len(self.indices) :]
            log_density = log_density + observed_log_prob(
                self._realized_distribution(params, x), rows, complete=context.complete
            )
        return log_density, carry

    def carries(self, params: Params, path: Tensor, data: Data) -> tuple[Tensor | None, Tensor | None]:
        """Update all days at once until nothing changes. The filter forgets fast, so few rounds are needed."""
        if not (keeps_method(self, "carry") and keeps_method(self, "initial_carry")):
            return super().carries(params, path, data)
        shaped, (y, context) = self.broadcast(params, 1), data.at(slice(None))
        before = first = self.initial_carry(shaped, context)
        for _ in range(len(data)):
            after = self.carry(shaped, path, y, context.with_carry(before))
            previous, before = before, torch.cat([first.expand_as(after[..., :1, :]), after[..., :-1, :]], -2)
            if not path.is_meta and torch.allclose(before, previous, rtol=1e-8, atol=1e-12, equal_nan=True):
                break
        return before, after

    def log_density(self, params: Params, path: Tensor, data: Data) -> Tensor:
        if not is_built_in(self):
            return super().log_density(params, path, data)
        shaped, values = self.broadcast(params, 1), self._series(data.y)
        (h, factor_h), observed = self._split(shaped, path), None if data.complete else ~values.isnan()
        likelihood = factor_likelihood(*self._measurement(shaped, h), values.nan_to_num(), observed)
        total = log_likelihood(shaped, factor_h, likelihood, leverage=self.leverage)
        if self.realized:
            total = total + measures.path_log_density(shaped["delta"], shaped["beta"], h, factor_h, data)
        return total + ar1.path_log_density(self.autoregression(shaped), path)

    # What algorithms may exploit.

    def autoregression(self, params: Params) -> Autoregression:
        mean, persistence, variance = F(params)[:3]
        factors = Autoregression(*torch.broadcast_tensors(mean + log_size(params["beta"]), persistence, variance))
        if self.leverage:
            factors = factors._replace(leverage=leverage_slope(params["rho"], variance.sqrt()))
        return ar1.join(H(params), factors)

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        """Return approximate leverage shocks, from factors that are estimated from each day's data alone."""
        shaped, values = self.broadcast(params, 1), self._series(data.y)
        h, factor_h = self._split(shaped, path)
        loadings, log_noise = self._measurement(shaped, h)
        normal = FactorNormal(loadings, shaped["gamma"], torch.diag_embed((factor_h / 2).exp()), log_noise)
        centred = normal.condition(values.nan_to_num(), ~values.isnan())[1]
        surprises = centred - shaped["psi"] * pad(centred[..., :-1, :], (0, 0, 1, 0))
        return pad(surprises * (-factor_h / 2).exp(), (len(self.assets), 0))

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        size, count = len(self.assets), len(self.indices)
        loadings, paths, residuals = principal_loadings(self._series(data.y).roll(count, -1), len(self.factors))
        h, factor_h = ar1.rough_log_variance(residuals[..., count:]), ar1.rough_log_variance(paths)
        values: dict[str, Any] = {"mu_h": h.mean(-2), "mu_f": factor_h.mean(-2), "gamma": 0.0, "psi": 0.0, "rho": 0.0}
        values |= {"beta": loadings[-size:], "alpha": loadings[:count]}
        values |= {"sigma2_nu": ar1.log_variance(residuals[..., :count]).exp()}
        return self._typical(values), torch.cat([h, factor_h + log_size(values["beta"])], -1)

    def example_params(self) -> dict[str, Tensor]:
        return self._typical({"beta": example_loadings(len(self.assets), len(self.factors))})

    def _typical(self, values: Mapping[str, Any]) -> dict[str, Tensor]:
        usual = {"mu_h": -0.5, "phi_h": 0.95, "sigma2_h": 0.04, "mu_f": 0.0, "phi_f": 0.97, "sigma2_f": 0.04}
        usual |= {"gamma": 0.03, "psi": 0.05, "rho": -0.4, "alpha": 0.3, "sigma2_nu": 0.1, "delta": 10.0}
        return self.as_params({name: values[name] if name in values else usual[name] for name in self.declared})

    def _split(self, params: Params, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log variances of the assets' noise and of the factors."""
        return x[..., : len(self.assets)], x[..., len(self.assets) :] - log_size(params["beta"])

    def _series(self, y: Tensor) -> Tensor:
        return y[..., : len(self.assets) + len(self.indices)]

    def _measurement(self, params: Params, h: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loadings and log noise variances of the returns and the indices together."""
        if not self.indices:
            return params["beta"], h
        loadings = ar1.side_by_side(params["beta"].mT, params["alpha"].mT).mT
        return loadings, ar1.side_by_side(h, params["sigma2_nu"].log())

    def _series_distribution(self, params: Params, x: Tensor, context: Context) -> FactorNormal:
        (h, factor_h), psi = self._split(params, x), params["psi"]
        filtered = KalmanState.unpack(context.carry, len(self.factors))
        mean, covariance = filtered.given(factor_h) if self.leverage else (filtered.mean, filtered.covariance)
        covariance = psi[..., :, None] * covariance * psi[..., None, :] + torch.diag_embed(factor_h.exp())
        loadings, log_noise = self._measurement(params, h)
        return FactorNormal(loadings, params["gamma"] + psi * mean, cholesky(covariance), log_noise)

    def _returns_distribution(self, params: Params, x: Tensor, context: Context) -> FactorNormal:
        normal = self._series_distribution(params, x, context)
        return FactorNormal(params["beta"], normal.centre, normal.root, self._split(params, x)[0])

    def _realized_distribution(self, params: Params, x: Tensor) -> Distribution:
        h, factor_h = self._split(params, x)
        common = (params["beta"] * factor_h.exp()[..., None, :]) @ params["beta"].mT
        return measures.distribution(params["delta"], common + torch.diag_embed(h.exp()))

    def _update(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """Return the log density of the returns and indices, and the Kalman filter's state after them."""
        normal = self._series_distribution(params, x, context)
        values, factor_h = self._series(y), self._split(params, x)[1]
        log_density, shift, root = normal.condition(values.nan_to_num(), None if context.complete else ~values.isnan())
        filtered = KalmanState.before_data(len(self.factors), x)
        filtered = filtered._replace(mean=normal.centre + shift - params["gamma"], covariance=root @ root.mT)
        if self.leverage:
            ahead, prior = ar1.step(F(params), factor_h), normal.root @ normal.root.mT
            # The regression of the next log variances on the factors, through the day's shock.
            slope = leverage_slope(params["rho"], ahead.scale)
            gain = (slope * (factor_h / 2).exp())[..., None] * torch.linalg.inv_ex(prior)[0]
            innovation = ahead.scale.square()[..., None] * identity(len(self.factors), x)
            filtered = filtered._replace(
                next_mean=ahead.loc + (gain * shift[..., None, :]).sum(-1),
                next_covariance=innovation - gain @ (prior - filtered.covariance) @ gain.mT,
                cross=gain @ filtered.covariance,
            )
        return log_density, filtered.pack()
