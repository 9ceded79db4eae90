"""A model's free parameters as one unconstrained vector."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from torchsv.core.capabilities import capability
from torchsv.core.centre import moderate_median
from torchsv.core.distributions import unvalidated
from torchsv.core.matrices import InverseWishart
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.parameter import DeclaredParameter
from torchsv.core.pooled import Pooled
from torchsv.core.random import seeded
from torchsv.core.stacked import StackedPriors, formula
from torchsv.errors import ModelError


class _Piece(NamedTuple):
    """One parameter's stretch of `theta`."""

    parameter: DeclaredParameter
    prior: Distribution
    transform: Transform
    shape: torch.Size  # unconstrained
    free: Tensor | None  # flat indices, when only some elements are free
    stacked: bool  # whether its prior and transform are part of the one formula


class ParameterSpace:
    """Maps `theta`, `(*batch, size)`, to and from parameters. Build it after priors and fixed values are set.

    Each parameter is a smooth bijection of its stretch of `theta`, such as `exp` for a positive one, so a sampler or
    an optimiser may move `theta` anywhere. With `only`, the other parameters are left out of `theta` and of the prior.

    Attributes:
        size: The length of `theta`.
        owners: For each coordinate, the name of its parameter.
        labels: For each coordinate, the label of its element, such as the name of a series.
        unbounded: For each coordinate, whether it is the parameter's value itself.
    """

    def __init__(self, model: StateSpaceModel, only: Collection[str] | None = None) -> None:
        self._model, self._stretch = model, capability(model, "stretch_parameter")
        self._pieces: list[_Piece] = []
        self._sizes: list[int] = []
        self.owners: list[str] = []
        self.labels: list[str] = []
        self.unbounded: list[bool] = []
        fields = [model.like.new_zeros(len(StackedPriors._fields), 0)]
        for name, parameter in model.declared_parameters().items():
            if not parameter.free or (only is not None and name not in only):
                continue
            prior = parameter.prior
            transform = _bijection(name, prior)
            shape = torch.Size(transform.inverse_shape(parameter.shape))
            partly = len(parameter.free) < parameter.shape.numel()
            free = torch.tensor(parameter.free, device=model.device) if partly else None
            labels = [parameter.labels[i] for i in parameter.free]
            labels = labels if parameter.elementwise else [name] * shape.numel()
            terms = formula(prior)
            zeros = model.like.new_zeros(shape)
            block = torch.stack([zeros + (terms or {"real": 1.0}).get(key, 0.0) for key in StackedPriors._fields])
            fields.append(block.reshape(len(block), -1)[:, slice(None) if free is None else free])
            self._pieces.append(_Piece(parameter, prior, transform, shape, free, terms is not None))
            self._sizes.append(len(labels))
            self.owners += [name] * len(labels)
            self.labels += labels
            self.unbounded += [_is_unbounded(prior)] * len(labels)
        self.size, self._stacked = sum(self._sizes), StackedPriors(*torch.cat(fields, 1))
        pooled = [piece.parameter.name for piece in self._pieces if type(piece.prior) is Pooled]
        members = [[owner == name for name in pooled] for owner in self.owners]
        self._pooled = model.like.new_tensor(members) if pooled else None

    def constrain(self, theta: Tensor, others: Params | None = None) -> tuple[dict[str, Tensor], Tensor]:
        """The parameters, and the log prior density of `theta`, Jacobian included.

        Parameters outside the space come from `others`, or else are at their fixed values.
        """
        batch = theta.shape[:-1]
        params = {
            name: others[name] if others and name in others else parameter.value.expand(batch + parameter.shape)
            for name, parameter in self._model.declared_parameters().items()
        }
        values, log_prior = self._stacked(theta)
        if self._pooled is not None:
            log_prior = log_prior + self._stacked.pooled_term(theta, self._pooled)
        for piece, z in zip(self._pieces, values.split(self._sizes, -1) if self.size else (), strict=True):
            if piece.free is not None:
                z = z.new_zeros(*batch, piece.shape.numel()).index_copy(-1, piece.free, z)
            value = z = z if z.shape == batch + piece.shape else z.reshape(batch + piece.shape)
            if not piece.stacked:
                value = piece.transform(z)
                log_jacobian = piece.transform.log_abs_det_jacobian(z, value)
                if self._stretch is not None:
                    value, gain = self._stretch(piece.parameter.name, value, params)
                    log_prior = log_prior + gain
                for terms in (piece.prior.log_prob(value), log_jacobian):
                    flat = terms.reshape(*batch, -1)
                    log_prior = log_prior + (flat if piece.free is None else flat[..., piece.free]).sum(-1)
            if piece.free is not None:
                value = torch.where(piece.parameter.fixed, piece.parameter.value, value)
            params[piece.parameter.name] = value
        return params, log_prior

    def unconstrain(self, params: Params) -> Tensor:
        """The `theta` that `constrain` maps to `params`."""
        batch = self._model.batch_shape(params)
        columns = [self._model.like.new_zeros(*batch, 0)]
        for piece in self._pieces:
            value = params[piece.parameter.name].expand(batch + piece.parameter.shape)
            if self._stretch is not None and not piece.stacked:
                value = self._stretch(piece.parameter.name, value, params, inverse=True)[0]
            z = piece.transform.inv(value).reshape(*batch, -1)
            columns.append(z if piece.free is None else z[..., piece.free])
        return torch.cat(columns, -1)

    @torch.no_grad()
    def prior_centre(self) -> tuple[Tensor, Tensor]:
        """A sane `theta` to start from, and for each coordinate whether its prior is vague, both `(size,)`.

        It is roughly the prior's median, or a value of order one under a vague prior: see `core.centre`. It is the
        same on every call, and leaves the random stream alone.
        """
        model = self._model
        centres, vague = [model.like.new_zeros(0)], [model.like.new_zeros(0, dtype=torch.bool)]
        if model.device.type == "meta":  # where priors cannot be sampled
            return centres[0].new_zeros(self.size), vague[0].new_zeros(self.size)
        with seeded(0, model.device), unvalidated():
            for piece in self._pieces:
                median = piece.transform.inv(piece.parameter.sample((101,))).sort(0).values[50]
                for found, column in zip(
                    (centres, vague), moderate_median(piece.prior, piece.transform, median), strict=True
                ):
                    found.append(column.flatten() if piece.free is None else column.flatten()[piece.free])
        return torch.cat(centres).to(model.dtype), torch.cat(vague)

    def central_params(self) -> dict[str, Tensor]:
        """The parameters at `prior_centre`."""
        with unvalidated():
            return self.constrain(self.prior_centre()[0])[0]


def _is_unbounded(prior: Distribution) -> bool:
    return isinstance(getattr(prior.support, "base_constraint", prior.support), type(constraints.real))


def _bijection(name: str, prior: Distribution) -> Transform:
    """The map from unconstrained coordinates onto the prior's support."""
    try:
        support = prior.support
    except NotImplementedError:
        support = None
    if support is None:
        raise ModelError(f"The prior of {name}, a {type(prior).__name__}, must state its support.")
    if isinstance(support, type(constraints.positive_definite)):  # torch has no bijection for its own Wishart
        support = InverseWishart.support
    try:
        return biject_to(support)
    except NotImplementedError as error:
        if support.is_discrete:
            raise ModelError(f"The prior of {name} is not continuous, so it must be fixed.") from error
        raise ModelError(
            f"The prior of {name} has the support {support}, onto which torch knows no bijection. Register one with "
            "torch.distributions.biject_to, transform an unconstrained parameter in the model, or fix this one."
        ) from error
