"""Backward kernels, which draw a parent for a state among the filter's particles of the step before.

A particle `x` with the filtering weight `w` is the parent of the state `later` with a chance proportional to
`w f(later | x)`, where `f` is the transition density. Below, `day` holds the N particles, and `later` is
`(*batch, M, d)`.
"""

import torch
from torch import Tensor

from torchsv.smc.cloud import Weights, normalise
from torchsv.smc.day import Day, log_transition
from torchsv.smc.resampling import multinomial


def backward_weights(log_weights: Tensor, log_densities: Tensor) -> Weights:
    """Return each particle's chance of being the parent of a given state, `w f(state | particle)`, normalised."""
    # A particle without weight may have overflowed.
    return normalise(torch.where(log_weights == -torch.inf, log_weights, log_weights + log_densities))


def exact_parents(day: Day, log_weights: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    """Draw each state's parent from all its chances, at a cost of `M N` densities.

    Returns:
        The parents' indices `(*batch, M)`, and a number `(*batch,)` that is NaN if some state has no possible parent.
    """
    weights = backward_weights(log_weights, log_transition(day, later.movedim(-2, 0)[..., None, :]))
    return multinomial(weights.values, 1)[..., 0].movedim(0, -1), weights.ess.sum(0)[..., 0]


def metropolis_parents(day: Day, ancestors: Tensor, candidates: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    """Move each state's parent by one Metropolis step, at a cost of `2 M` densities (Bunch and Godsill, 2013).

    The `ancestors` that the states had in the filter are already draws of the right distribution, so no burn-in is
    needed (Dau and Chopin, 2023). The `candidates` must have been drawn by the weights `w`, which then cancel from
    the acceptance ratio. Both are indices `(*batch, M)`. It returns the same as `exact_parents`.
    """
    both = day.select(torch.cat([ancestors, candidates], -1))
    present, proposed = log_transition(both, torch.cat([later.mT, later.mT], -1).mT).chunk(2, -1)
    accepted = torch.rand(present.shape, dtype=torch.float64, device=present.device).log() < proposed - present
    return torch.where(accepted, candidates, ancestors), present.sum(-1)
