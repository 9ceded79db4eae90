"""What a bank of filters does. It has one filter for each of some draws of the parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.model import StateSpaceModel
from torchsv.evaluation.tracking.scenarios import Scenarios, States
from torchsv.runs.sampling.posterior import Posterior

Saved = dict[str, Any]
"""Tensors and plain values, in lists and dicts, as a run stores them."""


class Filters(ABC):
    """A bank of filters at the end of a day. It never changes: `advance` returns the next day's bank.

    Attributes:
        thin_share: The share of effective draws under which the bank has thinned out.
        learns: Whether new days inform the parameters, or only the states.
    """

    thin_share: float
    learns = True

    @classmethod
    @abstractmethod
    def origin(cls, model: StateSpaceModel, posterior: Posterior, data: Data) -> Saved:
        """Return the little that `start` needs of a posterior, which was fitted to `data`."""

    @classmethod
    @abstractmethod
    def start(cls, model: StateSpaceModel, origin: Saved, data: Data) -> Self:
        """Return the bank at the end of the fitted `data`."""

    @classmethod
    @abstractmethod
    def before_data(cls, model: StateSpaceModel, posterior: Posterior) -> Self:
        """Return a bank that has seen no day yet. It is a small one, since it is to filter all the fitted days."""

    @classmethod
    @abstractmethod
    def from_state_dict(cls, model: StateSpaceModel, saved: Saved, day: Data) -> Self:
        """Restore a bank, whose last row was `day`."""

    @abstractmethod
    def state_dict(self) -> Saved:
        """Return all that the bank holds."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of filters."""

    @abstractmethod
    def advance(self, day: Data, *, learn: bool) -> tuple[Self, Tensor]:
        """Filter one row. Also return the log predictive density of its returns, on which all models compare.

        With `learn`, the row also informs the parameters. That is wrong for a day which their posterior has seen.
        """

    @abstractmethod
    def states(self, count: int) -> States:
        """Draw the last day's states, given the days up to it."""

    @abstractmethod
    def scenarios(self, count: int) -> Scenarios:
        """Draw what the next day depends on."""

    @property
    @abstractmethod
    def effective_draws(self) -> float:
        """The number of equally weighted draws that would give the parameters' mean as precisely as these do."""

    @property
    def is_thin(self) -> bool:
        """Whether so few draws are effective that new ones are needed."""
        return self.effective_draws < max(self.thin_share * len(self), min(2, len(self) / 2))
