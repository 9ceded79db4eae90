"""The rotations of the columns of Z, which the Wishart model's own filter drops, and a path needs again."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def turned_back(matrices: Tensor) -> Tensor:
    """Return the path of Z, `(T, p, K)`, from matrices that each follow `[L, 0]` of the day before, and not its Z.

    Each of the `matrices` is `[L, 0] R`, with a lower triangular L and an orthogonal R. So day t lacks the rotation
    `R[t-1] ... R[0]`.
    """
    lacking, lag = _rotations(matrices[:-1]), 1
    while lag < len(lacking):  # each round doubles the number of factors
        lacking, lag = torch.cat([lacking[:lag], lacking[lag:] @ lacking[:-lag]]), 2 * lag
    return torch.cat([matrices[:1], matrices[1:] @ lacking])


def _rotations(matrices: Tensor) -> Tensor:
    """Return each R, `(T, K, K)`, for an L with a positive diagonal."""
    turn, triangle = torch.linalg.qr(matrices.mT, mode="complete")
    negative = pad(triangle.diagonal(dim1=-2, dim2=-1), (0, turn.shape[-1] - matrices.shape[-2])) < 0
    return torch.where(negative[..., None], -turn.mT, turn.mT)
