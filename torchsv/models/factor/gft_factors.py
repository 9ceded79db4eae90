"""Many assets that load on a few factors with GFT correlations (Chen, Fei and Yu, 2025, appendix H.1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.built_in import built_in, is_built_in, keeps_method
from torchsv.core.data import Context, Data
from torchsv.core.factor_form import FactorForm
from torchsv.core.matrices import identity
from torchsv.core.model import Params
from torchsv.core.priors import PriorSpec, prior
from torchsv.core.protocols import Autoregression
from torchsv.core.returns import ReturnsModel
from torchsv.errors import SettingsError, unknown_name
from torchsv.models import ar1
from torchsv.models.ar1_updates import update_ar1
from torchsv.models.factor.normal import FactorNormal, factor_likelihood, integrate_out
from torchsv.models.loadings import declare_loadings, example_loadings, factor_names, log_size, principal_loadings
from torchsv.models.parts import AR1, GFT
from torchsv.models.parts.correlation.base import Q, typical_dynamics
from torchsv.models.parts.volatility import H


@built_in
class FactorGFT(ReturnsModel):
    """`r = loadings f + N(0, diag(sigma2_e))`, where the factors `f` follow `msv-gft` and are integrated out.

    The first K assets identify the factors: their loadings are the identity matrix. A unit triangle would not
    be enough, since the factors are correlated.
    """

    def __init__(self, assets: int | Sequence[str], *, factors: int = 2) -> None:
        super().__init__(assets)
        self.factors = self._factor_names = factor_names(factors, len(self.assets) - 1, fewest=2)
        self._volatility, self._correlation = AR1(), GFT()
        for part in (self._volatility, self._correlation):
            part.assets = self.factors
            part.declare(self)
        declare_loadings(self, "loadings", self.assets, self.factors)
        self.fix({f"loadings[{self.assets[i]},{self.factors[k]}]": 0.0 for i in range(factors) for k in range(i)})
        self.declare("sigma2_e", self.named_priors("default", None)["sigma2_e"], labels=self.assets)

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        if name == "ksc":
            return H.ksc_priors() | Q.ksc_priors()
        if name != "default":
            raise SettingsError(unknown_name("set of priors", name, ["default", "ksc"]))
        level = torch.zeros(len(self.assets)) if y is None else ar1.log_variance(y)
        noise = prior("log-normal", mean=level - 1, variance=1.0)
        return H.default_priors(level[: len(self.factors)]) | Q.default_priors() | {"sigma2_e": noise}

    def initial(self, params: Params, context: Context) -> Distribution:
        return ar1.stationary(self.autoregression(params))

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        return ar1.step(self.autoregression(params), x)

    def emission(self, params: Params, x: Tensor, context: Context) -> FactorNormal:
        h, q = self._split(params, x)
        root = self._correlation.root(q, h)
        return FactorNormal(params["loadings"], x.new_zeros(len(self.factors)), root, params["sigma2_e"].log())

    def variances(self, params: Params, x: Tensor, context: Context) -> Tensor:
        if not (keeps_method(self, "emission") and keeps_method(self, "moments")):
            return super().variances(params, x, context)
        return self.emission(params, x, context).variance

    def _factor_moments(self, params: Params, x: Tensor, context: Context) -> tuple[Tensor, FactorForm] | None:
        if not (keeps_method(self, "emission") and keeps_method(self, "moments")):
            return None
        return x.new_zeros(len(self.assets)), self.emission(params, x, context).factor_form()

    def log_density(self, params: Params, path: Tensor, data: Data) -> Tensor:
        if not is_built_in(self):
            return super().log_density(params, path, data)
        shaped = self.broadcast(params, 1)
        root = self.emission(shaped, path, data.at(slice(None))[1]).root
        observed = None if data.complete else ~data.y.isnan()
        likelihood = factor_likelihood(shaped["loadings"], shaped["sigma2_e"].log(), data.y.nan_to_num(), observed)
        precision = identity(len(self.factors), path) + root.mT @ likelihood.precision @ root
        factors = integrate_out(precision, None, (root * likelihood.linear[..., None]).sum(-2))
        return likelihood.constant.sum(-1) + factors + ar1.path_log_density(self.autoregression(shaped), path)

    def autoregression(self, params: Params) -> Autoregression:
        mean, *others = self._volatility.series(params)[:3]
        return ar1.join(
            Autoregression(*torch.broadcast_tensors(mean + log_size(params["loadings"]), *others)), Q(params)
        )

    def gibbs_parameters(self, data: Data) -> set[str]:
        return {*H.names, *Q.names} if is_built_in(self) else set()

    def gibbs_update(self, params: Params, path: Tensor, data: Data) -> dict[str, Tensor]:
        if not is_built_in(self):
            return dict(params)
        h, q = self._split(self.broadcast(params, 1), path)
        return update_ar1(self, Q, update_ar1(self, H, params, h), q)

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        loadings, paths, residuals = principal_loadings(data.y, len(self.factors))
        top = loadings[: len(self.factors)]
        loadings, paths = torch.linalg.solve(top, loadings, left=False), paths @ top.T
        h = ar1.rough_log_variance(paths)
        for_correlation, q = self._correlation.guess(paths * (-h / 2).exp())
        values = {"mu_h": h.mean(-2), "loadings": loadings, "sigma2_e": ar1.log_variance(residuals).exp()}
        return self._typical(values | for_correlation), ar1.side_by_side(h + log_size(loadings), q)

    def example_params(self) -> dict[str, Tensor]:
        loadings = example_loadings(len(self.assets), len(self.factors))
        return self._typical({"mu_h": 0.0, "loadings": loadings, "sigma2_e": 0.4} | typical_dynamics(self.like + 0.4))

    def _typical(self, values: Mapping[str, Any]) -> dict[str, Tensor]:
        return self.as_params({**self._volatility.example_values(), **values})

    def _split(self, params: Params, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[..., : len(self.factors)] - log_size(params["loadings"]), x[..., len(self.factors) :]
