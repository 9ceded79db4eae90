"""SMC squared as a sampler: each chain is an independent population, and each draw one of its particles."""

from typing import Any

import torch

from torchsv.core.devices import is_present
from torchsv.core.random import derive_seed, seeded
from torchsv.limits import require_memory
from torchsv.mcmc.factories import check_numbers, check_signature
from torchsv.mcmc.smc2 import smc2
from torchsv.mcmc.traits import traits_of
from torchsv.runs.sampling.moments import matrices_are_small, path_moments
from torchsv.runs.sampling.posterior import Posterior, join_chains
from torchsv.runs.sampling.sampler import Job, Sampler, Saved
from torchsv.smc.cloud import take
from torchsv.smc.genealogy import filter_path
from torchsv.smc.resampling import multinomial

_DESCRIPTION = "SMC squared, with one population for each chain"
_PATHS = 32  # whole paths are drawn for this many parameter particles, by a filter each


class Populations(Sampler):
    """Runs one population in each call. A population cannot grow, so a run that is extended draws them all anew."""

    _takes_start = False  # a population begins as draws from the prior

    def __init__(self, **options: Any) -> None:
        check_signature("smc2", _population, options)
        check_numbers(options)
        self.options = options

    def check(self, job: Job) -> str:
        size = traits_of(job.model, job.data).size
        needed = 8 * 8 * (job.draws + _PATHS * len(job.data) // 8) * self.options.get("particles", 200) * (size + 1)
        device = torch.device(job.settings.device) if is_present(job.settings.device) else None
        require_memory(needed, device, "Take fewer draws or particles.")
        return _DESCRIPTION

    def _is_large(self, job: Job) -> bool:
        return True

    def init(self, job: Job) -> Saved:
        return {"populations": []}

    def advance(self, job: Job, state: Saved) -> tuple[Saved, float]:
        done = [fields for fields in state["populations"] if Posterior(**fields).draws == job.draws]
        if len(done) < job.chains:
            chain = job.settings.job_chains(job.number)[len(done)]
            with seeded(derive_seed(job.settings.seed, chain), job.model.device):
                done.append(vars(_population(job, job.draws, **self.options)))
        return {"populations": done}, len(done) / job.chains

    def result(self, job: Job, state: Saved) -> Posterior:
        return join_chains([Posterior(**fields) for fields in state["populations"]])


@torch.no_grad()
def _population(job: Job, draws: int, particles: int = 200, moves: int = 3, compile: bool = False) -> Posterior:
    """Run SMC squared once, and return its `draws` parameter particles as a posterior of one chain."""
    model, data = job.model, job.data
    params, cloud, log_evidence = smc2(model, data, draws=draws, particles=particles, moves=moves, compile=compile)
    order = torch.randperm(draws, device=model.device)  # resampling leaves relatives side by side
    chosen = multinomial(cloud.log_weights.exp(), 1)
    state, carry = (
        None if t is None else take(t, chosen).expand(draws, 1, -1)[order].movedim(1, 0).cpu()
        for t in (cloud.particles, cloud.carry)
    )
    assert state is not None
    first = {name: value[order[:_PATHS]] for name, value in params.items()}
    paths = filter_path(model, first, data, particles=cloud.log_weights.shape[-1], check=False)[1]
    try:
        moments = path_moments(model, first, paths, data, matrices=matrices_are_small(model, data))
    except NotImplementedError:  # an emission without a mean or a variance
        moments = {}
    return Posterior(
        params={name: value[order][None].cpu() for name, value in params.items()},
        last_state=state,
        last_carry=carry,
        info={},
        paths=paths[None].cpu(),
        path_draws=list(range(len(paths))),
        final_path=paths[:1].cpu(),
        moments={name: value.mean(0).double().cpu() for name, value in moments.items()},
        sampler="smc2",
        description=_DESCRIPTION,
        log_evidence=log_evidence.reshape(1).cpu(),
    )
