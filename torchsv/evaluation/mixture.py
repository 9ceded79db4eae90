"""The covariance of returns whose parameters and state are uncertain, and the factor model that is nearest to it.

It is the mean of the draws' own covariances, plus the covariance of their means. Each draw has loadings or scales of
its own, so the mean of n forms with K factors has up to n K of them. `Mixture` therefore keeps the draws, and is exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.core.factor_form import Covariance, FactorForm, Places

_NO_VARIANCE = 1e-20  # of the largest, as that of a return which a stress test has fixed


class Mixture(NamedTuple):
    """A sum of covariances, of which none is formed until it is asked for. It is in float64, on the CPU.

    Attributes:
        conditional: Batches `(n,)` of covariances, whose means are added.
        added, subtracted: Draws `(n, p)`, whose sample covariances are added or subtracted.
    """

    conditional: Sequence[Covariance]
    added: Sequence[Tensor] = ()
    subtracted: Sequence[Tensor] = ()

    def dense(self, places: Places = slice(None)) -> Tensor:
        """Return the matrix of the assets at some `places`."""
        terms = [covariance.select(places).mean_dense() for covariance in self.conditional]
        return _total(terms + [sign * draws[:, places].T @ draws[:, places] for sign, draws in self._centred()])

    def variances(self) -> Tensor:
        """Return the diagonal, `(p,)`."""
        terms = [covariance.variances().mean(0) for covariance in self.conditional]
        return _total(terms + [sign * draws.square().sum(0) for sign, draws in self._centred()])

    def factor_form(self, forms: Sequence[FactorForm]) -> FactorForm:
        """Return one form of K factors, with exactly these variances, given the draws' `forms` of the days summed.

        The loadings B are the mean of theirs. With the mixture S, and their mean specific variances D, the factor
        covariance C is the least-squares fit of `B C B'` to `S - D`, each asset in units of its own volatility.
        The specific variances are what is left of the diagonal. Where that would be under half of D, the asset's
        loadings are scaled down.
        """
        variances = self.variances()
        varies = variances > _NO_VARIANCE * variances.max()
        loadings = _total([_mean_loadings(form) for form in forms]) / len(forms) * varies[:, None]
        specific = _total([form.scaled_specific().reshape(-1, form.size).mean(0) for form in forms])
        weights = torch.where(varies, variances.rsqrt(), 0)
        portfolios = torch.linalg.pinv(weights[:, None] * loadings) * weights
        factors = self._of_portfolios(portfolios) - portfolios * specific @ portfolios.T
        factors = (factors + factors.T) / 2
        common, most = (loadings @ factors * loadings).sum(-1), variances - specific.minimum(variances) / 2
        shrink = torch.where(common > most, most / common, 1)
        return FactorForm.unscaled(loadings * shrink.sqrt()[:, None], factors, variances - shrink * common)

    def _of_portfolios(self, weights: Tensor) -> Tensor:
        """Return the covariance `(m, m)` of portfolios `(m, p)`."""
        terms = [sign * (weights @ draws.T) @ (draws @ weights.T) for sign, draws in self._centred()]
        for form in self.conditional:
            assert isinstance(form, FactorForm)
            exposures = (weights * form.scale[..., None, :]) @ form.loadings
            common = exposures @ form.factor_covariance @ exposures.mT
            terms += [common.mean(0), weights * form.scaled_specific().reshape(-1, form.size).mean(0) @ weights.T]
        return _total(terms)

    def _centred(self) -> list[tuple[int, Tensor]]:
        """Return each set of draws with its sign, scaled so that its products sum to its covariance."""
        signed = [(1, draws) for draws in self.added] + [(-1, draws) for draws in self.subtracted]
        return [(sign, (draws - draws.mean(0)) / len(draws) ** 0.5) for sign, draws in signed]


def on_cpu(form: FactorForm) -> FactorForm:
    """Return a form in float64 on the CPU, as a `Mixture` takes it."""
    return FactorForm._make(part.double().cpu() for part in form)


def _mean_loadings(form: FactorForm) -> Tensor:
    if form.loadings.ndim == 2:
        return form.scale.reshape(-1, form.size).mean(0)[:, None] * form.loadings
    return form.scaled_loadings().mean(0)


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
