"""The covariances of a forecast. Those of a factor or block model keep their form until a matrix is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.core.factor_form import Covariance, DenseForm, FactorForm, columns_of
from torchsv.evaluation.mixture import Mixture, on_cpu
from torchsv.evaluation.tables import band
from torchsv.ops.gft.layout import vecl

LEVEL = 0.9  # of a forecast's bands


class DayAhead(NamedTuple):
    """The moments of one day's returns given the state, along n of the paths.

    Attributes:
        means: `(n, p)`.
        covariance: Each path's factor form, or else the mean of their matrices as a batch of one.
        correlation: The band of each pair's correlation, if the paths' matrices were not kept.
        given: Whether the day has a given move. The states know nothing of that, so `means` are the returns
            themselves, and the `covariance` is no part of the forecast's.
    """

    means: Tensor
    covariance: Covariance
    correlation: dict[str, Tensor] | None
    given: bool

    @classmethod
    def of(cls, means: Tensor, covariance: Covariance, earlier: Sequence[DayAhead], *, given: bool) -> DayAhead:
        """Keep a day's moments, on the CPU. Loadings that are those of the day before are held once."""
        means = means.double().cpu()
        if isinstance(covariance, DenseForm):
            correlation = band(vecl(covariance.correlation().dense()), LEVEL)
            return cls(means, DenseForm(covariance.mean_dense()[None].double().cpu()), correlation, given)
        form, before = on_cpu(covariance), earlier[-1].covariance if earlier else None
        if isinstance(before, FactorForm) and torch.equal(before.loadings, form.loadings):
            form = form._replace(loadings=before.loadings)
        return cls(means, form, None, given)

    def correlation_band(self) -> dict[str, Tensor]:
        """Return the band of each pair's correlation, in the order of the GFT."""
        if self.correlation is not None:
            return self.correlation
        whole = self.covariance.correlation()
        columns = (columns_of(whole.select(slice(first, None)), [0], self.means) for first in range(whole.size - 1))
        bands = [band(column[:, 1:, 0], LEVEL) for column in columns]
        return {part: torch.cat([found[part] for found in bands]) for part in bands[0]}


class Covariances(NamedTuple):
    """The moments of each day ahead, along the paths `rows`, and the names of any `factors`."""

    days: list[DayAhead]
    rows: Tensor
    factors: Sequence[str]

    def daily(self, day: int) -> Mixture:
        """Return the covariance of the returns of one day, which counts from 0."""
        return Mixture(self._conditional(day, day + 1), [self.days[day].means])

    def cumulative(self, day: int, returns: Tensor) -> Mixture:
        """Return the covariance of the sum of the `returns`, `(paths, horizon, p)`, up to a day.

        A return less its conditional mean is uncorrelated over days, so those covariances add up exactly. Only what
        the conditional means contribute is estimated from the sample.
        """
        totals = returns[self.rows, : day + 1].sum(1)
        surprises = totals - sum(one.means for one in self.days[: day + 1])
        return Mixture(self._conditional(0, day + 1), [totals], [surprises])

    def all_cumulative(self, returns: Tensor) -> Tensor:
        """Return the matrices of `cumulative` for all days, `(horizon, p, p)`, in one pass over them."""
        matrices, conditional, totals, means = [], *[returns.new_zeros(())] * 3
        for day, one in enumerate(self.days):
            conditional = conditional if one.given else conditional + one.covariance.mean_dense()
            totals, means = totals + returns[self.rows, day], means + one.means
            matrices.append(conditional + Mixture([], [totals], [totals - means]).dense())
        return torch.stack(matrices)

    def _conditional(self, start: int, stop: int) -> list[Covariance]:
        return [one.covariance for one in self.days[start:stop] if not one.given]
