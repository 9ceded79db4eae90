"""The order K of Wishart autoregressive SV, by the evidence of Lin, Liu and Niu (2012, section 3.2)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from torchsv.core.data import Context
from torchsv.core.matrices import InverseWishart, cholesky, identity
from torchsv.core.model import Params, StateSpaceModel
from torchsv.data.checks import check_returns
from torchsv.data.series import as_table
from torchsv.errors import SettingsError
from torchsv.models.laws import VectorLaw
from torchsv.models.wishart.conjugate import Statistics, draw_covariance, draw_matrix
from torchsv.models.wishart.model import ColumnNormal, WishartSV, transformed
from torchsv.runs.jobs import run_jobs
from torchsv.runs.recipe import Recipe
from torchsv.smc.filter import particle_filter

_MOVE_EVERY = 20  # days between Gibbs moves


def choose_order(
    returns: Any,
    orders: Sequence[int] | None = None,
    *,
    particles: int = 5000,
    repeats: int = 4,
    demean: bool = True,
    seed: int = 0,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Each order's log evidence and posterior probability, with their Monte Carlo errors from `repeats`.

    `orders` are equally likely beforehand, and by default p to p + 3.
    """
    table = as_table(returns)
    check_returns(table)
    orders = list(range(table.shape[1], table.shape[1] + 4) if orders is None else orders)
    if repeats < 2 or particles < 50 or not orders or len(set(orders)) < len(orders):
        raise SettingsError("The choice of order needs distinct orders, 2 repeats and 50 particles.")
    prepared = [Recipe("war-sv", {"order": order}, demean=demean).prepare(table) for order in orders]
    jobs = [(model, inputs.y, particles, repeats) for model, inputs in prepared]
    logs = torch.stack(run_jobs(_log_evidence, jobs, scheduler, seed=seed, processes=torch.get_num_threads()))
    estimate = logs.logsumexp(1) - math.log(repeats)
    error = logs.std(1) / repeats**0.5
    noise = torch.randn(4000, len(orders), generator=torch.Generator().manual_seed(0), dtype=error.dtype)
    columns = {"log_evidence": estimate, "log_evidence_se": error, "probability": estimate.softmax(0)}
    columns["probability_se"] = (estimate + error * noise).softmax(1).std(0)
    return pd.DataFrame(columns, index=pd.Index(orders, name="order"))


def _log_evidence(job: tuple[WishartSV, Tensor, int, int]) -> Tensor:
    """The paper fits its guide to a long Gibbs run. It changes only the estimate's variance, so a rough one serves."""
    model, y, particles, repeats = job
    draws = model.quasi_posterior(y).sample(4000)
    learner = Learner(model, draws["M"], draws["Sigma"], len(y))
    return torch.stack([particle_filter(learner, {}, y, particles=particles).log_likelihood for _ in range(repeats)])


class _Particle(NamedTuple):
    columns: Tensor
    matrix: Tensor
    factor: Tensor  # of Sigma
    before: Tensor
    cross: Tensor
    after: Tensor
    penalty: Tensor  # the log of the prior over the guide, at this particle's parameters


class _Drawn(VectorLaw):
    """A law that is known only by one draw of it, which is all that a bootstrap filter asks for."""

    has_rsample = True

    def __init__(self, draw: Any, size: int, batch_shape: Sequence[int]) -> None:
        self.draw = draw
        super().__init__(size, batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        parts = [part.reshape(*self.batch_shape, -1).mT for part in self.draw(self.batch_shape)]
        return torch.cat(parts, -2).mT


class Learner(StateSpaceModel):
    """A model whose state holds Z, the parameters and their sufficient statistics, for the bootstrap filter.

    Its target on day t is the joint density times `(guide / prior)^(1 - t/T)`, where the guide is fitted to
    posterior draws. So parameters start near their posterior, and the last day's likelihood is the evidence.
    """

    def __init__(self, model: WishartSV, matrices: Tensor, covariances: Tensor, days: int) -> None:
        super().__init__()
        self.to(model.like)
        self.wishart, self.days, self.size = model, days, len(model.assets)
        self._sizes = [model.order * self.size, *[self.size**2] * 5, 1]
        rows, variances = matrices.flatten(1), covariances.diagonal(dim1=-2, dim2=-1)
        spread = torch.atleast_2d(rows.T.cov()) + 1e-10 * identity(rows.shape[1], rows)
        self.matrix_guide = MultivariateNormal(rows.mean(0), spread)
        df = self.size + 3 + 2 * (variances.mean(0).square() / variances.var(0)).mean()
        self.covariance_guide = InverseWishart(df, (df - self.size - 1) * covariances.mean(0))

    def initial(self, params: Params, context: Context) -> Distribution:
        def draw(batch: torch.Size) -> _Particle:
            matrix = self.matrix_guide.sample(batch).unflatten(-1, (self.size, self.size))
            covariance, zeros = self.covariance_guide.sample(batch), torch.zeros_like(matrix)
            columns = self.wishart.initial(params, context).sample(batch)
            return _Particle(
                columns, matrix, cholesky(covariance), zeros, zeros, zeros, self._penalty(matrix, covariance)
            )

        return _Drawn(draw, sum(self._sizes), ())

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        def draw(_: torch.Size) -> _Particle:
            day, old = int(context.t), self._unpack(x)
            old = self._move(old, day) if day % _MOVE_EVERY == 0 else old
            new = self.wishart.columns(ColumnNormal(transformed(old.matrix, old.columns), old.factor).sample())
            pairs = ((old.before, old.columns, old.columns), (old.cross, new, old.columns), (old.after, new, new))
            before, cross, after = (total + (a[..., :, None] * b[..., None, :]).sum(-3) for total, a, b in pairs)
            return old._replace(columns=new, before=before, cross=cross, after=after)

        return _Drawn(draw, sum(self._sizes), x.shape[:-1])

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        return self.wishart.emission(params, x[..., : self._sizes[0]], context)

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, None]:
        return super().observe(params, x, y, context)[0] + x[..., -1] / self.days, None

    def _move(self, particle: _Particle, day: int) -> _Particle:
        """A Gibbs step under the target of the days before `day`, whose prior mixes the guide with the true one."""
        share, count = day / self.days, self.like.new_tensor(self.wishart.order * (day - 1))
        statistics = Statistics(count, particle.before, particle.cross, particle.after)
        guide = (self.matrix_guide.precision_matrix, self.matrix_guide.precision_matrix @ self.matrix_guide.mean)
        precision, linear = (a.lerp(b, share) for a, b in zip(guide, self.wishart.matrix_prior(), strict=True))
        matrix = draw_matrix(precision, linear, statistics, particle.factor @ particle.factor.mT)
        start, end = self.covariance_guide, self.wishart.covariance_prior()
        covariance = draw_covariance(
            start.df.lerp(end.df, share), start.scale.lerp(end.scale, share), statistics, matrix
        )
        return particle._replace(matrix=matrix, factor=cholesky(covariance), penalty=self._penalty(matrix, covariance))

    def _penalty(self, matrix: Tensor, covariance: Tensor) -> Tensor:
        guide = self.matrix_guide.log_prob(matrix.flatten(-2)) + self.covariance_guide.log_prob(covariance)
        return self.wishart.log_prior({"M": matrix, "Sigma": covariance}) - guide

    def _unpack(self, x: Tensor) -> _Particle:
        columns, *matrices, penalty = x.split(self._sizes, -1)
        return _Particle(
            self.wishart.columns(columns), *(m.unflatten(-1, (self.size, self.size)) for m in matrices), penalty
        )  # type: ignore[call-arg]
