"""The stochastic volatility model that is composed of parts. It serves one asset or many."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchsv.core.built_in import built_in, is_built_in, is_exactly, keeps_method
from torchsv.core.data import Context, Data
from torchsv.core.distributions import Concatenated, DiagonalNormal
from torchsv.core.factor_form import FactorForm
from torchsv.core.model import Params
from torchsv.core.priors import PriorSpec
from torchsv.core.protocols import Autoregression, CommonSeries
from torchsv.core.returns import Blueprint, Moments, ReturnsModel
from torchsv.core.space import ParameterSpace
from torchsv.errors import DataError, SettingsError, unknown_name
from torchsv.models import ar1, fast_paths, gaps, plain_data
from torchsv.models.composition import Composition
from torchsv.models.dcc.logarithms import ChartedDCC
from torchsv.models.parts import AR1, DCC, GFT, BlockGFT, Constant, Independent, MeanTerm, Normal, Realized, Shocks
from torchsv.models.parts.base import Part
from torchsv.models.parts.common import CommonFactor, market_shock
from torchsv.models.parts.correlation.base import Correlation, sample_correlation
from torchsv.models.parts.leverage import KnownShocks
from torchsv.models.pooling import own_variances, pooled_priors
from torchsv.ops.autoregression import leverage_slope

_PRIOR_SETS = ("default", "ksc", "dk", "pooled", "tied")
_LARGE_PATH = 40_000  # latent values
_UNIVARIATE_EXAMPLE = {"mu_h": 0.0, "rho": -0.5, "nu": 10.0}  # an index; the parts' own examples suit stocks


@built_in
class SV(ReturnsModel):
    """A stochastic volatility model of returns, composed of the parts in `torchsv.models.parts`.

        y[t] = mean[t] + exp(h[t] / 2) * e[t],    e[t] ~ shocks with the correlation matrix R[t]

    The state opens with the log variances `h`. Then come the correlation's AR(1) series, any common factors, any log
    scales of Student shocks, and the correlation's other latent variables. Common factors are held apart from the
    series to which they are added. An observed row holds the returns and then any measures.

    The priors are those for returns in percent; `fit(..., priors="default")` scales them to the data. A run of a
    model that has only built-in parts is stored as plain data, and opens without the code that composed it.

    Args:
        assets: The assets' names, or their number.
        mean: The terms whose sum is the conditional mean. By default independent assets have `[Constant()]`, and
            correlated ones have none. Where there are none, `fit` removes the sample mean.
        volatility: The dynamics of `h`, with any leverage. By default `AR1()`.
        correlation: The dynamics of R. By default `Independent()` for one asset, and `GFT()` for more.
        shocks: The distribution of `e`. By default `Normal()`.
        measures: `Realized()` adds realized covariances to the observations.
        common: Factors that move all volatilities or all correlations. With any, the default priors are "pooled".
    """

    def __init__(
        self,
        assets: int | Sequence[str] = 1,
        *,
        mean: Sequence[MeanTerm] | None = None,
        volatility: AR1 | None = None,
        correlation: Correlation | None = None,
        shocks: Shocks | None = None,
        measures: Realized | None = None,
        common: Sequence[CommonFactor] = (),
    ) -> None:
        super().__init__(assets)
        correlation = correlation or (Independent() if len(self.assets) == 1 else GFT())
        if mean is None:
            mean = [Constant()] if isinstance(correlation, Independent) else []
        terms: Any = [mean] if isinstance(mean, Part | type) else mean
        factors: Any = [common] if isinstance(common, Part | type) else common
        volatility, shocks = volatility or AR1(), shocks or Normal()
        self.parts = Composition(self.assets, terms, volatility, correlation, shocks, measures, factors)
        self.memory = "path" if self.parts.memory_size else "step"
        self.demean = not self.parts.mean
        self.takes = () if measures is None else ("realized",)
        self.covariate_names = [name for term in self.parts.mean for name in term.covariate_names]
        self.parts.declare(self)
        if self.parts.common:
            self.set_priors(pooled_priors(self.parts))

    # What the model states.

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        """Return the set "default", "ksc", "dk", "pooled" or "tied", scaled to the observations `y` if it needs to."""
        return self._priors(name, y, None)

    def initial(self, params: Params, context: Context) -> Distribution:
        return self._whole_state(params, None, ar1.stationary(self.parts.series(params)))

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        parts = self.parts
        step = ar1.step(parts.series(params), parts.series_values(x))
        if parts.leverage is None:
            return self._whole_state(params, x, step)
        observed = None if context.complete else ~parts.returns(context.previous).isnan()
        known = self._known_shocks(params, x, context.carry, observed)
        series = parts.shocks.next_series(params, partial(parts.respond, params, step), known)
        return self._whole_state(params, x, series)

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        parts = self.parts
        if gaps.applies(parts, context):
            state, mean, added = gaps.predict(parts, params, x, context)
            normal = DiagonalNormal(mean, (state.log_variance.exp() + added).sqrt())
        else:
            state = parts.state(params, x)
            normal = parts.normal(state, parts.conditional_mean(params, state.h, context))
        returns = parts.shocks.distribution(params, normal)
        if parts.measures is None:
            return returns
        return Concatenated(returns, parts.measures.distribution(params, state.h, state.coordinates))

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor | None:
        """Return what the next day needs: the memories of the mean's terms, and then what drives leverage."""
        parts = self.parts
        if not parts.carry_size:
            return None
        if gaps.applies(parts, context):
            return gaps.carry(parts, params, x, parts.returns(y), context)
        state, returns, shocks = parts.state(params, x), parts.returns(y), None
        mean = parts.conditional_mean(params, state.h, context)
        if parts.leverage is not None and not parts.independent:
            normal, seen = parts.normal(state, mean), fast_paths.filled_and_mask(returns, context)
            shocks = normal.whiten_observed(*seen)[0] if parts.shocks.whitens_observed else normal.condition(*seen)[1]
        return parts.pack_carry(mean, parts.residuals(returns, mean, context), shocks, context)

    def initial_carry(self, params: Params, context: Context) -> Tensor | None:
        if not self.parts.memory_size:
            return None
        if context.carry is not None:  # a panel's next sequence starts among carries of this width
            return self.like.new_zeros(context.carry.shape[-1])
        zeros = self.like.new_zeros(self.parts.carry_size)
        return gaps.widened(self.parts, zeros) if gaps.applies(self.parts, context) else zeros

    def observations(self, returns: Tensor, realized: Tensor | None = None, index: Tensor | None = None) -> Tensor:
        if self.parts.measures is None:
            return returns
        if realized is None:
            raise DataError("This model needs realized covariances (realized=, or --realized FILE).")
        return torch.cat([returns, self.parts.measures.encode(realized)], -1)

    def realized_covariance(self, y: Tensor) -> Tensor | None:
        return None if self.parts.measures is None else self.parts.measures.decode(y[..., len(self.assets) :])

    # What follows from that. Each takes a fast path if one applies to exactly this model and these parts.

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
        return fast_paths.observe(self, params, x, y, context) or super().observe(params, x, y, context)

    def carries(self, params: Params, path: Tensor, data: Data) -> tuple[Tensor | None, Tensor | None]:
        return fast_paths.carries(self, params, path, data) or super().carries(params, path, data)

    def log_density(self, params: Params, path: Tensor, data: Data) -> Tensor:
        value = fast_paths.log_density(self, params, path, data)
        return super().log_density(params, path, data) if value is None else value

    def moments(self, params: Params, x: Tensor, context: Context) -> Moments:
        """Return the mean and covariance of the returns given the state, with `Student`'s scales integrated out."""
        return fast_paths.moments(self, params, x, context) or super().moments(params, x, context)

    def variances(self, params: Params, x: Tensor, context: Context) -> Tensor:
        value = fast_paths.variances(self, params, x, context)
        return super().variances(params, x, context) if value is None else value

    def _factor_moments(self, params: Params, x: Tensor, context: Context) -> tuple[Tensor, FactorForm] | None:
        return fast_paths.factor_moments(self, params, x, context)

    def gibbs_parameters(self, data: Data) -> set[str]:
        """Return the names of the parameters that `gibbs_update` moves."""
        return {name for group in fast_paths.conjugate_groups(self, data) for name in group.names}

    def gibbs_update(self, params: Params, path: Tensor, data: Data) -> dict[str, Tensor]:
        """Return the parameters after an update of those of the AR(1) series, given paths `(chains, T, d)`."""
        return fast_paths.gibbs_update(self, params, path, data)

    # What shapes proposals and starting points. It may be approximate, since samplers correct for it.

    def autoregression(self, params: Params) -> Autoregression:
        """Return the Gaussian part of the state as independent AR(1) series."""
        parts = self.parts
        volatility, correlation = parts.volatility.series(params), parts.correlation.series(params)
        if parts.leverage is not None:
            volatility = volatility._replace(leverage=parts.leverage.slopes(params, volatility))
        if parts.measures is not None:
            volatility = parts.measures.measuring(params, volatility, "h")
            if correlation is not None and parts.correlation.measured_directly:
                correlation = parts.measures.measuring(params, correlation, "q")
        scales = parts.shocks.scale_distribution(params).as_series() if parts.shocks.has_scales else None
        common = [factor.series(params) for factor in parts.common]
        for place, (factor, series) in enumerate(zip(parts.common, common, strict=True)):
            if parts.leverage is not None:
                common[place] = series._replace(leverage=leverage_slope(factor.rho(params), series.variance.sqrt()))
        return ar1.join(*(series for series in (volatility, correlation, *common, scales) if series is not None))

    def common_series(self) -> CommonSeries | None:
        """Return which of those series are common factors, and how they load on the others."""
        parts, names = self.parts, tuple(factor.moves for factor in self.parts.common)
        return CommonSeries(parts.common_columns, parts.common_loadings(self.like), names) if names else None

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        """Return the mean of the shock that drives each of those series under leverage, `(*batch, T, k)`."""
        shaped, sizes = self.broadcast(params, 1), self.parts.sizes
        known = self._known_shocks(shaped, path, self.carries(params, path, data)[1], None)
        own = self.parts.expected_shocks(shaped, known)
        market = market_shock(KnownShocks(own)).mean.expand(*own.shape[:-1], sizes.common)
        padded = pad(own, (0, self.parts.common_columns.start - len(self.assets)))
        return torch.cat([padded, pad(market, (0, sizes.scales))], -1)

    def measurements(self, data: Data) -> Tensor:
        """Return the realized measure of each of those series, `(*batch, T, k)`, and NaN where there is none."""
        size = len(self.assets)
        direct = data.y[..., size : None if self.parts.correlation.measured_directly else 2 * size]
        return pad(direct, (0, self.parts.series_size + self.parts.sizes.scales - direct.shape[-1]), value=torch.nan)

    def gaussian_chart(self, data: Data) -> ChartedDCC | None:
        """Return a `DCC` model in the coordinates in which HMC moves it, and None for any other."""
        if not (is_exactly(self, SV) and is_exactly(self.parts.correlation, DCC)) or self.parts.common:
            return None
        returns = data.y.detach()
        return ChartedDCC(self, sample_correlation(returns * (-ar1.rough_log_variance(returns) / 2).exp()))

    def is_stiff(self, data: Data) -> bool:
        """Return whether this is a large problem in which each correlation series moves many assets' shocks at once."""
        parts = self.parts
        coupled = isinstance(parts.correlation, BlockGFT | DCC) and not parts.common and parts.measures is None
        return coupled and len(data) * sum(parts.sizes) >= _LARGE_PATH

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        """Return rough parameters and a rough path, from smoothed squares of the residuals."""
        parts, returns = self.parts, self.parts.returns(data.y)
        values: dict[str, Any] = dict.fromkeys(parts.leverage.example_values() if parts.leverage else (), 0.0)
        residuals = returns
        for term in sorted(parts.mean, key=lambda term: isinstance(term, Constant)):  # a constant takes what is left
            found, residuals = term.guess(residuals, returns, data.covariates)
            values |= found
        h = ar1.rough_log_variance(parts.correlation._specific(residuals))
        for_volatility, series = parts.volatility.guess(h)
        for_correlation, latents = parts.correlation.guess(residuals * (-h / 2).exp())
        if parts.measures is not None:
            values |= parts.measures.guess(data.y[..., len(self.assets) :], h)
        gaussian, non_gaussian = latents.split([parts.sizes.correlation, parts.sizes.non_gaussian], -1)
        factors = []
        for factor in parts.common:
            found_factor, series = factor.guess(series)
            factors.append(found_factor)
        path = ar1.side_by_side(series, gaussian, *factors, h.new_zeros(parts.sizes.scales), non_gaussian)
        return self._completed(values | for_volatility | for_correlation), path

    def example_params(self) -> dict[str, Tensor]:
        return self._completed({})

    # What fits and stored runs ask.

    def scale_priors(self, name: str, y: Tensor, covariates: Tensor | None) -> None:
        self.set_priors(name, y)
        if self.covariate_names and keeps_method(self, "named_priors"):
            self.set_priors(self._priors("default", y, covariates) | self._priors(name, y, covariates))

    def blueprint(self) -> Blueprint | None:
        if not all(map(is_built_in, [self, *self.parts.all])):
            return None
        if self.name is None and type(self) is SV:
            return Blueprint("SV", self.assets, {"parts": plain_data.describe(self.parts)})
        return super().blueprint()

    def ignores_covariates(self) -> bool:
        return super().ignores_covariates() and all(map(is_built_in, self.parts.all))

    def extra_repr(self) -> str:
        return ", ".join(plain_data.label(part) for part in self.parts.all if part is not self.parts.leverage)

    def _priors(self, name: str, y: Tensor | None, covariates: Tensor | None) -> dict[str, PriorSpec]:
        if name not in _PRIOR_SETS:
            raise SettingsError(unknown_name("set of priors", name, _PRIOR_SETS))
        returns = None if y is None else self.parts.returns(y)
        pooled = name == "pooled" or (name == "default" and self.parts.common)
        own = (part.priors("default" if pooled else name, returns, covariates) for part in self.parts.all)
        priors = {key: spec for found in own for key, spec in found.items()}
        return priors | pooled_priors(self.parts) if pooled else priors

    def _completed(self, values: Mapping[str, Any]) -> dict[str, Tensor]:
        """Return all parameters: these values, the parts' examples for others, and prior medians for the rest."""
        known = {name: value for part in self.parts.all for name, value in part.example_values().items()}
        if self.parts.independent:
            known |= {name: value for name, value in _UNIVARIATE_EXAMPLE.items() if name in known}
        known |= values
        if self.parts.common:  # the factors take the quick moves, and leave slow ones to the other series
            variances = own_variances(self.parts)
            known |= variances | {name.replace("sigma2", "phi"): 0.98 for name in variances}
        if any(name not in known for name in self.declared):
            known = ParameterSpace(self).central_params() | known
        return self.as_params({name: known[name] for name in self.declared})

    def _known_shocks(self, params: Params, x: Tensor, carry: Tensor | None, observed: Tensor | None) -> KnownShocks:
        known = self.parts.known_shocks(params, x, carry, observed)
        if carry is None or not gaps.is_wide(self.parts, carry):
            return known
        return known._replace(share=1 - gaps.Residual.of(self.parts, carry).hidden)

    def _whole_state(self, params: Params, previous: Tensor | None, series: Distribution) -> Distribution:
        """Return the distribution of the AR(1) series, followed by those of the rest of the state."""
        parts = self.parts
        if not (parts.sizes.scales or parts.sizes.non_gaussian):
            return series
        rest: list[Distribution] = []
        if parts.shocks.has_scales:
            rest.append(parts.shocks.scale_distribution(params))
        if parts.sizes.non_gaussian:
            before = None if previous is None else parts.sections(previous).non_gaussian
            rest.append(parts.correlation.non_gaussian_distribution(params, before))
        return Concatenated(*(series.parts if isinstance(series, Concatenated) else [series]), *rest)
