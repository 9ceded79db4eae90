"""Independent sequences under shared parameters, as one model of all their time steps laid end to end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.capabilities import capability
from torchsv.core.data import Context
from torchsv.core.distributions import as_vector
from torchsv.core.either import Either
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.priors import PriorSpec
from torchsv.errors import DataError

# These only guide an algorithm, so it does no harm that they take the sequences for one.
_APPROXIMATIONS = ("autoregression", "common_series", "shocks", "measurements", "guess")


class Panel(StateSpaceModel):
    """Sequences of the given `lengths` from one `model`, which starts afresh at the first step of each.

    There the model sees `context.t` at zero and no observation before. Steps past the end continue the last sequence.
    """

    first_steps: Tensor

    def __init__(self, model: StateSpaceModel, lengths: Sequence[int]) -> None:
        super().__init__()
        if not len(lengths) or min(lengths) < 1:
            raise DataError("A panel needs at least one sequence, and at least one time step in each.")
        self.model, self.declared, self.like = model, model.declared, model.like.clone()
        self.memory, self.observation_shape = model.memory, model.observation_shape
        counts = torch.tensor(list(lengths))
        self.register_buffer("first_steps", (counts.cumsum(0) - counts).repeat_interleave(counts).to(model.device))
        for name in _APPROXIMATIONS:
            setattr(self, name, capability(model, name))

    @classmethod
    def _as_stored(cls, model: StateSpaceModel, state: Mapping[str, Tensor]) -> StateSpaceModel:
        """Return `model` as a panel if the stored `state` is a panel's `state_dict`, and otherwise as it is."""
        if isinstance(model, Panel) or "first_steps" not in state:
            return model
        return cls(model, state["first_steps"].unique(return_counts=True)[1].tolist())

    def initial(self, params: Params, context: Context) -> Distribution:
        return self.model.initial(params, context)

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        own = self._within_sequence(params, context)
        fresh = self.model.initial(params, self.model.emission_context(own))
        return Either(own.t[..., 0] == 0, as_vector(fresh), as_vector(self.model.transition(params, x, own)))

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        return self.model.emission(params, x, self._within_sequence(params, context))

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
        return self.model.observe(params, x, y, self._within_sequence(params, context))

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor | None:
        return self.model.carry(params, x, y, self._within_sequence(params, context))

    def initial_carry(self, params: Params, context: Context) -> Tensor | None:
        return self.model.initial_carry(params, context)

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        return self.model.named_priors(name, y)

    def _within_sequence(self, params: Params, context: Context) -> Context:
        t = context.t - self.first_steps[context.t.clamp_max(len(self.first_steps) - 1)]
        own = replace(context, t=t, previous=torch.where(t == 0, 0, context.previous))
        if self.memory == "step" or own.carry is None:
            return own
        fresh = self.model.initial_carry(params, own)
        return own if fresh is None else own.with_carry(torch.where(t == 0, fresh, own.carry))
