"""One-off trials of a model: of its shapes, since a silent broadcast is the commonest mistake, and of its density."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from torchsv.core.data import Context, Data
from torchsv.core.devices import any_known
from torchsv.core.distributions import Flattened, as_vector, broadcast_shape, draw, unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.errors import ModelError, SettingsError, TorchsvWarning


def check_model(model: StateSpaceModel, params: Params, data: Data) -> int:
    """Run one time step on a few particles, raise if a shape is wrong, and return the size of the state."""
    if model.memory not in ("step", "path"):
        raise ModelError(f'A model\'s memory must be "step" or "path", not {model.memory!r}.')
    declared = model.declared_parameters()
    shapes = {name: tuple(v.shape[: v.ndim - len(declared[name].shape)]) for name, v in params.items()}
    try:
        batch = torch.broadcast_shapes(data.batch_shape, *shapes.values())
    except RuntimeError as error:
        raise SettingsError(f"Batch shapes disagree: data {tuple(data.batch_shape)}, {shapes}.") from error
    shaped = model.broadcast(params, 1)
    y, context = data.at(0, particles=True)
    seed = None if torch.compiler.is_compiling() else 0
    with seeded(seed, model.device), torch.no_grad(), unvalidated(), _noting_absent_covariates(data):
        context = context.with_carry(model.initial_carry(shaped, context))
        if model.memory == "path" and context.carry is None:
            raise ModelError('A model whose memory is "path" must define initial_carry.')
        initial = as_vector(model.initial(shaped, context))
        size = initial.event_shape[-1]
        # A count unlike any other size, so that a dropped dimension cannot pass by chance.
        particles = (*batch, next(n for n in (3, 5, 7) if n not in (size, y.shape[-1])))
        _check("initial", initial, particles, size)
        x = draw(initial, particles).to(model.dtype)
        context = model.emission_context(context)
        emission = as_vector(model.emission(shaped, x, context))
        _check("emission", emission, particles, y.shape[-1])
        _check_support(emission, data)
        carry = model.carry(shaped, x, y, context)
        if carry is not None and not _fits(carry.shape[:-1], particles):
            raise ModelError(f"carry returned the shape {tuple(carry.shape)} for states {tuple(x.shape)}.")
        context = data.at(min(1, len(data) - 1), particles=True)[1].with_carry(carry)
        _check("transition", as_vector(model.transition(shaped, x, context)), particles, size)
    return size


def _check(method: str, distribution: Distribution, batch: tuple[int, ...], size: int) -> None:
    if distribution.event_shape != (size,) or not _fits(distribution.batch_shape, batch):
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        raise ModelError(
            f"{method} returned a distribution of shape {shape}, where "
            f"{(*batch, size)} is needed. Keep the last dimension (x[..., :1], not x[..., 0]), and check "
            "that the data have as many columns as the model has series. An emission of images must be Independent "
            "over their dimensions."
        )


def _check_support(emission: Distribution, data: Data) -> None:
    """Warn of observations that the emission cannot produce in any state, to which torch gives a finite density."""
    if torch.compiler.is_compiling():
        return
    emission = emission.shaped if isinstance(emission, Flattened) else emission
    try:
        support = (emission.base_dist if isinstance(emission, Independent) else emission).support
    except NotImplementedError:
        return
    if support is None or support is constraints.real or constraints.is_dependent(support) or support.event_dim:
        return
    if any(isinstance(bound, Tensor) for bound in vars(support).values()):  # which may depend on the state
        return
    if any_known(~(support.check(data.y) | data.y.isnan())):
        message = f"Some observations lie outside the emission's support, {support}, where its density means nothing."
        warnings.warn(message, TorchsvWarning, stacklevel=2)


@contextmanager
def _noting_absent_covariates(data: Data) -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError) as error:
        if data.covariates is None and "NoneType" in str(error):
            error.add_note("No covariates were given, so context.covariates is None.")
        raise


def _fits(shape: torch.Size, batch: tuple[int, ...]) -> bool:
    return broadcast_shape(batch, shape) == batch


@torch.no_grad()
def why_no_density(model: StateSpaceModel, params: Params, data: Data) -> str | None:
    """Return why the density of a path cannot be evaluated, or None if it can.

    A few first and second states are drawn, to see whether their own distributions can score them.
    """
    values, batch = model.broadcast(params, 1), (*broadcast_shape(model.batch_shape(params), data.batch_shape), 8)
    with seeded(0, model.device), unvalidated():
        initial, first, context = try_first_step(model, values, data, batch)
        given, name = first.clone(), type(model).__name__
        transition = as_vector(model.transition(values, given, context))
        if not _same(given, first):
            return f"{name}.transition changes its argument x in place, and so the path"
        second = draw(transition, batch).to(model.dtype)
        for method, distribution, x in [("initial", initial, first), ("transition", transition, second)]:
            source = f"the distribution that {name}.{method} returns"
            try:
                log_density = distribution.log_prob(x)
            except NotImplementedError:
                return f"{source} has no log_prob"
            if x.isfinite().all() and not log_density.isfinite().any():
                return f"{source} has a NaN or infinite log_prob at its own draws, as when a coordinate has no noise"
        if not _same(as_vector(model.transition(values, given, context)).log_prob(second), log_density):
            return f"{name}.transition draws random numbers of its own, so what it returns is not that density"
    return None


def try_first_step(
    model: StateSpaceModel, params: Params, data: Data, batch: tuple[int, ...]
) -> tuple[Distribution, Tensor, Context]:
    """Return the initial distribution, detached draws `(*batch, d)` of it, and the context of their transition.

    The `params` must be broadcast against particles, whose number is the last of `batch`.
    """
    y, context = data.at(0, particles=True)
    context = context.with_carry(model.initial_carry(params, context))
    initial = as_vector(model.initial(params, context))
    x = draw(initial, batch).to(model.dtype).detach()
    carry = model.carry(params, x, y, model.emission_context(context))
    return initial, x, data.at(min(1, len(data) - 1), particles=True)[1].with_carry(carry)


def _same(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, equal_nan=True)
