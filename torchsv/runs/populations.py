"""SMC squared as a run: each chain is an independent population, and each draw one of its particles."""

from dataclasses import replace
from time import perf_counter

import torch

from torchsv.errors import SettingsError
from torchsv.mcmc.smc2 import smc2
from torchsv.runs.jobs import run_jobs
from torchsv.runs.moments import matrices_are_small, path_moments
from torchsv.runs.posterior import Posterior, join_chains
from torchsv.runs.sampling import Sampler, placed
from torchsv.smc.cloud import take
from torchsv.smc.genealogy import filter_path
from torchsv.smc.resampling import multinomial

DESCRIPTION = "SMC squared, with one population for each chain"
_PATHS = 32


def run_populations(sampler: Sampler, scheduler: str | None = None) -> Posterior:
    settings, began = sampler.settings, perf_counter()
    if unknown := set(settings.options) - {"particles", "moves"}:
        raise SettingsError(f"The sampler smc2 has no option {unknown.pop()!r}; it takes particles, moves.")
    jobs = [sampler] * settings.chains
    parts = run_jobs(_population, jobs, scheduler, seed=settings.seed, processes=settings.processes)
    return replace(join_chains(parts), sampling_seconds=perf_counter() - began)


@torch.no_grad()
def _population(sampler: Sampler) -> Posterior:
    model, draws = placed(sampler.model, sampler.settings), sampler.settings.draws
    data = model.as_data(sampler.y, sampler.covariates)
    params, cloud, log_evidence = smc2(model, data, draws=draws, **sampler.settings.options)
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
        description=DESCRIPTION,
        log_evidence=log_evidence.reshape(1).cpu(),
    )
