"""What a Markov kernel is, and how kernels compose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import where_rows

Info = dict[str, Tensor]
"""What a step reports, one value per chain."""

_WINDOW_ENDS = (0.04, 0.1, 0.2, 0.4, 0.85)  # as shares of warm-up; the rest tunes only the step size


class ChainState(NamedTuple):
    """Where a batch of chains stands.

    Attributes:
        params: Every parameter by name, fixed ones included, each `(chains, *shape)`.
        path: The latent states at all time steps, `(chains, T, d)`.
    """

    params: dict[str, Tensor]
    path: Tensor


def where_chains(chosen: Tensor, new: ChainState, old: ChainState) -> ChainState:
    """Return the `new` state for the `chosen` chains, and the `old` one for the rest."""
    params = {name: where_rows(chosen, value, old.params[name]) for name, value in new.params.items()}
    return ChainState(params, where_rows(chosen, new.path, old.path))


class Warmup(NamedTuple):
    """Where a step stands in warm-up: at `iteration`, counted from zero, of `length`.

    Warm-up is cut into windows of growing length. A kernel collects draws during a window and retunes at its end.

        |-|--|---|------|--------------|----|
        0        20%    40%            85%  100%
    """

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
    """A Markov transition that leaves the posterior p(params, path | data) invariant, for a batch of chains.

    A subclass defines `step`. Pass the class, or any function `(model, data, **options)` that returns a kernel, as
    the `sampler` of `torchsv.fit`, and check it first with `geweke_test`. A kernel that remembers anything between
    steps also defines `state_dict` and `load_state_dict`, since a fit rebuilds its kernel at every checkpoint.

    Attributes:
        name: What a run records as its sampler. By default it is the name of the class.
        description: A phrase that tells the user what a step does.
        particles: How many particles a step keeps for each time step and chain, for the estimate of memory.
    """

    name = ""
    description = ""
    particles = 0
    _needs_possible_start = True  # whether the density must be positive where the chains start

    def __init__(self, model: StateSpaceModel, data: Data) -> None:
        self.model, self.data = model, data
        self.name = self.name or type(self).__name__
        self.description = self.description or self.name

    @abstractmethod
    def step(self, state: ChainState, data: Data, warmup: Warmup | None = None) -> tuple[ChainState, Info]:
        """Move every chain once, without changing the tensors of `state` in place.

        Args:
            data: The observations to condition on. Read these and not `self.data`, since `geweke_test` passes new
                ones at every step, with one data set for each chain.
            warmup: None after warm-up. Until then the kernel may tune itself, and this has the `iteration` and
                the `length` of warm-up.

        Returns:
            The new state, and any figures to record by name, each `(chains,)`, such as an acceptance rate.
        """

    def state_dict(self) -> dict[str, Any]:
        """All that the kernel remembers, as tensors and plain values, so that a resumed run repeats exactly."""
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:  # noqa: B027
        """Restore what `state_dict` gave."""

    def tuning(self) -> dict[str, Any]:
        """The part of the tuning that still serves on similar data, such as the next window of a backtest."""
        return {}

    def load_tuning(self, tuning: dict[str, Any]) -> None:  # noqa: B027
        """Start from what `tuning` gave, so that a short warm-up is enough."""


class Composed(Kernel):
    """Kernels applied in turn, as in a Gibbs sampler. If each leaves the posterior invariant, so does the whole.

    Counts of gradients and of divergences add up. Any other figure comes from the first kernel that reports it.
    """

    _COUNTS = ("gradient_evaluations", "divergent")

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__(kernels[0].model, kernels[0].data)
        self.kernels = kernels
        self.particles = max(kernel.particles for kernel in kernels)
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
