"""The univariate family of Dimitrakopoulos and Kolossiatis (2020)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Context, Data
from torchsv.core.distributions import LOG_2PI, DiagonalNormal
from torchsv.core.model import Params
from torchsv.core.priors import PriorSpec, prior
from torchsv.core.protocols import Autoregression
from torchsv.core.returns import Moments, ReturnsModel
from torchsv.errors import SettingsError, unknown_name
from torchsv.models.ar1 import ANY_CORRELATION, AR1, log_variance, smooth

H = AR1("h")


class UnivariateSV(ReturnsModel):
    """`y[t] = mu + exp(h[t]/2) w[t]`, with `h` an AR(1) series whose next step has correlation `rho` with `w`."""

    demean = False

    def __init__(self, assets: int | Sequence[str] = 1, *, leverage: bool = False) -> None:
        super().__init__(assets)
        self.leverage = leverage
        labels = self.assets if len(self.assets) > 1 else None
        priors = self.named_priors("default", None)
        for name in ("mu", *H.names, *["rho"] * leverage):
            self.declare(name, priors[name], labels=labels)

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        if name == "ksc":
            return {"mu": prior("normal", mean=0.0, variance=100.0), **H.ksc_priors()}
        if name != "default":
            raise SettingsError(unknown_name("set of priors", name, ["default", "ksc"]))
        level = torch.zeros(()) if y is None else log_variance(y).squeeze(-1)
        mu = prior("normal", mean=0.0, variance=level.exp())
        return {"mu": mu, **H.default_priors(level), "rho": ANY_CORRELATION}

    def initial(self, params: Params, context: Context) -> Distribution:
        return DiagonalNormal(params["mu_h"], (params["sigma2_h"] / (1 - params["phi_h"].square())).sqrt())

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        mean, scale = torch.lerp(params["mu_h"], x, params["phi_h"]), params["sigma2_h"].sqrt()
        if not self.leverage:
            return DiagonalNormal(mean, scale)
        assert context.carry is not None
        rho = torch.where(context.previous.isnan(), 0, params["rho"])
        return DiagonalNormal(torch.addcmul(mean, rho * scale, context.carry), scale * (1 - rho.square()).sqrt())

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        return DiagonalNormal(params["mu"], (x / 2).exp())

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor | None:
        return self._residual(params, y) * (-0.5 * x).exp() if self.leverage else None

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
        half = -0.5 * x
        shock = self._residual(params, y) * half.exp()
        terms = torch.addcmul(half, shock, shock, value=-0.5) - LOG_2PI / 2
        if not context.complete:
            terms = torch.where(y.isnan(), 0, terms)
        return terms.squeeze(-1) if len(self.assets) == 1 else terms.sum(-1), shock if self.leverage else None

    def _residual(self, params: Params, y: Tensor) -> Tensor:
        return torch.where(y.isnan(), 0, y - params["mu"])

    def autoregression(self, params: Params) -> Autoregression:
        series = H(params)
        return series._replace(leverage=params["rho"] * series.variance.sqrt()) if self.leverage else series

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        return self._residual(self.broadcast(params, 1), data.y) * (-0.5 * path).exp()

    def moments(self, params: Params, x: Tensor, context: Context) -> Moments:
        mean, variance = torch.broadcast_tensors(params["mu"], x.exp())
        return Moments(mean, torch.diag_embed(variance))

    def variances(self, params: Params, x: Tensor, context: Context) -> Tensor:
        return x.exp()

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        mean = data.y.nanmean(-2, keepdim=True).nan_to_num()
        path = smooth((data.y - mean).square(), 10).clamp_min(1e-30).log()
        values = {"mu": mean.squeeze(-2), "mu_h": path.mean(-2)}
        values = {k: v.squeeze(-1) if len(self.assets) == 1 else v for k, v in values.items()}
        return self.as_params({**self.example_params(), **values}), path

    def example_params(self) -> dict[str, Tensor]:
        values = {"mu": 0.03, "mu_h": 0.0, "phi_h": 0.97, "sigma2_h": 0.04, "rho": -0.5}
        return self.as_params({name: values[name] for name in self.declared})
