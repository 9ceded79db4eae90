"""One declared parameter: its shape, labels, prior and any fixed values."""

from __future__ import annotations

import itertools
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

from torchsv.core.element_priors import ByElement
from torchsv.core.priors import PriorSpec, make_prior, with_element
from torchsv.errors import ModelError, SettingsError


class DeclaredParameter(nn.Module):
    """A parameter of a model, as made by `StateSpaceModel.declare`. It holds no current value: callers pass those.

    The prior's tensors are buffers, so that they follow `.to()` and `state_dict`.

    Attributes:
        labels: A label for each element, row by row, and `names` the same as "parameter[label]".
        fixed: Which elements are held, and `value` at what.
        free: The flat positions of the other elements.
        elementwise: Whether the elements are independent under the prior.
        spec: The prior as plain data, or None if it was given as a distribution.
    """

    fixed: Tensor
    value: Tensor

    def __init__(
        self,
        name: str,
        prior: Distribution | PriorSpec,
        shape: Sequence[int] | None,
        labels: Sequence[str] | None,
        like: Tensor,
    ) -> None:
        super().__init__()
        if shape is None:
            distribution = prior if isinstance(prior, Distribution) else make_prior(name, prior)
            shape = distribution.batch_shape + distribution.event_shape if labels is None else (len(labels),)
        self.name, self.shape = name, torch.Size(shape)
        if labels is None and self.shape:
            labels = [",".join(map(str, index)) for index in itertools.product(*map(range, self.shape))]
        if labels is not None and len(labels) != self.shape.numel():
            raise ModelError(f"{name} has the shape {tuple(self.shape)} but {len(labels)} labels.")
        self.labels = [""] if labels is None else list(labels)
        self.names = [name] if labels is None else [f"{name}[{label}]" for label in labels]
        self.register_buffer("fixed", torch.zeros(self.shape, dtype=torch.bool, device=like.device))
        self.register_buffer("value", like.new_zeros(self.shape))
        self.free = list(range(self.shape.numel()))  # `fixed` again, on the host
        self.register_load_state_dict_post_hook(_refresh_free)
        self.set_prior(prior)

    def set_prior(self, prior: Distribution | PriorSpec) -> None:
        distribution = prior if isinstance(prior, Distribution) else make_prior(self.name, prior)
        shape = distribution.batch_shape + distribution.event_shape
        if len(shape) > len(self.shape) or any(
            size not in (1, wanted) for size, wanted in zip(shape[::-1], self.shape[::-1], strict=False)
        ):
            raise SettingsError(f"{self.name} has the shape {tuple(self.shape)}, its prior {tuple(shape)}.")
        self.spec = None if isinstance(prior, Distribution) else dict(prior)
        self.elementwise = not distribution.event_shape
        self.hyper = nn.Module()

        def store(key: str, tensor: Tensor) -> Tensor:
            dtype = self.value.dtype if tensor.is_floating_point() else tensor.dtype
            self.hyper.register_buffer(key, tensor.detach().to(self.value.device, dtype).contiguous().clone())
            return tensor.detach()

        self._template = _map_tensors(distribution, store)

    def set_element_prior(self, prior: Distribution | PriorSpec, element: int) -> None:
        """Replace the prior of the element at a flat position, and leave the others theirs."""
        name = self.names[element]
        if not self.elementwise:
            raise SettingsError(
                f"The elements of {self.name} have a joint prior. For {name} to have its own, give {self.name} an "
                "independent one as well."
            )
        own = prior if isinstance(prior, Distribution) else make_prior(name, prior)
        if own.batch_shape + own.event_shape:
            raise SettingsError(f"{name} is one number, so its prior must be that of one number.")
        if self.spec is None or isinstance(prior, Distribution):
            self.set_prior(ByElement(self.prior, own, [element], self.shape))
        else:
            self.set_prior(with_element(self.spec, prior, element, self.shape))

    @property
    def prior(self) -> Distribution:
        """The prior, on the module's device. Its shape broadcasts against the parameter's."""
        distribution = _map_tensors(self._template, lambda key, _: self.hyper.get_buffer(key))
        assert isinstance(distribution, Distribution)
        return distribution

    def sample(self, batch_shape: Sequence[int]) -> Tensor:
        """Draws `(*batch_shape, *shape)` from the prior, with fixed elements at their values."""
        distribution = self.prior
        own = self.shape[: len(self.shape) - len(distribution.event_shape)]
        distribution = distribution if distribution.batch_shape == own else distribution.expand(own)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Singular sample")  # torch's Wishart says so of every sound draw
            drawn = distribution.sample(torch.Size(batch_shape))
        return torch.where(self.fixed, self.value, drawn.to(self.value.dtype))

    def log_prior(self, value: Tensor) -> Tensor:
        """The log prior density of the elements that are not fixed, one number per batch element."""
        batch_shape = value.shape[: value.ndim - len(self.shape)]
        if not self.free:
            return value.new_zeros(batch_shape)
        terms = self.prior.log_prob(value).reshape(*batch_shape, -1)
        return (terms if len(self.free) == len(self.names) else terms[..., self.free]).sum(-1)

    def fix(self, value: Any, element: int | None = None) -> None:
        """Hold the whole parameter, or one element of it, at `value`."""
        if element is not None and not self.elementwise:
            raise SettingsError(f"{self.name} has a joint prior, so it can be fixed only as a whole.")
        held, fixed = self.value.clone(), self.fixed.clone()
        try:
            given = torch.as_tensor(value, dtype=held.dtype, device=held.device)
            (held if element is None else held.view(-1)[element]).copy_(given)
        except (RuntimeError, TypeError, ValueError) as error:
            raise SettingsError(f"{self.name}, of shape {tuple(self.shape)}, cannot be {value!r}.") from error
        (fixed if element is None else fixed.view(-1)[element]).fill_(True)
        inside = self.prior.support.check(held)  # type: ignore[union-attr]
        if not held.isfinite().all() or not (inside | ~fixed if self.elementwise else inside).all():
            raise SettingsError(f"{self.name} cannot be fixed at {value}, outside the support of its prior.")
        self.value, self.fixed = held, fixed
        _refresh_free(self)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.shape)}, prior={self.spec or type(self._template).__name__}"


def _refresh_free(parameter: DeclaredParameter, _keys: Any = None) -> None:
    parameter.free = (~parameter.fixed).flatten().nonzero().flatten().tolist()


def _map_tensors(node: Any, function: Callable[[str, Tensor], Tensor], key: str = "") -> Any:
    """A copy of a distribution with `function` applied to each tensor in it, however deeply nested."""
    if isinstance(node, Tensor):
        return function(key.strip("_"), node)
    if isinstance(node, weakref.ReferenceType):  # a transform's cached inverse
        return None
    if type(node) in (list, tuple):
        return type(node)(_map_tensors(item, function, f"{key}_{i}") for i, item in enumerate(node))
    if isinstance(node, Distribution | Transform | Constraint):
        clone = object.__new__(type(node))
        clone.__dict__.update({k: _map_tensors(v, function, f"{key}_{k}") for k, v in vars(node).items()})
        return clone
    return node
