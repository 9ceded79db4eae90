"""What a Markov kernel is, and how kernels compose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.model import StateSpaceModel

Info = dict[str, Tensor]
"""What a step reports, one value per chain."""

_WINDOW_ENDS = (0.04, 0.1, 0.2, 0.4, 0.85)  # as shares of warm-up; the rest tunes only the step size


class ChainState(NamedTuple):
    """Parameters `(chains, *shape)` and the path `(chains, T, d)`."""

    params: dict[str, Tensor]
    path: Tensor


class Warmup(NamedTuple):
    """Where a step stands in warm-up. Tuning changes at the ends of windows of growing length."""

    iteration: int
    length: int

    @property
    def ends_window(self) -> bool:
        return self.iteration + 1 in self._ends

    @property
    def ends_last_window(self) -> bool:
        return self.iteration + 1 == max(self._ends, default=0)

    @property
    def in_last_window(self) -> bool:
        return self.iteration >= _WINDOW_ENDS[-2] * self.length

    @property
    def is_last(self) -> bool:
        return self.iteration + 1 == self.length

    @property
    def _ends(self) -> list[int]:
        return [end for share in _WINDOW_ENDS if (end := round(share * self.length)) >= 10]


class Kernel(ABC):
    """A move that leaves p(params, path | data) invariant. It may tune itself only during warm-up."""

    name = ""
    description = ""

    def __init__(self, model: StateSpaceModel, data: Data) -> None:
        self.model, self.data = model, data

    @abstractmethod
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        """One move of every chain. `data` differs from `self.data` only in Geweke's test."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values from which later steps repeat exactly."""
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:  # noqa: B027
        """Restore what `state_dict` gave."""

    def tuning(self) -> dict[str, Any]:
        """The part of the tuning that still serves on similar data."""
        return {}

    def load_tuning(self, tuning: dict[str, Any]) -> None:  # noqa: B027
        """Start from what `tuning` gave, so that a short warm-up is enough."""


class Composed(Kernel):
    """Kernels applied in turn. Their counts add up; other reports of the same name come from the first."""

    _COUNTS = ("gradient_evaluations", "divergent")

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__(kernels[0].model, kernels[0].data)
        self.kernels = kernels
        self.name = "+".join(dict.fromkeys(kernel.name for kernel in kernels))
        self.description = ", then ".join(kernel.description for kernel in kernels)

    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        report: Info = {}
        for kernel in self.kernels:
            state, info = kernel.step(state, data, warmup)
            for key, value in info.items():
                counted = key in self._COUNTS and key in report
                report[key] = report[key] + value if counted else report.get(key, value)
        return state, report

    def state_dict(self) -> dict[str, Any]:
        return {"kernels": [kernel.state_dict() for kernel in self.kernels]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for kernel, own in zip(self.kernels, saved["kernels"], strict=True):
            kernel.load_state_dict(own)

    def tuning(self) -> dict[str, Any]:
        return {"kernels": [kernel.tuning() for kernel in self.kernels]}

    def load_tuning(self, tuning: dict[str, Any]) -> None:
        for kernel, own in zip(self.kernels, tuning["kernels"], strict=True):
            kernel.load_tuning(own)
