"""Filters that keep their lineages, so that a whole path can be drawn from them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsv.core.model import StateSpaceModel
from torchsv.smc.cloud import take
from torchsv.smc.filter import FilterResult, particle_filter
from torchsv.smc.resampling import multinomial

History = list[tuple[Tensor, Tensor | None]]
"""Each step's particles, and their ancestors in the step before."""


def trace(history: History, index: Tensor) -> Tensor:
    """The lineage of the last step's particle `index`, `(*batch, 1)`, as `(*batch, steps, d)`."""
    states = []
    for x, ancestors in reversed(history):
        states.append(take(x, index))
        index = index if ancestors is None else ancestors.gather(-1, index)
    return torch.cat(states[::-1], -2)


def filter_path(
    model: StateSpaceModel, params: Mapping[str, Any], y: Any, **options: Any
) -> tuple[FilterResult, Tensor]:
    """A filter's result, and one path `(*batch, T, d)` drawn by its final weights."""
    history: History = []
    observers = [lambda step: history.append((step.filtered.particles, step.ancestors))]
    result = particle_filter(model, params, y, observers=observers, **options)
    return result, trace(history, multinomial(result.state.log_weights.exp(), 1))
