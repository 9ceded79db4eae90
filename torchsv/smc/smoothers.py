"""Smoothers: the state of each day given later days too."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsv.core.distributions import as_vector, unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import seeded
from torchsv.errors import ModelError, SettingsError
from torchsv.smc.cloud import Cloud, take
from torchsv.smc.filter import particle_filter
from torchsv.smc.resampling import multinomial
from torchsv.smc.step import Step


@torch.no_grad()
def backward_sample(
    model: StateSpaceModel,
    params: Mapping[str, Any],
    y: Any,
    *,
    paths: int = 100,
    covariates: Any = None,
    seed: int | None = None,
    **filter_options: Any,
) -> Tensor:
    """Paths `(*batch, paths, T, d)` by forward filtering and backward sampling (Godsill, Doucet and West, 2004).

    It keeps every day's particles, and a day costs `paths` times `particles` transition densities.
    """
    if model.memory == "path":
        raise ModelError(
            f"{type(model).__name__} remembers its whole path, which backward sampling would ignore. "
            "Use fixed_lag_smooth."
        )
    if paths < 1:
        raise SettingsError(f"paths must be at least 1, not {paths}.")
    values, data = model.as_params(params), model.as_data(y, covariates)
    clouds: list[Cloud] = []
    with seeded(seed, model.device), unvalidated():
        particle_filter(model, values, data, observers=[lambda step: clouds.append(step.filtered)], **filter_options)
        spread = model.broadcast(values, 1)
        last = clouds.pop()
        states = [_rows(last.particles, multinomial(last.log_weights.exp(), paths))]
        for row in range(len(data) - 1, 0, -1):
            x, log_weights, carry = clouds.pop()
            law = as_vector(model.transition(spread, x, data.at(row, particles=True)[1].with_carry(carry)))
            backward = log_weights + law.log_prob(states[-1].movedim(-2, 0)[..., None, :])
            states.append(_rows(x, multinomial(backward.softmax(-1), 1)[..., 0].movedim(0, -1)))
    return torch.stack(states[::-1], -2)


@torch.no_grad()
def fixed_lag_smooth(
    model: StateSpaceModel, params: Mapping[str, Any], y: Any, *, lag: int = 20, **filter_options: Any
) -> tuple[Tensor, Tensor]:
    """The mean and variance `(*batch, T, d)` of each day's state, given the days up to `lag` later.

    It follows the filter's lineages (Kitagawa and Sato, 2001), in memory that grows with `lag` and not with T.
    """
    if lag < 0:
        raise SettingsError(f"The lag cannot be negative, but is {lag}.")
    window: list[Tensor] = []
    moments: list[tuple[Tensor, Tensor]] = []

    def follow(step: Step) -> None:
        if step.ancestors is not None:
            window[:] = [take(x, step.ancestors) for x in window]
        window.append(step.filtered.particles)
        if len(window) > lag:
            moments.append(Cloud(window.pop(0), step.filtered.log_weights).moments())

    last = particle_filter(model, params, y, observers=[follow], **filter_options).state
    moments += [Cloud(x, last.log_weights).moments() for x in window]
    mean, variance = (torch.stack(column, -2) for column in zip(*moments, strict=True))
    return mean, variance


def _rows(particles: Tensor, indices: Tensor) -> Tensor:
    return take(particles, indices).expand(*indices.shape, -1)
