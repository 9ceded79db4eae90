"""Tables that are made into tensors once, since each copy to a device makes the host wait and spoils a CUDA graph."""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.utils._python_dispatch import _disable_current_modes

from torchsv.ops.operator import runs_eagerly


def constant(values: tuple[Any, ...], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return the numbers in a nest of tuples on the device of `like`, by default in its dtype. Never change them."""
    dtype = dtype or like.dtype
    if torch.compiler.is_compiling() or like.is_meta or (not runs_eagerly(like) if like.is_cpu else is_fake(like)):
        return torch.tensor(values, dtype=dtype, device=like.device)
    return _kept(values, dtype, like.device)


@cache  # nothing is ever dropped, since a CUDA graph may hold its address
def _kept(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The tensor outlives whatever records or transforms this call, so it is made out of their sight."""
    with _disable_current_modes(), torch._C._DisableFuncTorch(), torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device="cpu").to(device)
