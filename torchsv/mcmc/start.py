"""Where chains start: at the model's own guess or the prior's centre, with a path drawn near its posterior."""

import math

import torch
from torch import Tensor

from torchsv.approx.fitting import approximate
from torchsv.approx.sites import draw_path
from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.distributions import unvalidated
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.core.space import ParameterSpace
from torchsv.errors import ModelError
from torchsv.mcmc.charted import chart_of
from torchsv.mcmc.kernel import ChainState
from torchsv.mcmc.traits import traits_of
from torchsv.smc import conditional_smc, particle_filter
from torchsv.smc.genealogy import filter_path

# The search for a start under vague priors: its rounds, the candidates in each, and the size of their filters.
_ROUNDS, _CANDIDATES, _PARTICLES, _TIME_STEPS = 16, 48, 100, 60


@torch.no_grad()
def initial_state(
    model: StateSpaceModel, data: Data, chains: int, params: Params | None = None, *, check: bool = True
) -> ChainState:
    """A state for each chain, at `params` or else at `starting_params`. The paths differ between chains.

    With `check`, it raises unless the density there is positive.
    """
    traits, declared = traits_of(model, data), model.declared_parameters()
    given = starting_params(model, data) if params is None else model.as_params(params)
    per_chain = {name: value.expand(chains, *declared[name].shape).clone() for name, value in given.items()}
    if traits.gaussian and not traits.missing_density:
        path = _path_from_approximation(model, data, given, per_chain, chains)
    else:
        path = filter_path(model, per_chain, data, particles=200, batch_shape=(chains,), check=False)[1]
    if check and not traits.missing_density and not model.log_density(per_chain, path, data).isfinite().all():
        raise ModelError(
            "The model's density is not finite at the starting point. Check the data's units against the "
            "priors and any fixed values, or give the model a method guess(data)."
        )
    return ChainState(per_chain, path)


@torch.no_grad()
def starting_params(model: StateSpaceModel, data: Data) -> dict[str, Tensor]:
    """The model's `guess` where it makes one that the prior allows, and elsewhere the prior's centre.

    A vague prior has no useful centre. Without a guess, the data then decide, by a short search.
    """
    space, guess = ParameterSpace(model), capability(model, "guess")
    theta, vague = space.prior_centre()
    with seeded(0, model.device), unvalidated():
        if guess is not None:
            values = model.as_params({**space.constrain(theta)[0], **guess(data)[0]})
            guessed = space.unconstrain(values)
            theta = torch.where(guessed.isfinite() & _allowed_by_prior(model, space, values), guessed, theta)
        elif vague.any() and not data.batch_shape:
            theta = _search(model, space, data, theta, vague)
        return space.constrain(theta)[0]


def _allowed_by_prior(model: StateSpaceModel, space: ParameterSpace, params: Params) -> Tensor:
    """For each coordinate, whether its parameter has a positive prior density at `params`."""
    declared = model.declared_parameters()
    allowed = {name: declared[name].log_prior(params[name]).isfinite().all() for name in set(space.owners)}
    return torch.tensor([bool(allowed[name]) for name in space.owners], dtype=torch.bool, device=model.device)


def _search(model: StateSpaceModel, space: ParameterSpace, data: Data, centre: Tensor, vague: Tensor) -> Tensor:
    """Climb the posterior of the first observations by random search over the `vague` coordinates.

    The likelihood is a bootstrap filter's, so any model will do. Steps have all lengths, since only the order of
    magnitude is sought: up to the size of the data for a real parameter, and up to a factor of `e^8` for a scale.
    Scales pay for their distance from the centre, or the filter's noise would walk them off where the likelihood
    is flat.
    """
    first = int((~data.y.isnan()).any(-1).int().argmax())
    data = data.days(0, min(len(data), first + _TIME_STEPS))
    real = centre.new_tensor(space.unbounded).bool()
    longest = torch.where(real, data.y.nan_to_num().abs().max().clamp_min(1), 8.0)
    best = centre
    for _ in range(_ROUNDS):
        noise = torch.randn(_CANDIDATES, space.size).to(centre)
        noise[::4] = torch.where(real, 0, noise[::4, :1])  # all scales at once, as in a change of units
        noise[1::2] *= torch.rand_like(noise[1::2]) < 0.5  # a few coordinates at a time
        length = longest * (math.log(0.01) * torch.rand_like(noise[:, :1])).exp()
        candidates = torch.cat([best[None], best + vague * length * noise])
        params, log_prior = space.constrain(candidates)
        try:
            log_likelihood = particle_filter(model, params, data, particles=_PARTICLES, check=False).log_likelihood
        except RuntimeError:  # a wild candidate can break the model's own code, such as a Cholesky factorisation
            continue
        merit = log_prior + log_likelihood - ((candidates - centre) * ~real).abs().sum(-1) / 2
        best = candidates[merit.nan_to_num(-math.inf, -math.inf, -math.inf).argmax()]
    return best


def _path_from_approximation(model: StateSpaceModel, data: Data, given: Params, params: Params, chains: int) -> Tensor:
    """Draw the Gaussian latent variables from their approximate posterior, and the others by a few sweeps."""
    if guess := capability(model, "guess"):
        path = guess(data)[1].expand(chains, -1, -1).clone()
    else:
        path = model.simulate(len(data), params, batch_shape=(chains,), covariates=data.covariates).states
    space, pooled = ParameterSpace(model), given
    if not data.batch_shape:
        pooled = space.constrain(space.unconstrain(params).expand(chains, -1).mean(0))[0]
    if (chart := chart_of(model, data)) is not None:
        charted = chart.from_model(pooled, path[0], data)
        sites = approximate(chart.for_sites(), pooled, data, path=charted, iterations=24)
        return chart.to_model(params, draw_path(chart, params, data, sites, (chains,)), data)
    drawn = draw_path(model, params, data, approximate(model, pooled, data, iterations=24), (chains,))
    size = drawn.shape[-1]
    path[..., :size] = drawn
    # A guess is too smooth, and would pull the other coordinates' variances towards zero.
    for _ in range(10 if size < path.shape[-1] and model.memory == "step" else 0):
        path = conditional_smc(model, params, data, path, particles=16, block=10, coordinates=slice(size, None))[0]
    return path
