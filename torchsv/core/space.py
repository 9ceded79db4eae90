"""A model's free parameters as one unconstrained vector."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to

from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.parameter import DeclaredParameter
from torchsv.errors import ModelError


class _Piece(NamedTuple):
    parameter: DeclaredParameter
    prior: Distribution
    transform: Transform
    shape: torch.Size  # unconstrained
    free: Tensor | None  # flat indices, when only some elements are free


class ParameterSpace:
    """Maps `theta`, `(*batch, size)`, to and from parameters. Build it after priors and fixed values are set.

    With `only`, the other parameters are left out of `theta` and of the log prior.
    """

    def __init__(self, model: StateSpaceModel, only: Collection[str] | None = None) -> None:
        self._model = model
        self._pieces: list[_Piece] = []
        self._sizes: list[int] = []
        self.owners: list[str] = []  # the parameter that each coordinate belongs to
        self.labels: list[str] = []  # and its series, where it has one
        for name, parameter in model.declared_parameters().items():
            if not parameter.free or (only is not None and name not in only):
                continue
            prior = parameter.prior
            try:
                transform = biject_to(prior.support)
            except NotImplementedError as error:
                raise ModelError(f"The prior of {name} is not continuous, so it must be fixed.") from error
            shape = torch.Size(transform.inverse_shape(parameter.shape))
            partly = len(parameter.free) < parameter.shape.numel()
            free = torch.tensor(parameter.free, device=model.device) if partly else None
            labels = [parameter.labels[i] for i in parameter.free]
            labels = labels if parameter.elementwise else [name] * shape.numel()
            self._pieces.append(_Piece(parameter, prior, transform, shape, free))
            self._sizes.append(len(labels))
            self.owners += [name] * len(labels)
            self.labels += labels
        self.size = sum(self._sizes)

    def constrain(self, theta: Tensor, others: Params | None = None) -> tuple[dict[str, Tensor], Tensor]:
        """The parameters, and the log prior density of `theta`, Jacobian included.

        Parameters outside the space come from `others`, or else are at their fixed values.
        """
        batch = theta.shape[:-1]
        params = {
            name: others[name] if others is not None else parameter.value.expand(batch + parameter.shape)
            for name, parameter in self._model.declared_parameters().items()
        }
        log_prior = theta.new_zeros(batch)
        for piece, z in zip(self._pieces, theta.split(self._sizes, -1) if self.size else (), strict=True):
            if piece.free is not None:
                z = z.new_zeros(*batch, piece.shape.numel()).index_copy(-1, piece.free, z)
            z = z.reshape(batch + piece.shape)
            value = piece.transform(z)
            terms = piece.prior.log_prob(value).reshape(*batch, -1)
            jacobian = piece.transform.log_abs_det_jacobian(z, value).reshape(*batch, -1)
            if piece.free is not None:
                terms, jacobian = terms[..., piece.free], jacobian[..., piece.free]
                value = torch.where(piece.parameter.fixed, piece.parameter.value, value)
            log_prior = log_prior + terms.sum(-1) + jacobian.sum(-1)
            params[piece.parameter.name] = value
        return params, log_prior

    def unconstrain(self, params: Params) -> Tensor:
        batch = self._model.batch_shape(params)
        columns = [self._model.like.new_zeros(*batch, 0)]
        for piece in self._pieces:
            value = params[piece.parameter.name].expand(batch + piece.parameter.shape)
            z = piece.transform.inv(value).reshape(*batch, -1)
            columns.append(z if piece.free is None else z[..., piece.free])
        return torch.cat(columns, -1)
