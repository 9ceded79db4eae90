"""The order K of Wishart autoregressive SV, chosen by its posterior probability (Lin, Liu and Niu, 2012).

Each order's evidence is the mean of `p(y | θ) p(θ) / g(θ)` over draws of θ = (M, Sigma) from a guide g, where twisted
particle filters estimate `p(y | θ)`. The guide and the twist change only the variance, so no Markov chain is needed:
they start from a quasi-likelihood fit, and the filters' own estimates improve them.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_high
from typing import Any, NamedTuple, cast

import pandas as pd
import torch
from torch import Tensor

from torchsv.core.devices import is_present, to_device
from torchsv.core.distributions import unvalidated
from torchsv.core.matrices import cholesky
from torchsv.core.random import derive_seed
from torchsv.core.space import ParameterSpace
from torchsv.data.checks import check_returns
from torchsv.data.series import as_returns
from torchsv.errors import SettingsError, TorchsvWarning
from torchsv.limits import check_sizes, require_memory
from torchsv.mcmc.guide import FEWEST_PROBE_PARTICLES, MOST_ROUNDS, Guide
from torchsv.models.wishart.model import WishartSV
from torchsv.models.wishart.twisted import TwistedFilter
from torchsv.runs.jobs.workers import run_jobs
from torchsv.runs.recipe import Recipe
from torchsv.runs.sampling.settings import usable_device

_ROUGHLY_SETTLED, _SETTLED = 3.0, 2.0  # moves of the guide, in sds
_MATCHING_DRAWS, _MATCHING_SHARE = 256, 0.5  # in a round, and the most that all rounds may add to the final cost
_FEWEST_EFFECTIVE = 10
_NEGLIGIBLE = 10.0  # an order whose log evidence is this far behind needs no precise one


def choose_order(
    returns: Any,
    orders: Sequence[int] | None = None,
    *,
    particles: int = 5000,
    repeats: int = 4,
    draws: int = 64,
    demean: bool = True,
    seed: int = 0,
    scheduler: str | None = None,
    device: str | torch.device = "cpu",
) -> pd.DataFrame:
    """Estimate the evidence for each order K of the model `war-sv`, by importance sampling with particle filters.

    Args:
        returns: The returns of p assets, with days in rows.
        orders: The orders to try, which are equally likely beforehand. By default they are p to p + 3.
        particles: Those of each filter.
        repeats: The independent estimates for each order, which are averaged.
        draws: The draws of the parameters in each estimate. Each costs one filter.
        demean: Whether to remove each series' mean.
        device: Where the particles live.

    Returns:
        One row for each order, with its log evidence, its posterior probability and their standard errors.
    """
    given = as_returns(returns)
    table = given.table
    for doubt in given.warnings + check_returns(table):
        warnings.warn(doubt, TorchsvWarning, stacklevel=2)
    orders = list(range(table.shape[1], table.shape[1] + 4) if orders is None else orders)
    if repeats < 2 or particles < 50 or not orders or len(set(orders)) < len(orders):
        raise SettingsError("The choice of order needs distinct orders, and at least 2 repeats and 50 particles.")
    check_sizes(particles=particles, repeats=repeats, draws=draws, order=max(orders))
    place = usable_device(device, remote=scheduler is not None)
    needed = 64 * table.shape[1] * (particles * (max(orders) + 5 * table.shape[1]) + draws * (repeats + table.shape[1]))
    require_memory(needed, place if is_present(place) else None, "Take fewer particles or draws.")
    prepared = [Recipe("war-sv", {"order": order}, demean=demean).prepare(table) for order in orders]
    jobs = [_Job(cast(WishartSV, model), inputs.y, particles, repeats, draws, place) for model, inputs in prepared]
    middle = jobs[orders.index(median_high(orders))]
    (rough,) = run_jobs(_rough_tuning, [middle], scheduler, seed=derive_seed(seed, 0), device=place)
    tasks, processes = [(job, rough) for job in jobs], torch.get_num_threads()
    logs = torch.stack(run_jobs(_log_weights, tasks, scheduler, seed=seed, processes=processes, device=place))
    estimate, error, effective = _average(logs)
    for order, count, behind in zip(orders, effective.tolist(), (estimate.max() - estimate).tolist(), strict=True):
        if not (count >= _FEWEST_EFFECTIVE or behind > _NEGLIGIBLE):
            doubt = f"At order {order} only {count:.1f} draws are effective, so its error may be understated."
            warnings.warn(f"{doubt} Take more particles or draws.", TorchsvWarning, stacklevel=2)
    noise = torch.randn(4000, len(orders), generator=torch.Generator().manual_seed(0), dtype=error.dtype)
    columns = {"log_evidence": estimate, "log_evidence_se": error, "probability": estimate.softmax(0)}
    columns["probability_se"] = (estimate + error * noise).softmax(1).std(0)
    return pd.DataFrame(columns, index=pd.Index(orders, name="order"))


def _average(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log mean of weights `(..., repeats, draws)`, its standard error, and their effective number.

    The spread of single weights misses any correlation within a repeat, and that of a few repeats is itself noisy.
    So the error is the larger of the two that they give.
    """
    repeats, draws = log_weights.shape[-2:]
    estimate = log_weights.logsumexp((-2, -1)) - math.log(repeats * draws)
    relative = (log_weights - estimate[..., None, None]).exp()
    variance = torch.maximum(relative.var((-2, -1)) / draws, relative.mean(-1).var(-1)) / repeats
    return estimate, variance.sqrt(), repeats * draws / relative.square().mean((-2, -1))


class _Job(NamedTuple):
    """The work on one order. Only its filters leave the CPU."""

    model: WishartSV
    y: Tensor
    particles: int
    repeats: int
    draws: int
    device: torch.device

    @property
    def probe_particles(self) -> int:
        return min(self.particles, max(FEWEST_PROBE_PARTICLES, self.particles // 16))

    def params(self, theta: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Return the parameters on the device, and the log prior of `theta`."""
        with unvalidated():
            params, log_prior = ParameterSpace(self.model).constrain(theta)
        return to_device(params, usable_device(self.device)), log_prior

    def log_joint(self, theta: Tensor, twisted: TwistedFilter, particles: int) -> Tensor:
        """Estimate `log p(y | theta) p(theta)` for each row."""
        params, log_prior = self.params(theta)
        total = twisted(params, particles, shared_noise=True).cpu() + log_prior
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)


class _Tuning(NamedTuple):
    guide: Guide
    twisted: TwistedFilter

    def improved(self, job: _Job, settled: float) -> _Tuning:
        """Refit both in turn, until the guide moves by less than `settled` sds."""
        twisted = self.twisted

        def probe(guide: Guide) -> tuple[Tensor, Tensor]:
            nonlocal twisted
            twisted, points = twisted.improved(job.params(guide.mean)[0]), guide.probes()
            return points, job.log_joint(points, twisted, job.probe_particles)

        guide = self.guide.settled(probe, settled)
        return _Tuning(guide, twisted)

    def at_order(self, model: WishartSV) -> _Tuning:
        """Carry both over to another order. The returns' covariance stays as it is if Sigma goes as 1 / K."""
        space, twisted = ParameterSpace(model), self.twisted
        with unvalidated():
            params = space.constrain(self.guide.mean)[0]
        mean = space.unconstrain(params | {"Sigma": params["Sigma"] * twisted.order / model.order})
        carried = replace(twisted, order=model.order, start=cholesky(model.start_covariance))
        return _Tuning(self.guide._replace(mean=mean), carried)


def _rough_tuning(job: _Job) -> _Tuning:
    """Tune one order from a quasi-likelihood fit, as a start for all of them."""
    model = job.model
    guide = Guide.of(ParameterSpace(model).unconstrain(model.quasi_posterior(job.y).sample(4000)))
    twisted = TwistedFilter.untwisted(job.y, model.order, model.start_covariance)
    return _Tuning(guide, twisted.improved(job.params(guide.mean)[0])).improved(job, _ROUGHLY_SETTLED)


def _log_weights(task: tuple[_Job, _Tuning]) -> Tensor:
    """Return one order's log importance weights, `(repeats, draws)`."""
    job, rough = task
    guide, twisted = rough.at_order(job.model).improved(job, _SETTLED)
    affordable = _MATCHING_SHARE * job.repeats * job.draws * job.particles / (_MATCHING_DRAWS * job.probe_particles)
    for _ in range(min(int(affordable), MOST_ROUNDS // 2)):
        theta, log_guide = guide.sample(_MATCHING_DRAWS)
        guide = guide.matched(theta, job.log_joint(theta, twisted, job.probe_particles) - log_guide)
        twisted = twisted.improved(job.params(guide.mean)[0])
    proposals = [guide.sample(job.draws) for _ in range(job.repeats)]
    return torch.stack([job.log_joint(theta, twisted, job.particles) - log_guide for theta, log_guide in proposals])
