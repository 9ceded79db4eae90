"""Proposals: where a day's particles are drawn from, and which parents deserve offspring."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.distributions import as_vector
from torchsv.smc.day import Day


class Proposal:
    """The bootstrap proposal, and the base of all others. A subclass may also be an `nn.Module`.

    The weights correct for both methods, so they change the variance of the results and nothing else.
    """

    def propose(self, day: Day) -> Distribution:
        """The distribution of the day's particles. It must cover the support of `day.prior`."""
        return day.prior

    def look_ahead(self, day: Day) -> Tensor | None:
        """Finite log scores `(*batch, N)` of the parents `day.x`, added to their log weights to resample."""
        return None

    def log_ratio(self, day: Day, law: Distribution, x: Tensor, score: Tensor | None) -> Tensor | None:
        """The log of prior over proposal at `x`, or None for zero. `score` is each parent's look-ahead."""
        if law.has_rsample or not torch.is_grad_enabled():
            return None if law is day.prior else day.prior.log_prob(x) - law.log_prob(x)
        # No gradient passes through such draws, so the prior's must pass through the weight.
        return day.prior.log_prob(x) - law.log_prob(x).detach()


class ModelProposal(Proposal):
    """From a model's optional methods `proposal`, `initial_proposal` and `look_ahead`."""

    def __init__(self, *, auxiliary: bool) -> None:
        self.auxiliary = auxiliary

    def propose(self, day: Day) -> Distribution:
        if day.x is None:
            method = _method(day, "initial_proposal")
            return as_vector(method(day.params, day.y, day.context)) if method else day.prior
        method = _method(day, "proposal")
        return as_vector(method(day.params, day.x, day.y, day.context)) if method else day.prior

    def look_ahead(self, day: Day) -> Tensor | None:
        if not self.auxiliary:
            return None
        method = _method(day, "look_ahead")
        return method(day.params, day.x, day.y, day.context) if method else None


def _method(day: Day, name: str) -> Callable | None:
    return getattr(day.model, name, None)
