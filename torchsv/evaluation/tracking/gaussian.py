"""A Gaussian filter for each draw of the parameters. The draws learn by moving, so none ever loses its weight.

A day gives each draw `z = (θ, mean of the state)` a weight `w`, in proportion to the day's predictive density. The
posterior mean is then `sum w z`. All M draws are shifted by the same amount, so that they have that mean and keep
equal weights, as in an ensemble transform filter (Tödter and Ahrens, 2015). Their spread stays that of the fit.

The shifts have a Monte Carlo error. With `e` a draw's sum of `w - 1/M` over the days, its variance is `sum e^2` times
that of the posterior, and the effective number of draws is `1 / (1/M + sum e^2)`. After one day that is the usual
`1 / sum w^2`. It falls fastest when day after day pulls the same way, which is also when a shift stops being enough.

Draws that have thinned out are normally replaced. Where they are not, their spread must narrow as a posterior's does,
or the shifts never die down and in the end throw the parameters off. With `u = w - 1/M`, a day's information is
`M |u|^2` times the precision that the draws have along `u`, so there they narrow by the factor `sqrt(1 + M |u|^2)`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.approx.gaussian_filter import Belief, filter_day, point_count, sigma_points
from torchsv.core.data import Data
from torchsv.core.devices import to_device
from torchsv.core.distributions import unvalidated
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import standard_normal
from torchsv.core.space import ParameterSpace
from torchsv.errors import DegenerateWeightsError
from torchsv.evaluation.tracking.filters import Filters, Saved
from torchsv.evaluation.tracking.scenarios import Scenarios, States, select
from torchsv.runs.sampling.moments import series_count
from torchsv.runs.sampling.posterior import Posterior

_FEWEST_DRAWS, _MOST_DRAWS, _POINTS = 32, 128, 6000  # the last bounds the sigma points of all draws together
_POINTS_IN_SAMPLE = 512
_CARRY_DAYS, _CARRY_PATHS = 250, 16  # from which a carry that depends on the whole path is worked out


@dataclass(frozen=True, eq=False)
class GaussianFilters(Filters):
    """M equally weighted draws of the parameters, each with a normal distribution of the state.

    Attributes:
        params: `(M, *shape)`.
        day: The last row that was seen. Before any, it is None, and only the shapes of the `belief` count.
        excess: Each draw's sum of `w - 1/M` over the days that it has learnt from, `(M,)`.
    """

    model: StateSpaceModel
    space: ParameterSpace
    params: dict[str, Tensor]
    belief: Belief
    day: Data | None
    excess: Tensor

    thin_share = 1 / 8

    @classmethod
    @torch.no_grad()
    def origin(cls, model: StateSpaceModel, posterior: Posterior, data: Data) -> Saved:
        """Return some draws of the parameters, and the normal with the moments of all draws' last states."""
        x = posterior.last_state.flatten(0, 1)
        count = min(len(x), _MOST_DRAWS, max(_FEWEST_DRAWS, _POINTS // point_count(x.shape[-1])))
        belief = [x.mean(0), cls._root_of(x - x.mean(0)), _last_carry(model, posterior, data)]
        return {"params": _centred_draws(model, posterior, count), "count": count, "belief": belief}

    @classmethod
    def start(cls, model: StateSpaceModel, origin: Saved, data: Data) -> GaussianFilters:
        last = data.days(len(data) - 1, len(data))
        return cls._unshifted(model, origin["params"], origin["count"], origin["belief"], last)

    @classmethod
    def before_data(cls, model: StateSpaceModel, posterior: Posterior) -> GaussianFilters:
        size = posterior.last_state.shape[-1]
        count = min(posterior.chains * posterior.draws, max(1, _POINTS_IN_SAMPLE // point_count(size)))
        zeros = model.like.new_zeros(1, size)
        belief = [zeros[0], cls._root_of(zeros), None]
        return cls._unshifted(model, _centred_draws(model, posterior, count), count, belief, None)

    @classmethod
    def _unshifted(
        cls, model: StateSpaceModel, params: dict[str, Tensor], count: int, parts: list[Any], day: Data | None
    ) -> GaussianFilters:
        """Return `count` filters that all start from the belief with these `parts`."""
        belief = cls._belief([None if part is None else part.expand(count, *part.shape) for part in parts])
        return cls(model, ParameterSpace(model), params, belief, day, model.like.new_zeros(count))

    @staticmethod
    def _root_of(deviations: Tensor) -> Tensor:
        """Return the `root` of the belief that has the spread of these draws, `(n, d)`."""
        triangle = torch.linalg.qr(deviations / len(deviations) ** 0.5)[1]  # the covariance may be singular
        return pad(triangle.T, (0, deviations.shape[-1] - len(triangle)))

    @staticmethod
    def _belief(parts: list[Any]) -> Belief:
        return Belief(*parts)

    def _points(self) -> Tensor:
        return sigma_points(self.belief.mean.shape[-1], self.model.like)

    @classmethod
    def from_state_dict(cls, model: StateSpaceModel, saved: Saved, day: Data) -> GaussianFilters:
        return cls(model, ParameterSpace(model), saved["params"], cls._belief(saved["belief"]), day, saved["excess"])

    def state_dict(self) -> Saved:
        return {"params": self.params, "belief": list(self.belief), "excess": self.excess}

    def __len__(self) -> int:
        return len(self.belief.mean)

    @property
    def effective_draws(self) -> float:
        return 1 / (1 / len(self) + float(self.excess.square().sum()))

    @torch.no_grad()
    def advance(self, day: Data, *, learn: bool) -> tuple[GaussianFilters, Tensor]:
        before = None if self.day is None else (self.belief, self.day)
        columns, kind = series_count(self.model, day), type(self.belief)
        belief, log_likelihood, scores = filter_day(self.model, self.params, before, day, self._points(), columns, kind)
        filters, usable = replace(self, belief=belief, day=day), (log_likelihood + belief.mean.sum(-1)).isfinite()
        log_likelihood = torch.where(usable, log_likelihood, -math.inf)
        if not usable.all():
            filters = filters._without_lost(log_likelihood)
        log_score = scores.logsumexp(0) - math.log(len(self))
        return filters._shifted(log_likelihood.softmax(0)) if learn and self.learns else filters, log_score

    def states(self, count: int) -> States:
        assert self.day is not None
        belief, rows = self.belief, torch.arange(count, device=self.model.device) % len(self)
        noise = standard_normal((*belief.mean.shape, math.ceil(count / len(self))), belief.mean)
        x = belief.at(noise).transpose(0, 1).flatten(0, 1)[:count]
        context = self.day.at(0)[1].with_carry(None if belief.carry is None else belief.carry[rows])
        return States(self.model, select(self.params, rows), x, context)

    def scenarios(self, count: int) -> Scenarios:
        assert self.day is not None
        return self.states(count).followed_by(self.day.y[0])

    def _shifted(self, weights: Tensor) -> GaussianFilters:
        """Move the draws so that their plain mean is what their weighted mean was, and narrow them if they are thin."""
        excess, mean = weights - 1 / len(self), self.belief.mean
        shares = torch.ones_like(excess)[:, None]  # of the shift, that each draw takes
        if self.is_thin:
            narrowing = (1 + len(self) * excess.square().sum()).sqrt()
            shares = shares - len(self) * excess[:, None] / (narrowing * (1 + narrowing))
        with unvalidated():
            params = _moved(self.space, self.params, shares * (excess @ self.space.unconstrain(self.params)))
        belief = self.belief._replace(mean=mean + shares * (excess @ mean))
        return replace(self, params=params, belief=belief, excess=self.excess + excess)

    def _without_lost(self, log_likelihood: Tensor) -> GaussianFilters:
        """Put a copy of the likeliest filter in the place of each one that has overflowed."""
        assert self.day is not None
        if log_likelihood.isinf().all():
            raise DegenerateWeightsError(
                f"No draw of the parameters can produce the observation of time step {self.day.first_day} (counting "
                "from 0). Check its units, or take more draws."
            )
        own = torch.arange(len(self), device=self.model.device)
        rows = torch.where(log_likelihood.isinf(), log_likelihood.argmax(), own)
        belief = self._belief([None if part is None else part[rows] for part in self.belief])
        return replace(self, params=select(self.params, rows), belief=belief)


def _centred_draws(model: StateSpaceModel, posterior: Posterior, count: int) -> dict[str, Tensor]:
    """Return `count` evenly spaced draws of the parameters, shifted to have the mean of all."""
    space = ParameterSpace(model)
    some, everyone = (to_device(posterior.flat(number)[0], model.device) for number in (count, None))
    with unvalidated():
        return _moved(space, some, space.unconstrain(everyone).mean(0) - space.unconstrain(some).mean(0))


def _moved(space: ParameterSpace, params: dict[str, Tensor], shift: Tensor) -> dict[str, Tensor]:
    """Add a `shift` to the draws, in the unconstrained coordinates."""
    if not space.size:
        return params
    with unvalidated():
        return space.constrain(space.unconstrain(params) + shift.nan_to_num(0, 0, 0))[0]


def _last_carry(model: StateSpaceModel, posterior: Posterior, data: Data) -> Tensor | None:
    """Return the mean of the carry that the last day's emission read, over some of the kept paths."""
    if model.memory == "step":
        return None
    (params, paths), first = posterior.thinned(), max(0, len(data) - _CARRY_DAYS)
    rows = torch.arange(0, len(paths), math.ceil(len(paths) / _CARRY_PATHS))
    params, paths = to_device([select(params, rows), paths[rows, first:]], model.device)
    carries = model.carries(params, paths, data.days(first, len(data)))[0]
    assert carries is not None
    return carries[..., -1, :].expand(len(rows), -1).mean(0)
