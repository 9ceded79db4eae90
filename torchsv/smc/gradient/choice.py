"""Which gradient-informed proposal a model can take, and the step size to start from."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.devices import any_known
from torchsv.core.distributions import broadcast_shape, draw, unvalidated
from torchsv.core.gradients import value_and_gradient
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.errors import ModelError, SettingsError
from torchsv.smc.day import Day, Inputs, log_transition
from torchsv.smc.gradient.agrad import ParticleAGRAD, is_normal
from torchsv.smc.gradient.auxiliary import GradientProposal, emission_gradient
from torchsv.smc.gradient.mala import ParticleMALA
from torchsv.smc.gradient.support import continuous_coordinates

GRADIENT_PROPOSALS: dict[str, type[GradientProposal]] = {"mala": ParticleMALA, "agrad": ParticleAGRAD}
_TRIAL_DRAWS = 64


def why_not(
    name: str, model: StateSpaceModel, params: Params, data: Data, coordinates: Sequence[int] | slice | None = None
) -> str | None:
    """Return why the proposal `name` cannot move these coordinates of the model's state, or None if it can."""
    if model.memory == "path":
        return f"{type(model).__name__} remembers its whole path"
    with seeded(0, model.device), unvalidated():
        first, second = _trial_days(model, params, data)
        every = range(first.prior.event_shape[0])
        moving = every if coordinates is None else every[coordinates] if isinstance(coordinates, slice) else coordinates
        for method, day in [("initial", first), ("transition", second)]:
            source, continuous = f"{type(model).__name__}.{method}", continuous_coordinates(day.prior)
            if not all(continuous[i] for i in moving):
                return f"the support that {source} states is not an interval, as for a discrete state or a simplex"
            if name == "agrad" and not is_normal(day.prior):
                return f'{source} does not return a normal distribution, which "mala" does not need'
        if name == "agrad" and len(set(moving)) < len(every):
            return 'it moves all coordinates together, where "mala" can move some'
        assert second.x is not None
        try:
            emission_gradient(first, second.x)
            value_and_gradient(lambda x: log_transition(_second_day(first, data, x), x), second.x)
        except RuntimeError as error:
            return f"torch cannot differentiate its densities in the state ({error})"
    return None


def require(
    name: str, model: StateSpaceModel, params: Params, data: Data, coordinates: Sequence[int] | slice | None, size: int
) -> None:
    """Raise unless the proposal `name` can move these coordinates of a path that has `size` in all."""
    wanted = _first_day(model, params, data).prior.event_shape[0]
    if size != wanted:
        raise SettingsError(f"The path has {size} coordinates, but the model's state has {wanted}.")
    if reason := why_not(name, model, params, data, coordinates):
        raise ModelError(f"The proposal {name} does not suit this model: {reason}.")


def step_sizes(
    given: float | Tensor | None, model: StateSpaceModel, params: Params, data: Data, path: Tensor
) -> Tensor:
    """Return the step sizes in the shape of `path`. The default must not depend on the path's values."""
    if given is None:
        with seeded(0, model.device):
            second = _trial_days(model, params, data)[1]
            draws = draw(second.prior, (*path.shape[:-2], _TRIAL_DRAWS)).to(path.dtype)
        spread = (draws - draws.mean(-2, keepdim=True)).abs().mean(-2, keepdim=True)
        # A coordinate without noise is held, but its step size still divides.
        return (torch.where(spread > 0, spread, 1).square() / path.shape[-1] ** 0.5).expand_as(path)
    sizes = given.to(path) if isinstance(given, Tensor) else torch.as_tensor(given).to(path)
    if any_known(~(sizes.isfinite() & (sizes > 0))):
        raise SettingsError("step_size is a variance, so it must be positive and finite.")
    try:
        return sizes.expand_as(path)
    except RuntimeError as error:
        shapes = tuple(sizes.shape), tuple(path.shape)
        raise SettingsError("step_size has the shape {}, which does not fit the path's, {}.".format(*shapes)) from error


def _first_day(model: StateSpaceModel, params: Params, data: Data) -> Day:
    return Day.before(model, model.broadcast(params, 1), Inputs.at(data, 0), None, None)


def _trial_days(model: StateSpaceModel, params: Params, data: Data) -> tuple[Day, Day]:
    """Return the first step, and the second one after a single draw of the first state."""
    first, batch = _first_day(model, params, data), broadcast_shape(model.batch_shape(params), data.batch_shape)
    return first, _second_day(first, data, draw(first.prior, (*batch, 1)).to(model.dtype).detach())


def _second_day(first: Day, data: Data, x: Tensor) -> Day:
    return Day.before(first.model, first.params, Inputs.at(data, min(1, len(data) - 1)), x, first.observe(x)[1])
