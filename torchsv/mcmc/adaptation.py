"""Warm-up tuning of a Hamiltonian kernel: its step size and its mass matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class StepSize:
    """Stochastic approximation towards a target acceptance rate, for each chain on its own.

    The gain falls only when the error changes sign (Kesten 1958), so a bad start is left quickly.
    """

    def __init__(self, value: Tensor, target: float, largest: float) -> None:
        self.value, self.target, self.largest = value, target, largest
        self.restart()

    def restart(self) -> None:
        self._turns, self._error, self._log_sum = (torch.zeros_like(self.value) for _ in range(3))
        self._weight = 0.0

    def update(self, acceptance: Tensor) -> None:
        error = acceptance - self.target
        self._turns, self._error = self._turns + (error * self._error < 0), error
        self.value = (self.value * (error / (1 + self._turns) ** 0.75).exp()).clamp(1e-8, self.largest)
        self._log_sum = 0.97 * self._log_sum + self.value.log()
        self._weight = 0.97 * self._weight + 1

    def pooled(self) -> Tensor:
        """One value for all chains, from their recent ones."""
        logs = self._log_sum / self._weight if self._weight else self.value.log()
        return logs.quantile(0.5).exp().reshape(1)

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)


def mass_root(draws: Tensor, gradients: Tensor, labels: Sequence[str], *, conditional: bool) -> Tensor | None:
    """A square root of the inverse mass matrix, from a window's draws and gradients `(n, chains, size)`.

    It is the geometric mean of the draws' covariance and the inverse covariance of the gradients, which is
    exact for a Gaussian from very few draws. A kernel that moves the
    parameters `conditional` on the path takes the gradients alone, since the draws show the wider marginal.
    Returns None if the window is of no use.
    """
    count = (len(draws) - 1) * draws.shape[1]
    spread, force = ((v - v.mean(0)).flatten(0, 1).double().cpu() / count**0.5 for v in (draws, gradients))
    scale = 1 / force.norm(dim=0) if conditional else (spread.norm(dim=0) / force.norm(dim=0)).sqrt()
    if not (scale.isfinite() & (scale > 0)).all():
        return None
    spread, force = spread / scale, force * scale
    root = torch.zeros(len(scale), len(scale), dtype=torch.float64)
    for block in _blocks(force if conditional else spread, labels, count):
        ridge = len(block) / count * torch.eye(len(block))
        covariance = _power(force[:, block].T @ force[:, block] + ridge, -1)
        if not conditional:
            half, inverse_half = _power(covariance, 0.5), _power(covariance, -0.5)
            marginal = spread[:, block].T @ spread[:, block] + ridge
            covariance = half @ _power(inverse_half @ marginal @ inverse_half, 0.5) @ half
        root[block[:, None], block] = _power(covariance, 0.5)
    return (scale[:, None] * root).to(draws)


def _blocks(centred: Tensor, labels: Sequence[str], count: int) -> list[Tensor]:
    """Coordinates of one series share a dense block, and so do any that are plainly correlated."""
    from scipy.sparse.csgraph import connected_components

    unit = centred / centred.norm(dim=0)
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    series = torch.tensor([codes[label] for label in labels])
    linked = (series[:, None] == series) | ((unit.T @ unit).abs() > 0.3 + 6 / count**0.5)
    number, membership = connected_components(linked.numpy(), directed=False)
    return [torch.from_numpy(membership == block).nonzero().flatten() for block in range(number)]


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(1e-12) ** exponent) @ vectors.T
