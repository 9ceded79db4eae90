"""The particle filter, batched over chains, data sets and parameter values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsv.core.check import check_model
from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.errors import SettingsError
from torchsv.smc.choose import choose_proposal
from torchsv.smc.cloud import Cloud, check_settings, check_weights
from torchsv.smc.proposals import Proposal
from torchsv.smc.resampling import scheme_named
from torchsv.smc.step import Step, Stepper

DEFAULT_PARTICLES = 1000


class FilterResult(NamedTuple):
    """What a filter returns.

    Attributes:
        log_likelihood: `(*batch,)`. Its exponential is unbiased.
        increments: Each day's log density given the days before, `(*batch, T)`.
        ess: Each day's effective sample size, `(*batch, T)`.
        mean, variance: The filtered moments `(*batch, T, d)`, if `moments` asked for them.
        state: The last day's cloud, from which another filter can start.
    """

    log_likelihood: Tensor
    increments: Tensor
    ess: Tensor
    mean: Tensor | None
    variance: Tensor | None
    state: Cloud


def particle_filter(
    model: StateSpaceModel,
    params: Mapping[str, Any],
    y: Any,
    *,
    covariates: Any = None,
    particles: int | None = None,
    proposal: str | Proposal = "bootstrap",
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    batch_shape: Sequence[int] = (),
    start: Cloud | None = None,
    observers: Sequence[Callable[[Step], object]] = (),
    moments: bool = False,
    check: bool = True,
    seed: int | None = None,
) -> FilterResult:
    """Filter `y`, `(*batch, T, m)` with NaN for missing, in memory that does not grow with T.

    Args:
        particles: 1000 by default, or as many as `start` has.
        proposal: "bootstrap", "guided", "auxiliary", "twisted" or a `Proposal`.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: Resample when the ESS falls under this share of the particles: 0 never, 1 every day.
        batch_shape: Independent repeats, broadcast with the batches of `params` and `y`.
        start: The cloud of the day before the first. Give `y` as `Data(y, first_day=, before=)` with it.
        observers: Each is called with every day's `Step`.
        moments: Also return the filtered mean and variance.
        check: Raise if a filter's weights are NaN or all zero. Otherwise its log-likelihood is minus infinity.
    """
    values, data = model.as_params(params), model.as_data(y, covariates)
    with seeded(seed, model.device), unvalidated():
        stepper, cloud = prepare(
            model, values, data, particles, proposal, resampling, ess_threshold, batch_shape, start
        )
        return filter_days(stepper, cloud, data, observers, moments=moments, check=check)


def filter_days(
    stepper: Stepper,
    cloud: Cloud | None,
    data: Data,
    observers: Sequence[Callable[[Step], object]] = (),
    *,
    moments: bool,
    check: bool = True,
) -> FilterResult:
    """The loop of `particle_filter`, for any stepper."""
    weights, days = None, DailyRecord(len(data))
    for row in range(len(data)):
        step = stepper(cloud, data, row, weights)
        cloud, weights = step.filtered, step.weights
        days.append(weights.log_total, weights.ess, *(cloud.moments() if moments else ()))
        for observer in observers:
            observer(step)
    increments, ess, *summaries = days.stacked()
    increments, ess = increments[..., 0], ess[..., 0]
    if check:
        check_weights(ess, data.first_day)
    else:
        increments, ess = torch.where(ess.isnan(), -torch.inf, increments), ess.nan_to_num()
    mean, variance = summaries or (None, None)
    return FilterResult(increments.sum(-1), increments, ess, mean, variance, step.filtered)


def prepare(
    model: StateSpaceModel,
    params: Params,
    data: Data,
    particles: int | None,
    proposal: str | Proposal,
    resampling: str,
    ess_threshold: float,
    batch_shape: Sequence[int],
    start: Cloud | None,
) -> tuple[Stepper, Cloud | None]:
    """Check the model and the settings, and return the stepper with the cloud to start from."""
    if particles is None:
        particles = DEFAULT_PARTICLES if start is None else start.particles.shape[-2]
    check_settings(particles, ess_threshold)
    scheme, size = scheme_named(resampling), check_model(model, params, data)
    shapes = {"batch_shape": batch_shape, "parameters": model.batch_shape(params), "data": data.batch_shape}
    if start is not None:
        shapes["start"] = start.particles.shape[:-2]
        if start.particles.shape[-2:] != (*start.log_weights.shape[-1:], size):
            got = f"{tuple(start.particles.shape)} and {tuple(start.log_weights.shape)}"
            raise SettingsError(f"start needs particles (..., N, {size}) and log weights (..., N), not {got}.")
    try:
        batch = torch.broadcast_shapes(*shapes.values())
    except RuntimeError as error:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise SettingsError(f"Batch shapes disagree: {listed}.") from error
    chosen = choose_proposal(proposal, model, params, data)
    stepper = Stepper(model, params, (*batch, particles), chosen, scheme, ess_threshold)
    return stepper, None if start is None else stepper.adopt(start)


class DailyRecord:
    """Collects tensors `(*batch, n)` day by day, into `(*batch, T, n)`.

    They are copied into tensors made once: small ones kept between large passing ones would fragment the heap.
    """

    def __init__(self, length: int) -> None:
        self.length, self.count = length, 0
        self.columns: list[Tensor] = []
        self.rows: list[tuple[Tensor, ...]] = []  # in place of columns, when autograd needs each day apart

    def append(self, *values: Tensor) -> None:
        if not self.columns and (self.rows or values[0].requires_grad):
            self.rows.append(values)
            return
        self.columns = self.columns or [value.new_empty(self.length, *value.shape) for value in values]
        for column, value in zip(self.columns, values, strict=True):
            column[self.count] = value
        self.count += 1

    def stacked(self) -> list[Tensor]:
        if self.rows:
            return [torch.stack(column, -2) for column in zip(*self.rows, strict=True)]
        return [column.movedim(0, -2) for column in self.columns]
