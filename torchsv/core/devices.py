"""Moving saved state between devices."""

from typing import Any

import torch
from torch import Tensor


def to_device(value: Any, device: torch.device | str) -> Any:
    """The same nest of lists and dicts, with its tensors moved."""
    if isinstance(value, dict):
        return {key: to_device(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [to_device(item, device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value
