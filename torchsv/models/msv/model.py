"""The multivariate family of Chen, Fei and Yu (2025) and Chen (2020), as one model composed of parts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchsv.core.data import Context, Data
from torchsv.core.distributions import Concatenated, DiagonalNormal, observed_log_prob
from torchsv.core.matrices import entry_labels
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec, prior
from torchsv.core.protocols import Autoregression
from torchsv.core.returns import Moments, ReturnsModel
from torchsv.errors import DataError, SettingsError, unknown_name
from torchsv.models import ar1
from torchsv.models.ar1_updates import update_ar1
from torchsv.models.laws import LogInverseGamma
from torchsv.models.msv.realized import RealizedMeasures
from torchsv.models.msv.shocks import ReturnsLaw, pushed
from torchsv.models.msv.structure import Structure, equicorrelation, sample_correlation

H = ar1.AR1("h")


class _State(NamedTuple):
    h: Tensor
    latents: Tensor  # the structure's Gaussian series
    log_scale: Tensor
    other: Tensor  # and what it has besides


class MultivariateSV(ReturnsModel):
    """`r[t] = sqrt(lambda[t]) * (S[t] w[t])`, where the structure makes the root S from `h` and its own latents.

    The state is the log variances `h`, the structure's AR(1) series, the log Student scales, and then whatever
    else the structure needs. Under leverage the carry is `w`, which drives the next step of `h`.
    """

    def __init__(
        self,
        structure: Structure,
        *,
        leverage: Literal["own", "cross"] | None = None,
        student: bool = False,
        realized: bool = False,
    ) -> None:
        super().__init__(structure.assets)
        self.structure, self.leverage, self.student = structure, leverage, student
        self.realized = RealizedMeasures(structure) if realized else None
        self.takes = ("realized",) if realized else ()
        size = len(self.assets)
        self._sizes = [size, len(structure.labels), size * student, structure.other_size]
        self._autoregressive = size + len(structure.labels)
        H.declare(self, self.assets)
        structure.declare(self)
        if leverage == "own":
            self.declare("rho", ar1.ANY_CORRELATION, labels=self.assets)
        if leverage == "cross":
            labels = entry_labels(self.assets)
            self.declare("Omega", prior("contraction", df=size + 1, size=size), shape=(size, size), labels=labels)
        if student:
            self.declare("nu", ar1.TAIL_PRIOR, labels=self.assets)
        if self.realized:
            self.realized.declare(self)

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        if name not in ("default", "ksc"):
            raise SettingsError(unknown_name("set of priors", name, ["default", "ksc"]))
        level = 0.0 if y is None else ar1.log_variance(self._returns(y))
        priors = H.ksc_priors() if name == "ksc" else H.default_priors(level)
        priors |= self.structure.named_priors(name) | {"rho": ar1.ANY_CORRELATION, "nu": ar1.TAIL_PRIOR}
        return priors | (self.realized.named_priors(name) if self.realized else {})

    def initial(self, params: Params, context: Context) -> Distribution:
        return self._completed(params, None, ar1.stationary(self._series(params)))

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        size, law = len(self.assets), ar1.step(self._series(params), x[..., : self._autoregressive])
        if self.leverage is None:
            return self._completed(params, x, law)
        assert context.carry is not None
        observed = None if context.complete else ~self._returns(context.previous).isnan()
        if observed is not None and observed.is_cpu and observed.all():
            observed = None
        if self.leverage == "own" and observed is None:
            rho = pad(params["rho"], (0, self._sizes[1]))
            law.loc[..., :size].add_(context.carry * (params["rho"] * law.scale[..., :size]))
            return self._completed(params, x, DiagonalNormal(law.loc, law.scale * (1 - rho.square()).sqrt()))
        volatility, rest = (
            DiagonalNormal(law.loc[..., s], law.scale[..., s]) for s in (slice(size), slice(size, None))
        )
        revealed = None if observed is None else self._revealed(params, x, observed)
        moved = pushed(volatility, self._omega(params), context.carry, revealed)
        return self._completed(params, x, moved, *[rest] * bool(self._sizes[1]))

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        law = self._returns_law(params, x)
        return Concatenated(law, self.realized.law(params, law.h, law.coordinates)) if self.realized else law

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor | None:
        return self.observe(params, x, y, context)[1] if self.leverage else None

    def observations(self, returns: Tensor, realized: Tensor | None = None, index: Tensor | None = None) -> Tensor:
        if self.realized is None:
            return returns
        if realized is None:
            raise DataError("This model needs realized covariances (realized=, or --realized FILE).")
        return torch.cat([returns, self.realized.encode(realized)], -1)

    def realized_covariance(self, y: Tensor) -> Tensor | None:
        return self.realized.decode(y[..., len(self.assets) :]) if self.realized else None

    def moments(self, params: Params, x: Tensor, context: Context) -> Moments:
        law = self._returns_law(params, x)
        law.log_scale = None
        covariance = law.covariance_matrix
        if self.student:
            half = params["nu"] / 2
            root_mean = (half.log() / 2 + (half - 0.5).lgamma() - half.lgamma()).exp()  # of each scale
            excess = torch.diag_embed(half / (half - 1) - root_mean.square())
            covariance = covariance * (root_mean[..., :, None] * root_mean[..., None, :] + excess)
        return Moments(law.mean, covariance)

    def variances(self, params: Params, x: Tensor, context: Context) -> Tensor:
        law = self._returns_law(params, x)
        variances = self.structure.variances(law.coordinates, law.h)
        return variances * params["nu"] / (params["nu"] - 2) if self.student else variances

    # Faster equivalents of what follows from the above.

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
        law, returns = self._returns_law(params, x), self._returns(y)
        seen = (returns, None) if context.complete else (returns.nan_to_num(), ~returns.isnan())
        log_density, shocks = law.condition(*seen)
        if self.realized:
            readings = self.realized.law(params, law.h, law.coordinates)
            measured = y[..., len(self.assets) :]
            log_density = log_density + observed_log_prob(readings, measured, complete=context.complete)
        return log_density, shocks if self.leverage else None

    def log_density(self, params: Params, path: Tensor, data: Data) -> Tensor:
        plain_leverage = self.leverage is None or (self.leverage == "own" and self._all_returns_seen(data))
        if self.structure.other_size or not plain_leverage:
            return super().log_density(params, path, data)
        spread = self.broadcast(params, 1)
        observations, shocks = self.observe(spread, path, *data.at(slice(None)))
        series = path[..., : self._autoregressive] if self.student else path
        total = observations.sum(-1) + ar1.path_log_density(self._series(spread), series, spread.get("rho"), shocks)
        if self.student:
            total = total + LogInverseGamma(spread["nu"]).log_prob(self._split(path).log_scale).sum(-1)
        return total

    # What algorithms may exploit.

    def autoregression(self, params: Params) -> Autoregression:
        groups = [H(params)]
        if self.leverage:
            rho = params["rho"] if self.leverage == "own" else params["Omega"].diagonal(dim1=-2, dim2=-1)
            groups[0] = groups[0]._replace(leverage=rho * groups[0].variance.sqrt())
        if self.structure.series is not None:
            groups.append(self.structure.series(params))
        if self.realized:
            for index, key in enumerate("hq" if self.structure.measured_directly else "h"):
                groups[index] = self.realized.measuring(params, groups[index], key)
        return ar1.join(*groups, *([LogInverseGamma(params["nu"]).as_series()] if self.student else []))

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        shocks = self.carries(params, path, data)[1]
        assert shocks is not None
        return pad(shocks, (0, sum(self._sizes[1:3])))

    def measurements(self, data: Data) -> Tensor:
        size = len(self.assets)
        direct = data.y[..., size : None if self.structure.measured_directly else 2 * size]
        return pad(direct, (0, sum(self._sizes[:3]) - direct.shape[-1]), value=torch.nan)

    def gibbs_parameters(self, data: Data) -> set[str]:
        own = self.leverage is None or (self.leverage == "own" and self._all_returns_seen(data))
        return {*(H.names if own else ()), *(self.structure.series.names if self.structure.series else ())}

    def gibbs_update(self, params: Params, path: Tensor, data: Data) -> dict[str, Tensor]:
        state = self._split(path)
        if H.names[0] in self.gibbs_parameters(data):
            params = update_ar1(self, H, params, state.h, self.carries(params, path, data)[1], params.get("rho"))
        series = self.structure.series
        return update_ar1(self, series, params, state.latents) if series else dict(params)

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        returns, size = self._returns(data.y), len(self.assets)
        h = ar1.rough_log_variance(returns)
        values, own = self.structure.values_at(sample_correlation(returns * (-h / 2).exp()))
        values |= {"mu_h": h.mean(-2), "rho": 0.0, "Omega": 0.0}
        if self.realized:
            level = data.y[..., size:].nanmean(-2).nan_to_num()
            values |= {"psi_h": level[..., :size] - h.mean(-2)}
        latents, other = own.split([self._sizes[1], self._sizes[3]])
        return self._typical(values), ar1.side_by_side(h, latents, own.new_zeros(self._sizes[2]), other)

    def example_params(self) -> dict[str, Tensor]:
        return self._typical(self.structure.values_at(equicorrelation(len(self.assets), 0.4, self.like))[0])

    def _typical(self, values: Mapping[str, Any]) -> dict[str, Tensor]:
        usual: dict[str, Any] = {"mu_h": 0.3, "phi_h": 0.97, "sigma2_h": 0.04, "rho": -0.4, "nu": 12.0}
        usual |= {"Omega": -0.4 * torch.eye(len(self.assets))} | (
            self.realized.example_values() if self.realized else {}
        )
        return self.as_params({name: values[name] if name in values else usual[name] for name in self.declared})

    def _split(self, x: Tensor) -> _State:
        return (
            _State(*(part.mT for part in x.mT.split(self._sizes, -2))) if x.ndim > 1 else _State(*x.split(self._sizes))
        )

    def _returns(self, y: Tensor) -> Tensor:
        return y[..., : len(self.assets)]

    def _all_returns_seen(self, data: Data) -> bool:
        return data.complete or (not data.y.is_meta and not self._returns(data.y).isnan().any())

    def _series(self, params: Params) -> Autoregression:
        return ar1.join(H(params), self.structure.series(params)) if self.structure.series else H(params)

    def _omega(self, params: Params) -> Tensor:
        return params["Omega"] if self.leverage == "cross" else torch.diag_embed(params["rho"])

    def _returns_law(self, params: Params, x: Tensor) -> ReturnsLaw:
        h, latents, log_scale, other = self._split(x)
        coordinates = self.structure.coordinates(params, other if self.structure.other_size else latents)
        return ReturnsLaw(self.structure, coordinates, h, log_scale if self.student else None)

    def _revealed(self, params: Params, x: Tensor, observed: Tensor) -> Tensor:
        return self._returns_law(params, x).revealed(observed)

    def _completed(self, params: Params, previous: Tensor | None, *laws: Distribution) -> Distribution:
        """The laws of the AR(1) series, followed by those of the rest of the state."""
        parts = [*laws, *([LogInverseGamma(params["nu"])] if self.student else [])]
        if self.structure.other_size:
            parts.append(self.structure.other_law(params, None if previous is None else self._split(previous).other))
        return Concatenated(*parts) if len(parts) > 1 else parts[0]


class TwoStageSV(MultivariateSV):
    """Fixes the biases of the realized measures from a first fit to the returns alone (Chen, 2020, 4.2.2)."""

    def first_stage(self, y: Tensor) -> tuple[StateSpaceModel, Tensor]:
        model = MultivariateSV(self.structure, leverage=self.leverage, student=self.student)
        return model, self._returns(y)

    def adopt_first_stage(self, y: Tensor, params: Params, path: Tensor) -> None:
        size, level = len(self.assets), y[..., len(self.assets) :].nanmean(-2)
        self.fix({"psi_h": level[:size] - params["mu_h"]})
        if self.structure.series is not None:
            mean = self.structure.coordinates(params, params[self.structure.series.names[0]])
            self.fix({"psi_q": level[size:] - self.structure.full_gft(mean)})
