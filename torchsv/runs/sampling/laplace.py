"""The sampler "laplace": independent draws from the normal approximation of `mcmc.laplace`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsv.approx.fitting import approximate
from torchsv.approx.transport import Transport
from torchsv.core.random import derive_seed, seeded, standard_normal
from torchsv.core.space import ParameterSpace
from torchsv.errors import SettingsError
from torchsv.limits import require_memory
from torchsv.mcmc.factories import check_signature
from torchsv.mcmc.kernel import ChainState
from torchsv.mcmc.laplace import NormalApproximation, laplace, mean_path
from torchsv.mcmc.traits import traits_of
from torchsv.runs.sampling.posterior import Posterior
from torchsv.runs.sampling.recorder import Recorder, path_capacity
from torchsv.runs.sampling.sampler import Job, Sampler, Saved

_DESCRIPTION = "an approximate method, Laplace's, and not by MCMC"
_WHOLE_PATHS = 128  # of all chains together
_LAST_DAYS, _CARRY_DAYS = 80, 60  # from which the other draws' last states are made, and their carries
_CHUNK_STATES = 2_000_000


class Laplace(Sampler):
    """Does all its work in one call. Every job finds the same approximation, and draws its own share from it."""

    def __init__(self, **options: Any) -> None:
        check_signature("laplace", lambda model, data: None, options)

    def check(self, job: Job) -> str:
        model, traits = job.model, traits_of(job.model, job.data)
        traits.require_density("laplace")
        if traits.gaussian < traits.size:
            raise SettingsError(
                "The sampler laplace needs Gaussian autoregressive latents, and this model declares "
                f"{traits.gaussian} of its {traits.size} state coordinates as such. Use the sampler auto."
            )
        elements = sum(len(p.names) for p in model.declared_parameters().values())
        working = len(job.data) * (traits.size + job.data.y.shape[-1]) * 40 * max(6, job.settings.chains)
        needed = 8 * (working + 4 * job.settings.chains * job.draws * (traits.size + elements))
        require_memory(needed, torch.device("cpu"), "Take fewer chains or draws.")
        return _DESCRIPTION

    def init(self, job: Job) -> Saved:
        return {}

    @torch.no_grad()
    def advance(self, job: Job, state: Saved) -> tuple[Saved, float]:
        model, space = job.model, ParameterSpace(job.model)
        start = None
        if job.start is not None:
            start = space.constrain(space.unconstrain(model.as_params(job.start.params)).mean(0))[0]
        with seeded(derive_seed(job.settings.seed), model.device):
            found = laplace(model, job.data, start)
        return {"posterior": vars(_draws(job, space, found))}, 1.0

    def result(self, job: Job, state: Saved) -> Posterior:
        return Posterior(**state["posterior"])


def _draws(job: Job, space: ParameterSpace, found: NormalApproximation) -> Posterior:
    """Draw the parameters and the last states, and for the first few draws the whole paths.

    Those few come in antithetic pairs, so that the means of the paths are smooth.
    """
    model, data, transport, chains = job.model, job.data, found.transport, job.settings.chains
    capacity = path_capacity(chains, 4 * len(data) * transport.size)
    whole = min(job.draws, capacity, max(2, _WHOLE_PATHS // chains))
    noise = standard_normal((job.draws, job.chains, space.size), found.mode)
    noise[1:whole:2] = -noise[: whole - 1 : 2]
    theta = found.mode + found.metric.velocity(noise.flatten(0, 1)).view_as(noise) if space.size else noise
    recorder, u = Recorder(model, data, chains), noise
    for draw in range(whole):
        u = -u if draw % 2 else standard_normal((job.chains, transport.size, len(data)), noise)
        params = space.constrain(theta[draw])[0]
        recorder.record(ChainState(params, transport.to_path(params, found.offset + u)[0]), {})
    first = recorder.posterior()

    def by_chain(earlier: Tensor, later: list[Tensor]) -> Tensor:
        return torch.cat([earlier, *(part.unflatten(0, (-1, job.chains)).transpose(0, 1).cpu() for part in later)], 1)

    states, carries = _last_states(job, space, found, theta[whole:])
    return replace(
        first,
        params={name: value.transpose(0, 1).contiguous().cpu() for name, value in space.constrain(theta)[0].items()},
        last_state=by_chain(first.last_state, states),
        last_carry=None if first.last_carry is None else by_chain(first.last_carry, carries),
        info={"last_move": torch.full((job.chains, job.draws), found.last_move)},
        sampler="laplace",
        description=_DESCRIPTION,
        approximate=True,
    )


def _last_states(
    job: Job, space: ParameterSpace, found: NormalApproximation, theta: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """Draw the last state, and any carry, for each of `theta`, `(draws, chains, size)`, in chunks of whole draws.

    The last state depends on the last months alone, so only those are drawn, from an approximation of their own.
    """
    model, transport, offset, days = job.model, found.transport, found.offset, len(job.data)
    if days > _LAST_DAYS and len(theta):
        data = job.data.days(days - _LAST_DAYS, days)
        centre = mean_path(space, transport, found.mode, offset)[-_LAST_DAYS:]
        transport = Transport(model, data, approximate(model, space.constrain(found.mode)[0], data, path=centre))
        offset = transport.from_path(space.constrain(found.mode[None])[0], centre[None])[0]
    length, states, carries = len(transport.data), [], []
    recent = job.data._days_with_same_carry(max(0, days - (_CARRY_DAYS if model.memory == "path" else 1)), days)
    for chunk in theta.split(max(1, _CHUNK_STATES // (job.chains * length * transport.size))) if len(theta) else ():
        params, count = space.constrain(chunk.flatten(0, 1))[0], len(chunk) * job.chains
        path = transport.to_path(params, offset + standard_normal((count, transport.size, length), theta))[0]
        states.append(path[:, -1].clone())
        if (carry := model.carries(params, path[:, -len(recent) :], recent)[1]) is not None:
            carries.append(carry[..., -1, :].expand(count, -1).clone())
    return states, carries
