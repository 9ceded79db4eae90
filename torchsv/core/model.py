"""The model contract."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsv.core.data import Context, Data
from torchsv.core.distributions import as_vector, broadcast_shape, draw, observed_log_prob, unvalidated
from torchsv.core.parameter import DeclaredParameter
from torchsv.core.priors import PriorSpec
from torchsv.core.random import seeded
from torchsv.errors import DataError, ModelError, SettingsError, unknown_name
from torchsv.limits import check_size, require_memory

Params = Mapping[str, Tensor]
"""Values by name. Callers hold them as `(*batch, *shape)`; a model's densities get them `broadcast`."""


class Simulation(NamedTuple):
    """What `StateSpaceModel.simulate` drew.

    Attributes:
        states: The latent states, `(*batch, T, d)`.
        observations: The observations, `(*batch, T, m)`.
        params: The parameters that they came from.
    """

    states: Tensor
    observations: Tensor
    params: dict[str, Tensor]


class StateSpaceModel(nn.Module):
    """The base class of every model. A model states densities and knows no algorithm.

    A subclass declares its parameters and gives `initial`, `transition` and `emission`. States are `(*batch, d)`.
    Inside those methods a parameter is `(*batch, *shape)`, a scalar being `(*batch, 1)`, and broadcasts against the
    states. A scalar distribution is read as independent over its last dimension.

    A model that needs more of the past than the last state defines `carry`: a deterministic summary, such as a
    residual, that travels with each particle.

    Attributes:
        memory: How far back the carry reaches. With "step", the default, it depends on one time step's state and
            observation alone, and only the next transition reads it. With "path" it also depends on the carry before,
            and the emission may read that too.
        observation_shape: The shape of one observation that is no vector, such as `(1, 28, 28)` for an image. Data,
            the emission's event and a proposal's `y` then have it. `carry` and `context.previous` get them flattened.
        like: A scalar in the model's dtype and on its device, from which to make tensors: `self.like.new_zeros(3)`.
    """

    memory: Literal["step", "path"] = "step"
    observation_shape: tuple[int, ...] = ()
    like: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.declared = nn.ModuleDict()
        self.register_buffer("like", torch.zeros(()), persistent=False)  # follows .to(), to make tensors from

    # What a model states.

    def initial(self, params: Params, context: Context) -> Distribution:
        """Return the distribution of the first state."""
        raise ModelError(f"{type(self).__name__} must define initial(params, context).")

    def transition(self, params: Params, x: Tensor, context: Context) -> Distribution:
        """Return the distribution of the state at time `context.t`, given the state `x` one step earlier."""
        raise ModelError(f"{type(self).__name__} must define transition(params, x, context).")

    def emission(self, params: Params, x: Tensor, context: Context) -> Distribution:
        """Return the distribution of the observation at time `context.t`, given its state `x`."""
        raise ModelError(f"{type(self).__name__} must define emission(params, x, context).")

    def carry(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor | None:
        """Return what the next time step needs to know, `(*batch, c)`, once `y` is seen. `y` is NaN where missing."""
        return None

    def initial_carry(self, params: Params, context: Context) -> Tensor | None:
        """Return the carry before the first time step, `(..., c)`, for a model whose `memory` is "path"."""
        return None

    def named_priors(self, name: str, y: Tensor | None) -> Mapping[str, PriorSpec]:
        """Return the priors that `name` stands for, scaled to the observations `y` where they depend on them."""
        if name != "default":
            raise SettingsError(unknown_name("set of priors", name, ["default"]))
        return {}

    # What follows from it. A model may override `observe` and `log_density` with faster equivalents.

    def observe(self, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
        """Return the log density of the observed entries of `y`, and the new carry. Override it only for speed."""
        distribution = as_vector(self.emission(params, x, context))
        return observed_log_prob(distribution, y, complete=context.complete), self.carry(params, x, y, context)

    def log_density(self, params: Params, path: Tensor, data: Data) -> Tensor:
        """Return `log p(path, y | params)`, `(*batch,)`, for a path `(*batch, T, d)`. Override it only for speed."""
        states, observations = self.log_density_terms(params, path, data)
        return states.sum(-1) + observations.sum(-1)

    def log_density_terms(self, params: Params, path: Tensor, data: Data) -> tuple[Tensor, Tensor]:
        """Return the log densities of each state and of each observation, both `(*batch, T)`."""
        shaped = self.broadcast(params, 1)
        with unvalidated():
            y, context = data.at(slice(None))
            before, _ = self.carries(params, path, data) if self.memory == "path" else (None, None)
            observations, after = self.observe(shaped, path, y, context.with_carry(before))
            first = data.at(slice(1))[1].with_carry(None if before is None else before[..., :1, :])
            later = data.at(slice(1, None))[1].with_carry(None if after is None else after[..., :-1, :])
            terms = [as_vector(self.initial(shaped, first)).log_prob(path[..., :1, :])]
            if len(data) > 1:
                distribution = as_vector(self.transition(shaped, path[..., :-1, :], later))
                terms.append(distribution.log_prob(path[..., 1:, :]))
        batch = broadcast_shape(*(term.shape[:-1] for term in (*terms, observations)))
        states = torch.cat([term.expand(*batch, -1) for term in terms], -1)
        return states, observations.expand(*batch, len(data))

    def carries(self, params: Params, path: Tensor, data: Data) -> tuple[Tensor | None, Tensor | None]:
        """Return, along a path, the carry that each time step's emission reads and the one that each step leaves.

        With "path" memory this loops over time, so a model that can do better should override it.
        """
        if self.memory == "step":
            with unvalidated():
                return None, self.carry(self.broadcast(params, 1), path, *data.at(slice(None)))
        shaped = self.broadcast(params, 0)
        carries = [self.initial_carry(shaped, data.at(0)[1])]
        with unvalidated():
            for t, x in enumerate(path.unbind(-2)):
                y, context = data.at(t)
                carries.append(self.carry(shaped, x, y, context.with_carry(carries[-1])))
        if any(carry is None for carry in carries):
            raise ModelError('A model whose memory is "path" must define initial_carry and carry.')
        stacked = torch.stack(torch.broadcast_tensors(*carries), -2)
        return stacked[..., :-1, :], stacked[..., 1:, :]

    def log_prior(self, params: Params) -> Tensor:
        """Return the log prior density, `(*batch,)`, of the parameters that are not fixed."""
        with unvalidated():
            terms = [p.log_prior(params[name]) for name, p in self.declared_parameters().items()]
        return sum(terms, self.like)

    def log_joint(self, params: Mapping[str, Any], path: Tensor, y: Any, covariates: Any = None) -> Tensor:
        """Return `log p(params, path, y)`, `(*batch,)`. It takes plain numbers and arrays for `params` and `y`."""
        values = self.as_params(params)
        return self.log_prior(values) + self.log_density(values, path, self.as_data(y, covariates))

    def sample_prior(self, batch_shape: Sequence[int] = ()) -> dict[str, Tensor]:
        """Draw each parameter from its prior, as `(*batch_shape, *shape)`. Fixed values are kept."""
        return {name: p.sample(batch_shape) for name, p in self.declared_parameters().items()}

    def simulate(
        self,
        length: int,
        params: Mapping[str, Any] | None = None,
        *,
        batch_shape: Sequence[int] = (),
        covariates: Any = None,
        seed: int | None = None,
    ) -> Simulation:
        """Draw states and observations. Without `params`, each batch element draws its own from the prior."""
        check_size("length", length)
        remedy = "Take a shorter length or a smaller batch."
        require_memory(32 * length * math.prod(batch_shape), self.device, remedy)
        with seeded(seed, self.device), torch.no_grad(), unvalidated():
            values = self.sample_prior(batch_shape) if params is None else self.as_params(params)
            empty_data = self.as_data(Data(self.like.new_zeros(length, math.prod(self.observation_shape)), covariates))
            batch = torch.broadcast_shapes(tuple(batch_shape), self.batch_shape(values), empty_data.batch_shape)
            shaped = self.broadcast(values, 0)
            y, context = empty_data.at(0)
            carry = self.initial_carry(shaped, context)
            states: list[Tensor] = []
            observations: list[Tensor] = []
            for t in range(length):
                given = empty_data.at(t)[1]
                context = Context(given.t, y, given.covariates, carry)
                distribution = self.transition(shaped, states[-1], context) if t else self.initial(shaped, context)
                x = draw(as_vector(distribution), batch).to(self.dtype)
                context = self.emission_context(context)
                y = draw(as_vector(self.emission(shaped, x, context)), batch).to(self.dtype)
                carry = self.carry(shaped, x, y, context)
                if not t:  # the sizes of a step are known now; each is held twice, beside a tensor's own overhead
                    require_memory(length * (2 * (x.nbytes + y.nbytes) + 1000), self.device, remedy)
                states.append(x)
                observations.append(y)
        return Simulation(torch.stack(states, -2), self._in_observation_shape(torch.stack(observations, -2)), values)

    def emission_context(self, context: Context) -> Context:
        """Hide a one-step carry from the emission, so that a wrongly declared memory fails loudly."""
        return context if self.memory == "path" or context.carry is None else context.with_carry(None)

    # Parameters.

    def declare(
        self,
        name: str,
        prior: Distribution | PriorSpec,
        *,
        shape: Sequence[int] | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        """Add a parameter, constrained to its prior's support. `labels` name its elements, row by row."""
        if name in self.declared or hasattr(self.declared, name) or "." in name:
            raise ModelError(f"The parameter name {name!r} is taken, or holds a dot.")
        self.declared[name] = DeclaredParameter(name, prior, shape, labels, self.like)

    def declared_parameters(self) -> Mapping[str, DeclaredParameter]:
        """Return the declared parameters by name. Each has its `shape`, its `prior` and the `names` of its elements."""
        return self.declared._modules  # type: ignore[return-value]

    def set_priors(self, priors: str | Mapping[str, Distribution | PriorSpec], y: Tensor | None = None) -> Self:
        """Replace some priors, given by their parameters' names, or all of them, given the name of a set.

        A name may be that of one element, as in `"mu_h[JPM]"`.
        A set is scaled to the observations `y`. A parameter that it leaves out gets its default prior.
        """
        if isinstance(priors, str):
            named = {**self.named_priors("default", y), **self.named_priors(priors, y)}
            priors = {name: spec for name, spec in named.items() if name in self.declared}
        for name in sorted(priors, key=lambda name: name not in self.declared):  # an element's prior goes on top
            parameter, element = self._find(name)
            if element is None:
                parameter.set_prior(priors[name])
            else:
                parameter.set_element_prior(priors[name], element)
        return self

    def fix(self, values: Mapping[str, Any]) -> Self:
        """Hold parameters (`"phi_h"`) or single elements (`"phi_h[JPM]"`) at given values."""
        for name, value in values.items():
            parameter, element = self._find(name)
            parameter.fix(value, element)
        return self

    def as_params(self, values: Mapping[str, Any]) -> dict[str, Tensor]:
        """Return tensors `(*batch, *shape)` for every parameter. A number fills a vector; fixed values are kept."""
        for name in values:
            self._parameter(name)
        params = {}
        for name, parameter in self.declared_parameters().items():
            if name not in values and parameter.free:
                raise SettingsError(f"No value is given for the parameter {name}.")
            value = torch.as_tensor(values.get(name, parameter.value), dtype=self.dtype, device=self.device)
            value = value.expand(parameter.shape) if value.ndim == 0 else value
            if value.shape[value.ndim - len(parameter.shape) :] != parameter.shape:
                wanted = tuple(parameter.shape)
                raise SettingsError(f"The shape of {name} must end in {wanted}, but is {tuple(value.shape)}.")
            any_fixed = len(parameter.free) < len(parameter.names)
            params[name] = torch.where(parameter.fixed, parameter.value, value) if any_fixed else value
        return params

    def as_data(self, y: Any, covariates: Any = None) -> Data:
        """Return the observations as a `Data`, in the model's dtype and on its device."""
        if isinstance(y, Data):
            return y.to(self.like)
        if shape := tuple(self.observation_shape):
            y = torch.as_tensor(y, dtype=self.dtype)
            if y.shape[-len(shape) :] != shape:
                raise DataError(f"The shape of the observations must end in {shape}, but is {tuple(y.shape)}.")
            y = y.flatten(-len(shape))
        return Data(y, covariates).to(self.like)

    def _in_observation_shape(self, rows: Tensor) -> Tensor:
        """Return observations `(..., m)` in the `observation_shape`, if the model has one."""
        return rows.unflatten(-1, self.observation_shape) if self.observation_shape else rows

    def batch_shape(self, params: Params) -> torch.Size:
        """Return the batch shape to which the parameters broadcast."""
        declared = self.declared_parameters()
        return broadcast_shape((), *(v.shape[: v.ndim - len(declared[k].shape)] for k, v in params.items()))

    def broadcast(self, params: Params, dims: int) -> dict[str, Tensor]:
        """Reshape parameters for states that have `dims` more dimensions (time, particles) after the batch."""
        shaped = {}
        for name, parameter in self.declared_parameters().items():
            value = params[name]
            batch = value.shape[: value.ndim - len(parameter.shape)]
            shaped[name] = value.reshape(*batch, *[1] * dims, *(parameter.shape or (1,)))
        return shaped

    @property
    def dtype(self) -> torch.dtype:
        """The dtype in which the model computes. It follows `.to()`."""
        return self.like.dtype

    @property
    def device(self) -> torch.device:
        """The device on which the model computes. It follows `.to()`."""
        return self.like.device

    def _find(self, name: str) -> tuple[DeclaredParameter, int | None]:
        """Return the parameter that a name belongs to, and for the name of one element its flat position."""
        if name in self.declared:
            return self._parameter(name), None
        parameters = self.declared_parameters().values()
        for parameter in parameters:
            if name in parameter.names:
                return parameter, parameter.names.index(name)
        known = dict.fromkeys([*self.declared, *(element for parameter in parameters for element in parameter.names)])
        raise SettingsError(unknown_name("parameter", name, known))

    def _parameter(self, name: str) -> DeclaredParameter:
        if name not in self.declared:
            raise SettingsError(unknown_name("parameter", name, self.declared))
        return self.declared_parameters()[name]
