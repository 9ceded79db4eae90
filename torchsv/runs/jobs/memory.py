"""Measures the memory that tensors take."""

import weakref
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class PeakMemory(TorchDispatchMode):
    """Counts the bytes of the tensors that torch makes, for as long as they live, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.peak, self._sizes = 0, dict[int, int]()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if (
                isinstance(tensor, Tensor)
                and tensor._base is None
                and id(tensor) not in self._sizes
                and not function.is_view
            ):
                self._sizes[id(tensor)] = tensor.nbytes
                weakref.finalize(tensor, self._sizes.pop, id(tensor))
        self.peak = max(self.peak, sum(self._sizes.values()))
        return result
