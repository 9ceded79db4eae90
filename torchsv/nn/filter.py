"""The particle filter as a differentiable module."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsv.core.check import check_model
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.space import ParameterSpace
from torchsv.errors import DataError, SettingsError, unknown_name
from torchsv.nn.estimators import FivoStepper, SoftStepper
from torchsv.smc.choose import choose_proposal
from torchsv.smc.cloud import check_settings
from torchsv.smc.filter import FilterResult, filter_days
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
        theta = space.unconstrain(model.as_params({**space.constrain(space.prior_median())[0], **(start or {})}))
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
            y = y.masked_fill(padding, torch.nan)
            covariates = None if covariates is None else torch.where(padding, 0, covariates)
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
            result = filter_days(stepper, None, data, moments=True)
        if lengths is None:
            return result
        increments = result.increments.masked_fill(padding[..., 0], 0)
        return result._replace(log_likelihood=increments.sum(-1), increments=increments)
