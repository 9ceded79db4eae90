"""Log densities of whole paths as operators, each with a plain torch reference and a compiled CPU kernel.

A kernel returns its gradients along with its value, since they share nearly all of their work. So these operators
are differentiable in one pass, which those of `torchsv.ops.operator` are not.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsv.ops.cpu.compiling import available, in_threads
from torchsv.ops.operator import is_transformed, runs_eagerly

_ELEMENTS_FOR_A_THREAD = 200_000


class DensityOperator:
    """The operator `torch.ops.torchsv.<name>`, which maps tensors to a log density and its gradients.

    Calling this object returns the log density `(*batch,)` alone. It runs the kernel on the CPU where Numba can be
    imported. On other devices, and under the transforms of `torch.func`, it runs the reference.

    The kernel is the function `log_density` of the module `torchsv.ops.cpu.<name>`. It gets contiguous float64
    arrays with one batch dimension. That of a constant may have size one, if the whole batch shares it.

    Args:
        reference: The definition, in plain torch: `reference(*inputs, *constants, *flags)`.
        event_dims: For each input, how many of its dimensions follow the batch. Inputs are differentiated.
    """

    def __init__(self, name: str, reference: Callable[..., Tensor], event_dims: Sequence[int]) -> None:
        self.name, self.reference, self.event_dims = name, reference, tuple(event_dims)

        count = len(event_dims)

        # One list and a string of digits, since compiled code cannot pass an empty list.
        def compute(tensors: Sequence[Tensor], flags: str) -> list[Tensor]:
            return self.run_kernel(tensors[:count], tensors[count:], [flag == "1" for flag in flags])

        def shapes(tensors: Sequence[Tensor], _flags: str) -> list[Tensor]:
            batch = tensors[0].shape[: -self.event_dims[0]]
            return [tensors[0].new_empty(batch), *(tensor.new_empty(tensor.shape) for tensor in tensors[:count])]

        schema = "(Tensor[] tensors, str flags) -> Tensor[]"  # which older versions of torch cannot infer
        self.registered = torch.library.custom_op(
            f"torchsv::{name}", compute, mutates_args=(), device_types="cpu", schema=schema
        )
        self.registered.register_fake(shapes)

    def __call__(
        self, inputs: Sequence[Tensor], constants: Sequence[Tensor] = (), flags: Sequence[bool] = ()
    ) -> Tensor:
        """The batch shapes of the inputs and constants broadcast. A constant has two dimensions after its batch."""
        if not inputs[0].is_cpu or is_transformed() or not _has_numba():
            return self.reference(*inputs, *constants, *flags)
        batches = [tensor.shape[:-dims] for tensor, dims in zip(inputs, self.event_dims, strict=True)]
        batch = _broadcast([*batches, *(constant.shape[:-2] for constant in constants)])
        inputs = [
            tensor if own == batch else tensor.expand(*batch, *tensor.shape[len(own) :])
            for tensor, own in zip(inputs, batches, strict=True)
        ]
        constants = [c if c.ndim == 2 else c.expand(*batch, -1, -1) for c in constants]
        if runs_eagerly(inputs[0]):  # the dispatcher costs more than a small kernel does
            return _EagerKernel.apply(self, constants, flags, *inputs)
        digits = "".join("1" if flag else "0" for flag in flags)
        value, *gradients = self.registered([*(tensor.detach() for tensor in inputs), *constants], digits)
        return _WithGradients.apply(value, *gradients, *inputs)

    @cached_property
    def _kernel(self) -> Callable[..., Any]:
        """It is imported on first use, since importing Numba is slow."""
        return import_module(f"torchsv.ops.cpu.{self.name}").log_density

    def run_kernel(self, inputs: Sequence[Tensor], constants: Sequence[Tensor], flags: Sequence[bool]) -> list[Tensor]:
        """Return the value and then the gradient in each input. The inputs share one batch shape."""
        batch, dtype = inputs[0].shape[: -self.event_dims[0]], inputs[0].dtype
        count = math.prod(batch)
        arrays = [_as_array(tensor).reshape(count, *tensor.shape[len(batch) :]) for tensor in inputs]
        shared = [_as_array(c).reshape(math.prod(c.shape[:-2]), *c.shape[-2:]) for c in constants]
        pieces: dict[int, Any] = {}

        def work(rows: slice) -> None:
            own = (array[rows] if len(array) > 1 else array for array in shared)
            pieces[rows.start or 0] = self._kernel(*(array[rows] for array in arrays), *own, *flags)

        in_threads(work, count, least=1 + _ELEMENTS_FOR_A_THREAD * count // max(array.size for array in arrays))
        ordered = [pieces[start] for start in sorted(pieces)]
        results = ordered[0] if len(ordered) == 1 else map(np.concatenate, zip(*ordered, strict=True))
        shapes = batch, *(tensor.shape for tensor in inputs)
        tensors = [torch.from_numpy(array.reshape(shape)) for array, shape in zip(results, shapes, strict=True)]
        return tensors if dtype == torch.float64 else [tensor.to(dtype) for tensor in tensors]


class _EagerKernel(torch.autograd.Function):
    """Runs the kernel directly, and keeps its gradients for the backward pass."""

    @staticmethod
    def forward(ctx: Any, operator: DensityOperator, constants: Any, flags: Any, *inputs: Tensor) -> Tensor:
        value, *ctx.gradients = operator.run_kernel(inputs, constants, flags)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if (grad == 1).all():  # as when a sum is differentiated, which saves a pass over each path
            return None, None, None, *ctx.gradients
        return None, None, None, *_scaled(ctx.gradients, grad)


class _WithGradients(torch.autograd.Function):
    """Ties the registered operator's value to its inputs: `apply(value, *gradients, *inputs)`."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors[: len(tensors) // 2])
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        gradients = ctx.saved_tensors
        return None, *[None] * len(gradients), *_scaled(gradients, grad)


def _scaled(gradients: Sequence[Tensor], grad: Tensor) -> list[Tensor]:
    return [gradient * grad.reshape(grad.shape + (1,) * (gradient.ndim - grad.ndim)) for gradient in gradients]


def _as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(), np.float64)


def _broadcast(shapes: Sequence[torch.Size]) -> torch.Size:
    """Like `torch.broadcast_shapes`, which is slow, but quick in the usual case that all batches are alike."""
    batched = [shape for shape in shapes if shape] or shapes
    return batched[0] if all(shape == batched[0] for shape in batched) else torch.broadcast_shapes(*batched)


def _has_numba() -> bool:
    return available()


# This is all that `torch.compiler.assume_constant_result` does, whose import would add seconds to every command.
_has_numba._dynamo_marked_constant = True  # type: ignore[attr-defined]
