"""Particle filters as modules."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsv.core.check import check_model
from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import seeded
from torchsv.core.space import ParameterSpace
from torchsv.errors import DataError, SettingsError, unknown_name
from torchsv.nn.estimators import FivoStepper, SoftStepper
from torchsv.smc.choose import choose_proposal
from torchsv.smc.cloud import Cloud, check_settings, check_weights
from torchsv.smc.filter import DailyRecord, FilterResult, particle_filter
from torchsv.smc.proposals import Proposal
from torchsv.smc.resampling import systematic
from torchsv.smc.step import Stepper

GRADIENTS = ("score", "soft", "fivo")


class ParticleFilter(nn.Module):
    """A differentiable filter. Gradients reach the model, a proposal that is a module, and the inputs.

    The model's declared parameters become one unconstrained `nn.Parameter`, `theta`.

    Args:
        start: Their first values. Those left out start at the prior's median.
        gradient: "score" is consistent for the log-likelihood's gradient. "soft" and "fivo" are biased, and vary
            less; "fivo" is the one for learning a proposal.
        softness: The uniform's share in soft resampling.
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
    ) -> None:
        super().__init__()
        check_settings(particles, ess_threshold)
        if gradient not in GRADIENTS:
            raise SettingsError(unknown_name("gradient", gradient, GRADIENTS))
        if not 0 < softness <= 1:
            raise SettingsError(f"softness must be over 0 and at most 1, not {softness}.")
        self.model, self.particles, self.proposal = model, particles, proposal
        self.gradient, self.softness, self.ess_threshold = gradient, softness, ess_threshold
        space = ParameterSpace(model)
        with seeded(0, model.device):
            median = space.unconstrain(model.sample_prior((101,))).expand(101, -1).sort(0).values[50]
        theta = space.unconstrain(model.as_params({**space.constrain(median)[0], **(start or {})}))
        if theta.ndim != 1 or not theta.isfinite().all():
            raise SettingsError("start must give one value for a parameter, inside the support of its prior.")
        self.theta = nn.Parameter(theta.detach().clone())

    def params(self) -> dict[str, Tensor]:
        """The declared parameters, as they stand."""
        return ParameterSpace(self.model).constrain(self.theta)[0]

    def forward(
        self,
        y: Tensor,
        lengths: Tensor | None = None,
        *,
        covariates: Tensor | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> FilterResult:
        """Filter `y`, `(*batch, T, m)`. `params`, such as a network's output, replace some of the module's own.

        Days past a series' length are missing, whatever they hold: they add nothing, and their moments are forecasts.
        """
        if lengths is not None:
            lengths = torch.as_tensor(lengths, device=y.device)
            if lengths.shape != y.shape[:-2] or (lengths < 0).any() or (lengths > y.shape[-2]).any():
                raise DataError(f"lengths must hold 0 to {y.shape[-2]} days for each series of {tuple(y.shape)}.")
            padding = (torch.arange(y.shape[-2], device=y.device) >= lengths[..., None])[..., None]
            y, covariates = (
                y.masked_fill(padding, torch.nan),
                None if covariates is None else torch.where(padding, 0, covariates),
            )
        model = self.model
        values, data = model.as_params({**self.params(), **(params or {})}), model.as_data(y, covariates)
        check_model(model, values, data)
        shape = (*torch.broadcast_shapes(model.batch_shape(values), data.batch_shape), self.particles)
        steppers: dict[str, Any] = {
            "score": Stepper,
            "fivo": FivoStepper,
            "soft": partial(SoftStepper, softness=self.softness),
        }
        with unvalidated():
            proposal = choose_proposal(self.proposal, model, values, data)
            stepper = steppers[self.gradient](model, values, shape, proposal, systematic, self.ess_threshold)
            cloud, days = None, DailyRecord(len(data))
            for row in range(len(data)):
                step = stepper(cloud, data, row)
                cloud = step.filtered
                days.append(step.weights.log_total, step.weights.ess, *cloud.moments())
        increments, ess, mean, variance = days.stacked()
        check_weights(ess[..., 0], data.first_day)
        increments = (increments if lengths is None else increments.masked_fill(padding, 0))[..., 0]
        return FilterResult(increments.sum(-1), increments, ess[..., 0], mean, variance, step.filtered)


class StreamingFilter:
    """Takes one observation at a time, in constant memory. It keeps no gradients.

    Attributes:
        cloud: The filtered particles of the last day.
        log_likelihood: Of all days so far.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        params: Mapping[str, Any],
        particles: int = 1000,
        *,
        proposal: str | Proposal = "bootstrap",
    ) -> None:
        if proposal == "twisted":
            raise SettingsError("The twisted proposal reads the days ahead, which a streaming filter does not have.")
        self.model, self.params, self.particles, self.proposal = (model, model.as_params(params), particles, proposal)
        self.cloud: Cloud | None = None
        self.log_likelihood, self.days = model.like.clone(), 0
        self._previous: Tensor | None = None

    @torch.no_grad()
    def step(self, y: Any, covariates: Any = None) -> FilterResult:
        """Filter one day, `(*batch, m)`. The result is that of a series of this one day."""
        rows = [
            None
            if v is None
            else torch.atleast_1d(torch.as_tensor(v, dtype=self.model.dtype, device=self.model.device))[..., None, :]
            for v in (y, covariates)
        ]
        day = Data(*rows, first_day=self.days, before=self._previous)
        result = particle_filter(
            self.model,
            self.params,
            day,
            particles=self.particles,
            proposal=self.proposal,
            start=self.cloud,
            moments=True,
        )
        self.cloud, self._previous, self.days = result.state, day.y[..., 0, :].clone(), self.days + 1
        self.log_likelihood = self.log_likelihood + result.log_likelihood
        return result
