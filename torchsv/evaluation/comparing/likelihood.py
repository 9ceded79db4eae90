"""Particle estimates of a run's likelihood, at many parameter values at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsv.approx.coupling import Coupling
from torchsv.approx.fitting import approximate
from torchsv.approx.sites import CoupledSites, Sites, coupled
from torchsv.approx.twist import twist
from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.devices import is_gpu
from torchsv.core.model import Params, StateSpaceModel
from torchsv.core.random import seeded
from torchsv.core.space import ParameterSpace
from torchsv.errors import DataError
from torchsv.mcmc.charted import chart_of
from torchsv.runs.jobs.workers import run_jobs
from torchsv.runs.run import Run
from torchsv.runs.sampling.settings import usable_device
from torchsv.smc.filter import particle_filter
from torchsv.smc.genealogy import filter_path
from torchsv.smc.proposals import Proposal
from torchsv.smc.tilted import Tilted

_BATCH_STATES = 250_000  # in one day's cloud, which then stays in the processor's cache
_BATCH_PATH_ELEMENTS = 8_000_000  # the twisted proposal keeps a whole path's worth of terms for each filter
_GPU_BATCH_STATES, _GPU_BATCH_PATH_ELEMENTS = 4_000_000, 32_000_000  # a GPU pays for each launch, and has the memory
_WORTH_PROCESSES = 3e8  # the simulated states from which worker processes repay their start


@dataclass(frozen=True)
class Likelihood:
    """Estimates log p(y | params) on the days that a run was fitted to.

    Where the model allows, the filters use the twisted proposal. One Gaussian approximation, fitted at the posterior's
    centre, serves for all parameter values. It is made on the CPU and travels there, and a job calls `placed`.

    Attributes:
        centre: The posterior median of the unconstrained parameters.
        path: One posterior draw of the states, `(T, d)`.
        sites: The Gaussian approximation, or None if the model has none.
        device: Where the filters are to run.
        own_filter: The model's own filter, if it has one, which `at` then uses.
    """

    model: StateSpaceModel
    data: Data
    centre: Tensor
    path: Tensor
    sites: Sites | None
    device: str
    own_filter: Callable[[Params, int], Tensor] | None = None

    @classmethod
    def of(cls, run: Run, *, charted: bool = False) -> Likelihood:
        """With `charted` it is in the model's chart, if there is one, where the whole state can be twisted."""
        model = run._on("cpu").working_model()
        data, path = model.as_data(run.inputs.data).days(0, run.fitted_days), run.posterior.final_path[0].to(model.like)
        if charted and (chart := chart_of(model, data)) is not None:
            last = model.as_params({name: value[0, -1] for name, value in run.posterior.params.items()})
            stepwise = chart.for_filters()
            model, path = stepwise, stepwise.from_model(last, path, data)
        space, sites, own_filter = ParameterSpace(model), None, None
        centre = space.unconstrain(model.as_params(run.posterior.flat()[0])).median(0).values
        if capability(model, "autoregression"):
            with seeded(0, model.device):
                sites = approximate(model, space.constrain(centre)[0], data, path=path, iterations=120)
        if tuned_filter := capability(model, "likelihood_filter"):
            with seeded(0, model.device):
                own_filter = tuned_filter(space.constrain(centre)[0], data)
        return cls(model, data, centre, path, sites, run._working_device(), own_filter)

    @classmethod
    def of_values(
        cls, model: StateSpaceModel, params: Mapping[str, Any], y: Any, covariates: Any, *, twisted: bool
    ) -> Likelihood:
        """Return the same for a model that has not been fitted, with its parameters held at `params`."""
        model = copy.deepcopy(model).cpu().fix(params)
        values, data = model.as_params({}), model.as_data(y, covariates)
        if data.batch_shape:
            raise DataError(f"Give one sequence of observations, not a batch of {tuple(data.batch_shape)}.")
        with seeded(0, model.device), torch.no_grad():
            path = filter_path(model, values, data, particles=32, check=False)[1]
            sites = approximate(model, values, data) if twisted and capability(model, "autoregression") else None
        return cls(model, data, model.like.new_zeros(0), path, sites, "cpu")

    def placed(self) -> Likelihood:
        """Return the same with its tensors on the `device`."""
        if not is_gpu(self.device):
            return self
        model = copy.deepcopy(self.model).to(usable_device(self.device))
        centre, path = self.centre.to(model.device), self.path.to(model.device)
        sites = self.sites and Sites._make(field.to(model.device) for field in self.sites)
        if sites is not None and isinstance(self.sites, CoupledSites):
            sites = coupled(sites, Coupling._make(field.to(model.device) for field in self.sites.coupling))
        return replace(self, model=model, data=model.as_data(self.data), centre=centre, path=path, sites=sites)

    @torch.no_grad()
    def filter(
        self, params: Params, count: int, particles: int, proposal: str | Proposal = "twisted", **options: Any
    ) -> Tensor:
        """Return `count` independent estimates. `params` have the batch shape `(count,)`, or none."""
        chosen = proposal
        if proposal == "twisted":
            chosen = "bootstrap" if self.sites is None else Tilted(*twist(self.model, params, self.data, self.sites))
        options |= {"particles": particles, "proposal": chosen, "batch_shape": (count,), "check": False}
        result = particle_filter(self.model, params, self.data, **options)
        return result.log_likelihood.double().cpu()

    def batch_size(self, particles: int) -> int:
        """Return how many filters run as one batch. It decides the draws, so only the type of device counts."""
        states, elements = _BATCH_STATES, _BATCH_PATH_ELEMENTS
        if is_gpu(self.device):
            states, elements = _GPU_BATCH_STATES, _GPU_BATCH_PATH_ELEMENTS
        return max(1, min(states // (particles * self.path.shape[-1]), elements // self.path.numel()))

    def at(self, theta: Tensor, particles: int, seed: int, scheduler: str | None = None) -> Tensor:
        """Return one estimate for each row of the unconstrained parameters `theta`, with each batch as a job."""
        jobs = [(self, rows.clone(), particles) for rows in theta.chunk(-(-len(theta) // self.batch_size(particles)))]
        heavy = len(theta) * particles * self.path.numel() > _WORTH_PROCESSES
        processes = torch.get_num_threads() if heavy else 1
        return torch.cat(run_jobs(_estimate, jobs, scheduler, seed=seed, processes=processes, device=self.device))


def _estimate(job: tuple[Likelihood, Tensor, int]) -> Tensor:
    likelihood, theta, particles = job
    likelihood = likelihood.placed()
    params = ParameterSpace(likelihood.model).constrain(theta.to(likelihood.model.like))[0]
    if likelihood.own_filter is not None:
        return likelihood.own_filter(params, particles).cpu()
    return likelihood.filter(params, len(theta), particles)
