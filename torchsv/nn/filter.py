"""The particle filter as a differentiable module."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsv.core.data import Data
from torchsv.core.devices import any_known
from torchsv.core.distributions import unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.core.space import ParameterSpace
from torchsv.errors import DataError, SettingsError, unknown_name
from torchsv.nn.estimators import FivoSelection, SoftSelection
from torchsv.nn.marginal import marginal_step
from torchsv.nn.transport import transport_step
from torchsv.smc.checks import check_memory, check_settings, require_backward_kernel
from torchsv.smc.cloud import Cloud
from torchsv.smc.filter import Filter, FilterResult
from torchsv.smc.proposals import Proposal
from torchsv.smc.resampling import Resampling, resolve_resampler
from torchsv.smc.selection import Selection
from torchsv.smc.step import Step, Stepper, step

GRADIENTS = ("score", "soft", "fivo", "transport", "marginal")


class ParticleFilter(nn.Module):
    """A differentiable filter. Gradients reach the model, a proposal that is a module, and the inputs.

    The model's declared parameters become one unconstrained `nn.Parameter`, `theta`.

    Args:
        start: Their first values. Those left out start at the prior's median, or under a vague prior at a value of
            order one.
        gradient: "score" is consistent for the log-likelihood's gradient. So is "marginal", which varies less over
            a long sequence. "soft", "fivo" and "transport" are biased; "fivo" is the one for learning a proposal.
            "marginal" and "transport" cost the square of the particles.
        softness: The uniform distribution's share in soft resampling.
        regularisation: The entropy's weight in optimal transport. Less of it gives less bias, and takes longer.
        proposal: As in `smc.particle_filter`, and so are `ess_threshold`, `resampling` and `compile`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        particles: int = 100,
        *,
        start: Mapping[str, Any] | None = None,
        proposal: str | Proposal = "bootstrap",
        gradient: str = "score",
        softness: float = 0.3,
        ess_threshold: float = 0.5,
        resampling: Resampling = "systematic",
        compile: bool = False,
        regularisation: float = 0.1,
    ) -> None:
        super().__init__()
        check_settings(particles, ess_threshold)
        if gradient not in GRADIENTS:
            raise SettingsError(unknown_name("gradient", gradient, GRADIENTS))
        if not 0 < softness <= 1:
            raise SettingsError(f"softness must be over 0 and at most 1, not {softness}.")
        if not 0.001 <= regularisation <= 100:
            raise SettingsError(f"regularisation must be from 0.001 to 100, not {regularisation}.")
        self.regularisation = regularisation
        self.model, self.particles, self.proposal = model, particles, proposal
        self.gradient, self.softness, self.ess_threshold = gradient, softness, ess_threshold
        resolve_resampler(resampling)  # so that a wrong name is refused here
        self.resampling, self.compiles = resampling, compile
        space = ParameterSpace(model)
        theta = space.unconstrain(model.as_params({**space.central_params(), **(start or {})}))
        if theta.ndim != 1 or not theta.isfinite().all():
            raise SettingsError("start must give one value for a parameter, inside the support of its prior.")
        self.theta = nn.Parameter(theta.detach().clone())

    def params(self) -> dict[str, Tensor]:
        """Return the model's declared parameters as they stand, differentiable in `theta`."""
        return ParameterSpace(self.model).constrain(self.theta)[0]

    def forward(
        self,
        y: Tensor | Data,
        lengths: Tensor | None = None,
        *,
        covariates: Tensor | None = None,
        params: Mapping[str, Any] | None = None,
        start: Cloud | None = None,
        observers: Sequence[Callable[[Step], object]] = (),
        check: bool = True,
    ) -> FilterResult:
        """Filter `y`, `(*batch, T, m)`, and return the log-likelihoods with the filtered moments.

        Args:
            lengths: Each sequence's number of time steps, `(*batch,)`. Later steps are missing, whatever they hold:
                they add nothing, and their moments are forecasts.
            covariates: The rows `(*batch, T, k)` that the model reads as `context.covariates`.
            params: Values, such as a network's output, that replace some of the module's own parameters.
            start: The `state` of an earlier result, to go on from. Give `y` as `data.days(first, last)` with it, so
                that the model knows the time and the observation before.
            observers: Each is called with every `Step`.
            check: Raise if a sequence is impossible, so that all its weights vanish. Otherwise its log-likelihood
                is minus infinity, and the batch is filtered again without its later steps, so that the gradient of
                the other sequences is sound. Observers then see both runs.
        """
        model = self.model
        if lengths is not None and not isinstance(y, Data):  # padding may hold what Data refuses
            rows = y.flatten(-max(1, len(model.observation_shape))).to(model.dtype)
            y = Data(*_without(_padding(rows, lengths), rows, covariates))
        values, data = model.as_params({**self.params(), **(params or {})}), model.as_data(y, covariates)
        padding = None if lengths is None else _padding(data.y, lengths)
        run = partial(self._filter, values, data, start=start, observers=observers, check=check)
        return run(padding) if check else _despite_impossible(run, padding, model.device)

    def _filter(
        self, params: Params, data: Data, padding: Tensor | None, *, start: Cloud | None, **running: Any
    ) -> FilterResult:
        if padding is not None:
            before = None if data.before is None else torch.where(padding[..., :1], 0, data.before)
            data = Data(*_without(padding, data.y, data.covariates), first_day=data.first_day, before=before)
        options: dict[str, Any] = {"particles": self.particles, "proposal": self.proposal, "compile": self.compiles}
        options |= {"start": start, "padded": padding is not None, "stepper": self._stepper(params, data)}
        with unvalidated():
            result = Filter(self.model, params, data, self._selection(), **options)(moments=True, **running)[0]
        if padding is None:
            return result
        increments = result.increments.masked_fill(padding, 0)  # they are zero already, but for rounding
        return result._replace(log_likelihood=increments.sum(-1), increments=increments)

    def _stepper(self, params: Params, data: Data) -> Stepper:
        if self.gradient not in ("transport", "marginal"):
            return step
        filters = torch.broadcast_shapes(data.batch_shape, self.model.batch_shape(params)).numel()
        check_memory(self.model, 3 * filters * self.particles**2 * (len(data) if torch.is_grad_enabled() else 1))
        if self.gradient == "transport":
            return partial(transport_step, regularisation=self.regularisation)
        require_backward_kernel(self.model, params, data)
        return marginal_step

    def _selection(self) -> Selection:
        resampler = resolve_resampler(self.resampling)
        if self.gradient == "soft":
            return SoftSelection(resampler, self.ess_threshold, self.softness)
        return (FivoSelection if self.gradient == "fivo" else Selection)(resampler, self.ess_threshold)


def _padding(y: Tensor, lengths: Tensor) -> Tensor:
    """Return which time steps, `(*batch, T)`, lie past the end of their sequence."""
    lengths = torch.as_tensor(lengths, device=y.device)
    if lengths.shape != y.shape[:-2] or any_known((lengths < 0) | (lengths > y.shape[-2])):
        raise DataError(f"lengths must hold 0 to {y.shape[-2]} time steps for each sequence of {tuple(y.shape)}.")
    return torch.arange(y.shape[-2], device=y.device) >= lengths[..., None]


def _without(padding: Tensor, y: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Mark the steps that are `padding` as missing, and clear their covariates."""
    gone = padding[..., None]
    return torch.where(gone, torch.nan, y), None if covariates is None else torch.where(gone, 0, covariates)


def _despite_impossible(
    run: Callable[[Tensor | None], FilterResult], padding: Tensor | None, device: torch.device
) -> FilterResult:
    """Pad each impossible sequence from where it fails, since its NaN would spoil the gradient of all."""
    seed, impossible = int(torch.randint(2**62, (), device="cpu")), None
    while True:
        with seeded(seed, device):
            result = run(padding)
        lost = (result.ess == 0).cummax(-1).values
        if not any_known(lost if padding is None else lost & ~padding):
            break
        impossible = lost if impossible is None else impossible | lost
        padding = lost if padding is None else padding | lost
    if impossible is None:
        return result
    increments = result.increments.masked_fill(impossible, -torch.inf)
    return result._replace(
        log_likelihood=increments.sum(-1), increments=increments, ess=result.ess.masked_fill(impossible, 0)
    )
