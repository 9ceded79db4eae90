"""Quicker ways to what an `SV` model states, as rules keyed on the exact types of the model and of its parts.

A rule returns None where it does not apply, and the model then computes the same thing from its own methods. So a
subclass of the model or of a part, a replaced method, or a new part costs speed and never correctness. The tests
hold every rule to the plain computation.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.core.built_in import is_built_in, is_exactly, keeps_method
from torchsv.core.data import Context, Data
from torchsv.core.distributions import LOG_2PI, observed_log_prob
from torchsv.core.factor_form import FactorForm
from torchsv.core.model import Params
from torchsv.core.protocols import Autoregression
from torchsv.core.returns import Moments
from torchsv.models import ar1, gaps
from torchsv.models.ar1_updates import update_ar1
from torchsv.models.composition import Composition, State
from torchsv.models.distributions import host_may_look
from torchsv.models.parts import AR1, Constant, InMean, MovingAverage, Normal, Own, Student, WhitenedStudent
from torchsv.models.parts.common import market_shock
from torchsv.models.parts.leverage import KnownShocks
from torchsv.models.parts.volatility import H
from torchsv.ops import univariate

if TYPE_CHECKING:
    from torchsv.models.sv import SV

_kernel_inputs: WeakKeyDictionary[Data, tuple[Tensor, Tensor, Tensor]] = WeakKeyDictionary()
_returns_complete: WeakKeyDictionary[Data, dict[int, bool]] = WeakKeyDictionary()  # by the number of assets


def observe(model: SV, params: Params, x: Tensor, y: Tensor, context: Context) -> tuple[Tensor, Tensor | None] | None:
    """Score returns of a known form given the state, and get the carry from the same residuals and shocks."""
    parts = model.parts
    if not (is_built_in(model) and (_normal_given_state(parts) or _whitened_student(parts))):
        return None
    if gaps.applies(parts, context):
        return None
    state, returns, residuals, shocks = parts.state(params, x), parts.returns(y), None, None
    mean = parts.conditional_mean(params, state.h, context)
    if parts.independent or parts.memory_size:
        residuals = parts.residuals(returns, mean, context)
    if parts.independent and residuals is not None:
        log_variance = state.log_variance
        terms = torch.addcmul(log_variance, residuals * residuals, (-log_variance).exp_()).add_(LOG_2PI).mul_(-0.5)
        terms = terms if context.complete else torch.where(returns.isnan(), 0, terms)
        log_density = terms.squeeze(-1) if len(parts.assets) == 1 else terms.sum(-1)
    else:
        distribution: Any = parts.shocks.distribution(params, parts.normal(state, mean))
        log_density, shocks = distribution.condition(*filled_and_mask(returns, context))
    log_density = _with_measures(log_density, parts, params, state, y, context)
    return log_density, parts.pack_carry(mean, residuals, shocks, context) if parts.carry_size else None


def carries(model: SV, params: Params, path: Tensor, data: Data) -> tuple[Tensor, Tensor] | None:
    """Get the mean terms' memories for all days at once, and so avoid a loop over the days."""
    if not (model.parts.memory_size and keeps_method(model, "carry") and keeps_method(model, "initial_carry")):
        return None
    shaped, (y, context) = model.broadcast(params, 1), data.at(slice(None))
    if gaps.applies(model.parts, context):
        filtered = gaps.carries(model.parts, shaped, path, model.parts.returns(y), context)
        return gaps.day_before(filtered), filtered
    memory = _memory_before(model.parts, shaped, path, y, context)
    after = None if memory is None else model.carry(shaped, path, y, context.with_carry(memory))
    return None if after is None else (gaps.day_before(after), after)


def log_density(model: SV, params: Params, path: Tensor, data: Data) -> Tensor | None:
    """Get the density of the AR(1) series, or of a whole univariate model, from one operator."""
    parts = model.parts
    if not is_built_in(model) or parts.correlation.non_gaussian_size or (parts.filters_residuals and not data.complete):
        return None
    if _is_univariate_family(parts) and not data.y.requires_grad:
        return _univariate_log_density(parts, model.broadcast(params, 0), path, data)
    if not _innovations_are_normal(parts):
        return None
    shaped, (y, context) = model.broadcast(params, 1), data.at(slice(None))
    if y.is_cpu:  # as the path is laid out, series by series: arithmetic on unlike layouts does not vectorise
        y = y.mT.contiguous().mT
    observed = None if parts.leverage is None or _has_every_return(parts, data) else ~parts.returns(y).isnan()
    # A composite likelihood, too, gives each observed return a shock of its own.
    own_shocks = parts.independent or parts.shocks.whitens_observed or not model.normalised
    coupled = observed is not None and not own_shocks
    if coupled and (parts.common or not host_may_look(y)):
        return None
    if parts.memory_size:
        if (memory := _memory_before(parts, shaped, path, y, context)) is None:
            return None
        context = context.with_carry(memory)
    if coupled:
        total = _log_density_across_gaps(parts, shaped, path, y, context)
    else:
        observations, carry = model.observe(shaped, path, y, context)
        total = observations.sum(-1) + _series_log_density(parts, shaped, path, carry, observed)
    if parts.shocks.has_scales:
        total = total + parts.shocks.scale_distribution(shaped).log_prob(parts.sections(path).scales).sum(-1)
    return total


def moments(model: SV, params: Params, x: Tensor, context: Context) -> Moments | None:
    """Integrate the scales of Student shocks out of the returns' moments."""
    parts, shocks = model.parts, model.parts.shocks
    if not (keeps_method(model, "emission") and is_built_in(shocks) and isinstance(shocks, Student)):
        return None
    if gaps.applies(parts, context):
        state, mean, added = gaps.predict(parts, params, x, context)
        factor = shocks.variance_factor(params)
        variance = state.h.exp() * factor + (added if shocks.has_scales else added * factor)
        return Moments(mean.expand_as(variance), torch.diag_embed(variance))
    state = parts.state(params, x)._replace(log_scale=None)
    normal = parts.normal(state, parts.conditional_mean(params, state.h, context))
    if parts.independent:
        return Moments(normal.mean, torch.diag_embed(normal.variance * shocks.variance_factor(params)))
    return Moments(normal.mean, normal.covariance_matrix * shocks.covariance_factor(params))


def variances(model: SV, params: Params, x: Tensor, context: Context) -> Tensor | None:
    """Get the returns' variances without forming their covariance matrix."""
    parts, shocks = model.parts, model.parts.shocks
    if not (keeps_method(model, "emission") and keeps_method(model, "moments")) or gaps.applies(parts, context):
        return None
    if not is_exactly(shocks, Normal, Student, WhitenedStudent):
        return model.emission(params, x, context).variance[..., : len(parts.assets)] if parts.independent else None
    state = parts.state(params, x)
    value = parts.correlation.variances(state.coordinates, state.h)
    return value * shocks.variance_factor(params) if isinstance(shocks, Student) else value


def factor_moments(model: SV, params: Params, x: Tensor, context: Context) -> tuple[Tensor, FactorForm] | None:
    """Get the returns' mean, and their covariance in the factor form of the correlation part, if that has one."""
    parts, shocks = model.parts, model.parts.shocks
    if not (keeps_method(model, "emission") and keeps_method(model, "moments") and is_built_in(parts.correlation)):
        return None
    if not is_exactly(shocks, Normal, Student, WhitenedStudent):
        return None
    state = parts.state(params, x)
    if (form := parts.correlation._factor_form(state.coordinates, state.h)) is None:
        return None
    if isinstance(shocks, Student):  # its independent scales add more to the variances than to the covariances
        root, unscaled = shocks._mean_root(params), parts.correlation.variances(state.coordinates, 0 * state.h)
        excess = unscaled * (shocks.variance_factor(params) / root.square() - 1)
        form = form._replace(scale=form.scale * root, specific=form.specific + excess)
    return parts.normal(state, parts.conditional_mean(params, state.h, context)).mean, form


def conjugate_groups(model: SV, data: Data) -> list[ar1.SeriesGroup]:
    """Return the groups of series whose parameters `update_ar1` can update.

    Other code could read those parameters anywhere, so the model and all its parts must be built in.
    """
    parts = model.parts
    if not all(map(is_built_in, [model, *parts.all])):
        return []
    alike = _innovations_are_normal(parts) and (parts.leverage is None or _has_every_return(parts, data))
    groups = [H if is_exactly(parts.volatility, AR1) and alike else None]
    declared, found = model.declared_parameters(), (*groups, parts.correlation.group)
    return [group for group in found if group and all(declared[name].elementwise for name in group.names)]


def gibbs_update(model: SV, params: Params, path: Tensor, data: Data) -> dict[str, Tensor]:
    """Update the parameters of each of the `conjugate_groups` in turn."""
    parts, updated = model.parts, dict(params)
    h, q = parts.sections(path)[:2]
    for group in conjugate_groups(model, data):
        if group is H and parts.leverage is not None:
            carry = model.carries(params, path, data)[1]
            shaped = model.broadcast(params, 1)
            shocks = parts.expected_shocks(shaped, parts.known_shocks(shaped, path, carry, None))
            updated = update_ar1(model, H, updated, h, shocks, params["rho"])
        else:
            updated = update_ar1(model, group, updated, h if group is H else q)
    return updated


def filled_and_mask(returns: Tensor, context: Context) -> tuple[Tensor, Tensor | None]:
    """Return the returns with zero where they are missing, and the mask of the others; None if none can be."""
    return (returns, None) if context.complete else (returns.nan_to_num(), ~returns.isnan())


def _normal_given_state(parts: Composition) -> bool:
    return is_exactly(parts.shocks, Normal) or (parts.shocks.has_scales and is_exactly(parts.shocks, Student))


def _whitened_student(parts: Composition) -> bool:
    return is_exactly(parts.shocks, WhitenedStudent) and not parts.independent


def _with_measures(
    log_density: Tensor, parts: Composition, params: Params, state: State, y: Tensor, context: Context
) -> Tensor:
    """Add the log density of any realized measures to that of the returns."""
    if parts.measures is None:
        return log_density
    measures = parts.measures.distribution(params, state.h, state.coordinates)
    return log_density + observed_log_prob(measures, y[..., len(parts.assets) :], complete=context.complete)


def _log_density_across_gaps(parts: Composition, params: Params, path: Tensor, y: Tensor, context: Context) -> Tensor:
    """Return the log density of the observations and the AR(1) series, for correlated normal shocks with leverage.

    A missing return couples the next day's innovations `n`. But given all shocks `w` they are independent, with the
    log density `-(n - rho w)^2 / (2 (1 - rho^2))`. Its terms in `w` are a Gaussian factor, with which the missing
    returns are integrated out, and the rest is the density that the series have after shocks of zero.
    """
    state, rho, volatility = parts.state(params, path), params["rho"], parts.sections(path).volatility
    step = ar1.step(parts.volatility.series(params), volatility[..., :-1, :])
    gain = rho / (1 - rho.square())
    linear = pad((volatility[..., 1:, :] - step.loc) * (gain / step.scale), (0, 0, 0, 1))
    precision = rho * gain * pad(torch.ones_like(y[..., 1:, :1]), (0, 0, 0, 1))
    normal = parts.normal(state, parts.conditional_mean(params, state.h, context))
    days = normal.log_integral(*filled_and_mask(parts.returns(y), context), linear, precision)
    series = ar1.path_log_density(parts.series(params), parts.series_values(path), rho)
    return _with_measures(days, parts, params, state, y, context).sum(-1) + series


def _series_log_density(
    parts: Composition, params: Params, path: Tensor, carry: Tensor | None, observed: Tensor | None
) -> Tensor:
    """Return the log density of all AR(1) series. The operator takes one shock for each series with leverage."""
    series, values = parts.series(params), parts.series_values(path)
    if parts.leverage is None:
        return ar1.path_log_density(series, values)
    known = parts.known_shocks(params, path, carry, None)
    shocks = parts.expected_shocks(params, known) if parts.shocks.whitens_observed else known.mean
    if not parts.common:
        return ar1.path_log_density(series, values, params["rho"], shocks, observed)
    sizes = [parts.common_columns.start, parts.sizes.common]
    own, common = (Autoregression(*fields) for fields in zip(*(f.split(sizes, -1) for f in series[:3]), strict=True))
    own_values, common_values = (piece.mT for piece in values.mT.split(sizes, -2))
    market = market_shock(KnownShocks(shocks, observed))
    mean, share = (None if part is None else part.expand(*part.shape[:-1], sizes[1]) for part in market[:2])
    total = ar1.path_log_density(own, own_values, params["rho"], shocks, observed)
    return total + ar1.path_log_density(common, common_values, parts.common_rho(params), mean, share)


def _innovations_are_normal(parts: Composition) -> bool:
    """Return whether all AR(1) series have independent normal innovations after a day without gaps."""
    if parts.leverage is None:
        return True
    return is_exactly(parts.leverage, Own) and (_normal_given_state(parts) or _whitened_student(parts))


def _has_every_return(parts: Composition, data: Data) -> bool:
    if data.complete or data.y.is_meta or torch.compiler.is_compiling():
        return data.complete
    known, assets = _returns_complete.setdefault(data, {}), len(parts.assets)
    if assets not in known:  # this is asked at every gradient, where a GPU must not be waited for
        known[assets] = not parts.returns(data.y).isnan().any()
    return known[assets]


def _is_univariate_family(parts: Composition) -> bool:
    return (
        parts.independent
        and parts.measures is None
        and not parts.common
        and is_exactly(parts.volatility, AR1)
        and (parts.leverage is None or is_exactly(parts.leverage, Own))
        and is_exactly(parts.shocks, Normal, Student)
        and all(is_exactly(term, Constant, InMean, MovingAverage) for term in parts.mean)
    )


def _univariate_log_density(parts: Composition, params: Params, path: Tensor, data: Data) -> Tensor:
    """Run the univariate operator. The parameters are `(*batch, p)` each; those that no part has count as zero."""
    y, seen, count = _by_asset(data)
    zero = path.new_zeros(())
    values = [params[name] if name in parts.parameters else zero for name in univariate.PARAMETERS]
    flags = [name in parts.parameters for name in ("lambda", "psi", "nu")]
    total = univariate.log_density((torch.stack(torch.broadcast_tensors(*values), -1), path.mT), (y, seen), flags)
    if "nu" not in parts.parameters:
        return total
    half = params["nu"] / 2
    if parts.shocks.has_scales:
        return total + len(data) * (half * half.log() - half.lgamma()).sum(-1)
    return total + (count * ((half + 0.5).lgamma() - half.lgamma() - (2 * math.pi * half).log() / 2)).sum(-1)


def _by_asset(data: Data) -> tuple[Tensor, Tensor, Tensor]:
    """Return the returns and their mask as the operator takes them, and each asset's number of observed days."""
    keep = host_may_look(data.y)  # tensors made under a trace or a transform must not outlive it
    if keep and data in _kernel_inputs:
        return _kernel_inputs[data]
    rows = data.y.mT.contiguous()
    seen = (~rows.isnan()).to(rows.dtype)
    inputs = rows.nan_to_num(), seen, seen.sum(-1)
    if keep:
        _kernel_inputs[data] = inputs
    return inputs


def _memory_before(parts: Composition, params: Params, path: Tensor, y: Tensor, context: Context) -> Tensor | None:
    """Return the leading columns of the carry that each day's emission reads, which are the mean's memories.

    Lagged returns depend on the terms without a memory, and a moving average's residuals on all other terms.
    """
    if not all(is_built_in(term) for term in parts.mean if term.memory_size):
        return None
    h, returns, total = parts.state(params, path).h, parts.returns(y), path.new_zeros(())
    if not context.complete:
        parts.check_returns(returns)
    memories: dict[int, Any] = {}
    order = sorted(enumerate(parts.mean), key=lambda item: (bool(item[1].memory_size), type(item[1]) is MovingAverage))
    for place, term in order:
        if term.memory_size:
            memories[place] = gaps.day_before(term.memories(params, returns, total, context))
        if place != order[-1][0]:
            total = total + term.value(params, h, memories.get(place), context)
    return ar1.side_by_side(*(memories[place] for place in sorted(memories)))
