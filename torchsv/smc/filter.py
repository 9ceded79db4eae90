"""The particle filter, batched over chains, data sets and parameter values."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsv.core.check import check_model
from torchsv.core.data import Data
from torchsv.core.devices import any_known
from torchsv.core.distributions import unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.errors import SettingsError
from torchsv.ops.operator import runs_eagerly
from torchsv.smc.checks import check_memory, check_settings, check_weights
from torchsv.smc.cloud import Cloud, Generation, take
from torchsv.smc.day import Inputs
from torchsv.smc.feynman_kac import FeynmanKac
from torchsv.smc.loop import scan
from torchsv.smc.missing import guard_model, guard_proposal
from torchsv.smc.named_proposals import resolve_proposal
from torchsv.smc.proposals import Proposal
from torchsv.smc.quasi import QuasiFeynmanKac, SortedSelection
from torchsv.smc.resampling import Resampling, multinomial, resolve_resampler
from torchsv.smc.selection import Selection
from torchsv.smc.step import Outcome, Step, Stepper, step

DEFAULT_PARTICLES = 1000
_COPIES = 4  # of the particles and their weights, which a step holds at the least

Follower = Callable[[Any, Outcome], tuple[Any, Sequence[Tensor]]]
"""Goes along with a filter: from its memory, None at first, and a step, to its new memory and tensors to keep."""


class FilterResult(NamedTuple):
    """What a filter returns.

    Attributes:
        log_likelihood: The estimate of `log p(y)`, `(*batch,)`. Its exponential is unbiased.
        increments: Each observation's log density given the earlier ones, `(*batch, T)`.
        ess: The effective sample size at each time step, `(*batch, T)`.
        mean: The filtered mean of the state, `(*batch, T, d)`, if `moments` asked for it.
        variance: Its filtered variance, likewise.
        state: The last cloud, from which another filter can start.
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
    resampling: Resampling = "systematic",
    ess_threshold: float = 0.5,
    quasi: bool = False,
    batch_shape: Sequence[int] = (),
    start: Cloud | None = None,
    observers: Sequence[Callable[[Step], object]] = (),
    moments: bool = False,
    check: bool = True,
    compile: bool = False,
    seed: int | None = None,
) -> FilterResult:
    """Filter the observations `y`, `(*batch, T, m)` with NaN for missing, in memory that does not grow with T.

    Args:
        params: A value for each parameter, with any batch dimensions in front.
        covariates: The rows `(*batch, T, k)` that the model reads as `context.covariates`.
        particles: 1000 by default, or as many as `start` has.
        proposal: "bootstrap", "guided", "auxiliary", "twisted" or a `Proposal`.
        resampling: "systematic", "stratified", "residual", "multinomial", a `Resampler`, or a function from
            weights to ancestors.
        ess_threshold: Resample when the effective sample size falls under this share of the particles: 0 is
            never, and 1 is at every step.
        quasi: Run sequential quasi-Monte Carlo (Gerber and Chopin, 2015), which has far less variance where the
            state has few coordinates. It resamples at every step, whatever `ess_threshold` is.
        batch_shape: Independent repeats, broadcast with the batches of `params` and `y`.
        start: The cloud of the step before the first. Give `y` as `Data(y, first_day=, before=)` with it.
        observers: Each is called with every `Step`.
        moments: Also return the filtered mean and variance.
        check: Raise if a filter's weights are NaN or all zero. Otherwise its log-likelihood is minus infinity.
        compile: Run the loop over time as compiled code. That needs a C++ compiler, and takes no `observers`.
    """
    with seeded(seed, model.device), unvalidated():
        run = Filter.of(
            model,
            params,
            y,
            covariates,
            particles=particles,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            quasi=quasi,
            batch_shape=batch_shape,
            start=start,
            compile=compile,
        )
        return run(observers=observers, moments=moments, check=check)[0]


class Filter:
    """A filter that has been checked and is ready to run. Build it and call it inside `unvalidated()`.

    Args:
        padded: The missing steps that end a sequence are padding, which the model may not expect.
        quasi: Move the particles by Sobol points. That pays only with a `SortedSelection`.
        stepper: Takes each time step.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        params: Params,
        data: Data,
        selection: Selection,
        *,
        particles: int | None = None,
        proposal: str | Proposal = "bootstrap",
        batch_shape: Sequence[int] = (),
        start: Cloud | None = None,
        padded: bool = False,
        quasi: bool = False,
        stepper: Stepper = step,
        compile: bool = False,
    ) -> None:
        if not isinstance(start, Cloud | None):
            raise SettingsError(f"start must be a Cloud, such as a result's state, not {type(start).__name__}.")
        if particles is None:
            particles = DEFAULT_PARTICLES if start is None else start.particles.shape[-2]
        check_settings(particles, selection.ess_threshold)
        self.state_size = check_model(model, params, data)
        shape = (*_batch_shape(model, params, data, batch_shape, start, self.state_size), particles)
        check_memory(model, _COPIES * math.prod(shape) * (self.state_size + 1) + 2 * math.prod(shape[:-1]) * len(data))
        self.params, self.selection, self.stepper, self.compile = params, selection, stepper, compile
        self.guard = guard_model(model, params, data, padded=padded)
        proposal = guard_proposal(resolve_proposal(proposal, model, params, data), model, params, data, self.guard)
        pieces = model, params, shape, proposal
        self.fk = QuasiFeynmanKac(*pieces, self.state_size) if quasi else FeynmanKac(*pieces)
        self.start = None if start is None else adopt(start, shape, model.like)

    @classmethod
    def of(
        cls,
        model: StateSpaceModel,
        params: Mapping[str, Any],
        y: Any,
        covariates: Any = None,
        *,
        resampling: Resampling = "systematic",
        ess_threshold: float = 0.5,
        quasi: bool = False,
        **options: Any,
    ) -> Filter:
        """Build the filter from the arguments of `particle_filter`."""
        resampler = resolve_resampler(resampling)
        selection = SortedSelection(resampler) if quasi else Selection(resampler, ess_threshold)
        return cls(model, model.as_params(params), model.as_data(y, covariates), selection, quasi=quasi, **options)

    @property
    def data(self) -> Data:
        return self.guard.data

    def __call__(
        self,
        follow: Follower | None = None,
        *,
        observers: Sequence[Callable[[Step], object]] = (),
        moments: bool = False,
        check: bool = True,
    ) -> tuple[FilterResult, list[Tensor], Any]:
        """Run the filter. Also return what `follow` gave at each step, stacked as `(T, ...)`, and its last memory."""
        if observers and self.compile:
            raise SettingsError("Observers are Python functions, which a compiled loop cannot call. Use compile=False.")
        fk, selection, data, active = self.fk, self.selection, self.data, self.guard.active
        # A CPU need not wait to see that no filter is due, and saves a fifth of a small step by not selecting then.
        may_skip = fk.like.is_cpu and not self.compile and type(fk.proposal).look_ahead is Proposal.look_ahead
        least_ess = selection.least_ess(fk.shape[-1])

        def body(state: Any, row: Any) -> tuple[tuple[Generation, Any], list[Tensor]]:
            (previous, memory), inputs = state, Inputs.at(data, row, None if active is None else active[row])
            skipped = may_skip and _none_due(previous, least_ess)
            outcome = self.stepper(fk, None if skipped else selection, previous, inputs)
            if observers:
                seen = Step(outcome)
                for observer in observers:
                    observer(seen)
            generation = outcome.generation
            outputs = [generation.weights.log_total, generation.weights.ess]
            if moments:
                outputs += generation.cloud.moments()
            if follow is not None:
                memory, kept = follow(memory, outcome)
                outputs += kept
            return (generation, memory), outputs

        start: Any = self.start, None
        (last, memory), (increments, ess, *kept) = scan(body, start, range(len(data)), compile=self.compile)
        increments, ess = self.guard.watch(increments)[..., 0].movedim(0, -1), ess[..., 0].movedim(0, -1)
        if check:
            check_weights(ess, fk.model, self.params, data, used_transition_density=type(fk.proposal) is not Proposal)
        else:
            increments, ess = torch.where(ess.isnan(), -torch.inf, increments), ess.nan_to_num()
        mean, variance = [kept.pop(0).movedim(0, -2) if moments else None for _ in range(2)]
        return FilterResult(increments.sum(-1), increments, ess, mean, variance, last.cloud), kept, memory


def running_options(filter_options: dict[str, Any]) -> dict[str, Any]:
    """Take out the options of `particle_filter` that go to a `Filter`'s call, and not to its construction."""
    return {name: filter_options.pop(name) for name in ("observers", "moments", "check") if name in filter_options}


def _none_due(previous: Generation | None, least_ess: float) -> bool:
    if previous is None:
        return True
    ess = previous.weights.ess
    return ess.item() >= least_ess if ess.numel() == 1 and runs_eagerly(ess) else any_known(ess < least_ess) is False


def adopt(cloud: Cloud, shape: Sequence[int], like: Tensor) -> Generation:
    """Broadcast another filter's cloud to `shape`, `(*batch, N)`, and resample it if its size differs."""
    x, carry = cloud.particles.to(like), None if cloud.carry is None else cloud.carry.to(like)
    log_weights = cloud.log_weights.to(like).expand(*shape[:-1], -1)
    if x.shape[-2] != shape[-1]:
        ancestors = multinomial(log_weights.softmax(-1), shape[-1])
        x, carry, log_weights = take(x, ancestors), take(carry, ancestors), like.new_zeros(shape)
    return Generation.of(Cloud(x.expand(*shape, -1), log_weights, carry))


def _batch_shape(
    model: StateSpaceModel, params: Params, data: Data, asked: Sequence[int], start: Cloud | None, state_size: int
) -> torch.Size:
    shapes = {"batch_shape": asked, "parameters": model.batch_shape(params), "data": data.batch_shape}
    if start is not None:
        shapes["start"] = start.particles.shape[:-2]
        if start.particles.shape[-2:] != (*start.log_weights.shape[-1:], state_size):
            got = f"{tuple(start.particles.shape)} and {tuple(start.log_weights.shape)}"
            raise SettingsError(f"start needs particles (..., N, {state_size}) and log weights (..., N), not {got}.")
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError as error:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise SettingsError(f"Batch shapes disagree: {listed}.") from error
