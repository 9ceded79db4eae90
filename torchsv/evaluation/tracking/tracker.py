"""The tracker: a bank of filters that takes in new days, and whose draws MCMC replaces when they thin out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch

from torchsv.approx.sites import autoregression_of
from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.devices import to_device
from torchsv.core.model import StateSpaceModel
from torchsv.core.random import derive_seed, seeded
from torchsv.core.returns import returns_view
from torchsv.errors import ModelError
from torchsv.evaluation.tracking.diagonal import DiagonalFilters
from torchsv.evaluation.tracking.filters import Filters, Saved
from torchsv.evaluation.tracking.gaussian import GaussianFilters
from torchsv.evaluation.tracking.particles import ParticleFilters
from torchsv.evaluation.tracking.scenarios import Scenarios
from torchsv.mcmc import diagnostics
from torchsv.runs.run import ModelRecord
from torchsv.runs.sampling.posterior import Posterior
from torchsv.runs.sampling.rounds import Sampling, make_sampler
from torchsv.runs.sampling.settings import Settings
from torchsv.runs.sampling.starts import Start

MOST_CORRELATED = 128  # latent series, beyond which the filters hold no covariance matrix
FEWEST_EFFECTIVE = 20  # independent draws of the typical parameter, under which a refresh has failed
_REFRESH_WARMUP, _REFRESH_DRAWS = 40, 256  # the draws are those of all chains together


def filters_for(model: StateSpaceModel, posterior: Posterior) -> type[Filters]:
    """Choose the filters. A model that names no assets may have any emission, so it gets the exact ones."""
    if not (returns_view(model).assets and capability(model, "autoregression")) or _is_composite(model):
        return ParticleFilters
    gaussian = autoregression_of(model, to_device(posterior.flat(1)[0], model.device)).mean.shape[-1]
    if gaussian != posterior.last_state.shape[-1]:
        return ParticleFilters
    return GaussianFilters if gaussian <= MOST_CORRELATED else DiagonalFilters


def _is_composite(model: StateSpaceModel) -> bool:
    """A composite likelihood may have no upper bound on new days, so nothing that follows gradients may climb it."""
    return not getattr(model, "normalised", True)


def advance_filters(filters: Filters, data: Data, row: int, seed: int, *, learn: bool) -> tuple[Filters, torch.Tensor]:
    """Filter one row under a seed of its own, so that one long update equals several short ones."""
    with seeded(derive_seed(seed, row), data.y.device):
        return filters.advance(data.days(row, row + 1), learn=learn)


class Outcome(NamedTuple):
    """What became of a new day.

    Attributes:
        log_score: The log predictive density of its returns.
        refreshed: Whether MCMC replaced the draws at its end.
        too_few: The effective draws that are left, if they are too few to trust.
    """

    log_score: float
    refreshed: bool
    too_few: float | None


@dataclass(eq=False)
class Tracker:
    """Carries a posterior over new days.

    Attributes:
        settings: Those of the fit, which a refresh shortens.
        warm: Where the last chains stopped, and their tuning.
        seeds: The seed of each new day.
        origins: For each row that ended in a refresh, what the new filters started from.
    """

    model: StateSpaceModel
    settings: Settings
    filters: Filters
    warm: Start
    seeds: list[int] = field(default_factory=list)
    origins: dict[int, Saved] = field(default_factory=dict)

    @classmethod
    def start(cls, model: StateSpaceModel, settings: Settings, posterior: Posterior, data: Data) -> Tracker:
        """Start from a posterior that was fitted to `data`."""
        kind = filters_for(model, posterior)
        filters = kind.start(model, to_device(kind.origin(model, posterior, data), model.device), data)
        # The tuning of a user's own sampler means nothing to the one that takes its place in a refresh.
        warm = Start.after(posterior)
        return cls(
            model, settings, filters, warm if settings.without_objects() is settings else warm._replace(tuning={})
        )

    def advance(self, data: Data, row: int, seed: int, *, refresh: bool) -> Outcome:
        """Take in one row of `data`, which begin with the fit's first day. No later row is read."""
        self.filters, log_score = advance_filters(self.filters, data, row, seed, learn=True)
        self.seeds.append(seed)
        if not self.filters.is_thin:
            return Outcome(float(log_score), False, None)
        is_trial = self.settings.chains * self.settings.draws < _REFRESH_DRAWS  # and so not worth a refresh
        if not refresh or is_trial or _is_composite(self.model):
            return Outcome(float(log_score), False, self.filters.effective_draws)
        try:
            effective = self._refresh(data.days(0, row + 1), derive_seed(seed, row, 1))
        except ModelError:  # the chains find no start on these data, which the filters have taken all the same
            return Outcome(float(log_score), False, self.filters.effective_draws)
        return Outcome(float(log_score), True, None if effective >= FEWEST_EFFECTIVE else effective)

    def scenarios(self, count: int) -> Scenarios:
        """Draw what the next day depends on."""
        return self.filters.scenarios(count)

    def state_dict(self) -> Saved:
        saved = {"filters": self.filters.state_dict(), "warm": self.warm._asdict(), "origins": self.origins}
        return to_device(saved | {"seeds": self.seeds}, "cpu")

    @classmethod
    def from_state_dict(
        cls, model: StateSpaceModel, settings: Settings, kind: type[Filters], saved: Saved, day: Data
    ) -> Tracker:
        """Restore a tracker whose last row was `day`."""
        filters = kind.from_state_dict(model, to_device(saved["filters"], model.device), day)
        return cls(model, settings, filters, Start(**saved["warm"]), list(saved["seeds"]), dict(saved["origins"]))

    def _refresh(self, data: Data, seed: int) -> float:
        """Run the chains on over all of `data`, and start new filters. Return the typical parameter's ESS."""
        model, kind, settings = self.model, type(self.filters), self._short_settings(seed)
        y, covariates = to_device([data.y, data.covariates], "cpu")
        posterior = Sampling(model, y, covariates, settings).starting(self.warm).run()[0]
        origin = self.origins[len(data) - 1] = to_device(kind.origin(model, posterior, data), "cpu")
        self.filters, self.warm = kind.start(model, to_device(origin, model.device), data), Start.after(posterior)
        columns = list(ModelRecord.of(model).columns(posterior.params, 2).values())
        if not columns:
            return len(self.filters)
        return float(np.median(np.nan_to_num(diagnostics.ess_bulk(torch.stack(columns, -1).double()))))

    def _short_settings(self, seed: int) -> Settings:
        """The fit's sampler, for a fraction of its iterations, and in this process."""
        settings = self.settings.without_objects()
        if not make_sampler(settings)._takes_start:
            settings = replace(settings, sampler="auto", options={})
        # Without the fit's tuning, which runs of the first release do not hold, the whole warm-up is needed.
        warmup = min(settings.warmup, _REFRESH_WARMUP) if self.warm.tuning else settings.warmup
        draws = max(math.ceil(_REFRESH_DRAWS / settings.chains), settings.draws // 16)
        here = {"jobs": 1, "threads": min(settings.threads, torch.get_num_threads()), "device": str(self.model.device)}
        return replace(settings, warmup=warmup, draws=draws, max_draws=None, seed=seed, **here)  # type: ignore[arg-type]
