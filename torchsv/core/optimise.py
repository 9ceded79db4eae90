"""Maximum likelihood for the small models that the library fits by itself."""

from collections.abc import Callable

import torch
from torch import Tensor


def maximise(objective: Callable[[], Tensor], *free: Tensor, iterations: int = 40) -> None:
    """Change the tensors `free` in place, by L-BFGS."""
    optimiser = torch.optim.LBFGS(
        [t.requires_grad_() for t in free], max_iter=iterations, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        loss = -objective()
        loss.backward()
        return loss

    optimiser.step(closure)
    for tensor in free:
        tensor.requires_grad_(False)
