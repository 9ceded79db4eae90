"""Gradients of a density in the states. They work under `torch.no_grad()` too, and leave no graph behind."""

from collections.abc import Callable

import torch
from torch import Tensor


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values of a function of each state in `x`, and their gradients, which have the shape of `x`."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = function(x)
        return values.detach(), gradient_of(values, x)


def gradient_of(values: Tensor, x: Tensor) -> Tensor:
    """Return the gradient in `x` of the sum of `values`, which is zero if they do not depend on it."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(values.sum(), x, materialize_grads=True)[0]
