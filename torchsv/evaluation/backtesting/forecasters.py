"""What a backtest asks of a model, and how a state-space model answers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsv.core.data import Context, Data
from torchsv.core.distributions import normal_marginal_log_prob
from torchsv.core.factor_form import Covariance, FactorForm
from torchsv.core.returns import returns_view
from torchsv.evaluation.mixture import Mixture, on_cpu
from torchsv.evaluation.tracking.scenarios import Scenarios
from torchsv.evaluation.tracking.tracker import Tracker
from torchsv.mcmc import r_hat
from torchsv.runs.inputs import covariates_for, prepare_inputs
from torchsv.runs.recipe import Recipe
from torchsv.runs.run import ModelRecord
from torchsv.runs.sampling.moments import MANY_ASSETS
from torchsv.runs.sampling.rounds import Sampling, working_copy
from torchsv.runs.sampling.settings import Settings
from torchsv.runs.sampling.starts import Start
from torchsv.runs.stages import run_first_stage

SCENARIOS = 4000
_FORMS = 1000  # of those, whose factor forms are averaged for many assets
_WARMUP_DIVISOR = 4  # a fit that starts from an earlier one has its warm-up divided by this


@dataclass(frozen=True)
class Market:
    """The days of data that a backtest shows to a forecaster, with one row a day in each part.

    Attributes:
        returns: The returns of p assets.
        realized: The realized covariances, `(days, p, p)`.
        index: The returns of the indices.
        covariates: The values that were known before each day.
        first_day: The position of the first row among all the backtest's days.
    """

    returns: pd.DataFrame
    realized: np.ndarray | None = None
    index: pd.DataFrame | None = None
    covariates: pd.DataFrame | None = None
    first_day: int = 0

    def days(self, start: int, stop: int) -> Market:
        """Return a copy of the rows from `start` up to `stop`."""
        parts = (self.returns, self.realized, self.index, self.covariates)
        rows: list[Any] = [None if part is None else getattr(part, "iloc", part)[start:stop].copy() for part in parts]
        return Market(*rows, self.first_day + start)  # type: ignore[call-arg]


class Prediction(NamedTuple):
    """A forecast of one day's returns.

    Attributes:
        mean: The predictive mean, `(p,)`.
        covariance: The predictive covariance, `(p, p)`. The built-in models of many assets give its factor form.
        scenarios: Draws from the predictive distribution, `(n, p)`, from which the value at risk comes.
        realized: The predictive mean of the day's realized covariance, `(p, p)`, if the model has one.
    """

    mean: Tensor
    covariance: Tensor | FactorForm
    scenarios: Tensor
    realized: Tensor | None = None


@runtime_checkable
class Forecaster(Protocol):
    """What `backtest` asks of a model of your own. Any object with these three methods will do.

    It is shown each day only after it has predicted it, so it cannot look ahead. For a horizon of several days it
    also needs `simulate(horizon, covariates)`, which returns paths of the next days' returns, `(n, horizon, p)`.
    """

    def start(self, past: Market, warm: dict[str, Any] | None) -> dict[str, Any]:
        """Fit to the past. Return tensors and plain values, which come back as `warm` to start a later fit from."""

    def predict(self, covariates: np.ndarray | None) -> Prediction:
        """Forecast the next day, given its row of covariates if there are any."""

    def observe(self, today: Market) -> float:
        """Take in one day, and return the log predictive density of its returns."""


class ModelForecaster:
    """A state-space model as a `Forecaster`. It is fitted, and carried on between fits as `Fit.update` would do it.

    Attributes:
        recipe: It must be `settled`, so that every window has the same parameters and can start from another's draws.
        thinned: Whether, on some day since the last fit, its draws thinned out and no refresh mended that.
    """

    def __init__(self, recipe: Recipe, settings: Settings, refresh: bool = True) -> None:
        self.recipe, self.settings, self.refresh = recipe, settings, refresh
        is_file = isinstance(recipe.priors, str | Path) and Path(recipe.priors).is_file()
        # Kept windows are matched to their forecaster by its attributes, so a changed file must change one.
        self._priors_file = Path(str(recipe.priors)).read_bytes() if is_file else None

    def start(self, past: Market, warm: dict[str, Any] | None) -> dict[str, Any]:
        built = self.recipe.build(past.returns, past.index, past.covariates)
        self._takes = returns_view(built).takes
        self._covariate_columns = None if past.covariates is None else past.covariates.columns
        model, self._inputs = self.recipe.prepare(past.returns, strict=False, **self._series(past))
        settings = replace(self.settings, seed=int(torch.randint(2**62, ())), threads=torch.get_num_threads())
        sampling = Sampling(model, self._inputs.y, self._inputs.covariates, settings)
        sampling.check()
        run_first_stage(model, self.recipe, self._inputs, settings)
        if warm is not None:
            shorter = replace(settings, warmup=settings.warmup // _WARMUP_DIVISOR)
            sampling = replace(sampling, settings=shorter).starting(Start(**warm["start"]))
        self._posterior = posterior = sampling.run()[0]
        self._model, self._fitted = working_copy(model, settings), model
        self._data = self._model.as_data(self._inputs.data)
        self._tracker = Tracker.start(self._model, settings, posterior, self._data)
        self.thinned = False
        columns = [] if posterior.approximate else list(ModelRecord.of(model).columns(posterior.params, 2).values())
        return {
            "start": Start.after(posterior)._asdict(),
            "r_hat": float(r_hat(torch.stack(columns, -1)).max()) if columns else 1.0,
            "approximate": posterior.approximate,
        }

    @torch.no_grad()
    def predict(self, covariates: np.ndarray | None) -> Prediction:
        model, size = self._model, len(self._inputs.assets)
        known = self._known(None if covariates is None else covariates[None])
        states = self._scenarios().next_states(model, self._context(0, self._data.y[-1], known))
        y = states.observations()
        keeps_form = size > MANY_ASSETS and states.has_factors()
        if keeps_form:
            states = states.select(torch.randperm(len(y), device=y.device)[:_FORMS])
        means, covariances = states.mean_and_covariance()
        self._normal_mixture = None if getattr(model, "normalised", True) else (means, covariances)
        realized = returns_view(model).realized_covariance(y)
        return Prediction(
            means.mean(0).cpu() + self._removed_means,
            _predictive_covariance(means, covariances, keeps_form),
            y[:, :size].cpu() + self._removed_means,
            None if realized is None else realized.mean(0).double().cpu(),
        )

    @torch.no_grad()
    def simulate(self, horizon: int, covariates: np.ndarray | None = None) -> Tensor:
        """Draw paths of the next days' returns, `(n, horizon, p)`, given those days' `covariates`, `(horizon, k)`."""
        now, rows, known = self._scenarios(), [self._data.y[-1]], self._known(covariates)
        for ahead in range(horizon):
            states = now.next_states(self._model, self._context(ahead, rows[-1], known))
            rows.append(states.observations())
            now = states.followed_by(rows[-1])
        return torch.stack(rows[1:], 1)[..., : len(self._inputs.assets)].cpu() + self._removed_means

    def observe(self, today: Market) -> float:
        row = prepare_inputs(self._fitted, today.returns, like=self._inputs, **self._series(today))
        new, old = self._model.as_data(row.data), self._data
        covariates = None if old.covariates is None or new.covariates is None else [old.covariates, new.covariates]
        self._data = Data(torch.cat([old.y, new.y]), covariates and torch.cat(covariates))
        outcome = self._tracker.advance(self._data, len(old), self._tracker.settings.seed, refresh=self.refresh)
        self.thinned |= outcome.too_few is not None
        if self._normal_mixture is None:
            return outcome.log_score
        # A composite likelihood is no density, so the score is that of the normal mixture which was predicted.
        (conditional_means, covariance), y = self._normal_mixture, new.y[0, : len(self._inputs.assets)]
        logs = normal_marginal_log_prob(y.nan_to_num() - conditional_means, covariance.dense(), ~y.isnan())
        return float(logs.logsumexp(0)) - math.log(len(logs))

    @property
    def _removed_means(self) -> Tensor:
        return torch.tensor(self._inputs.means.to_numpy())

    def _scenarios(self) -> Scenarios:
        if len(self._data) == len(self._inputs.y):
            return Scenarios.of(self._model, self._posterior, SCENARIOS)
        return self._tracker.scenarios(SCENARIOS)

    def _known(self, covariates: np.ndarray | None) -> Tensor | None:
        """Return rows of covariates in the model's order."""
        if covariates is None:
            return None
        table = covariates_for(self._model, pd.DataFrame(covariates, columns=self._covariate_columns))
        return torch.tensor(table.to_numpy()).to(self._model.like)

    def _context(self, ahead: int, previous: Tensor, known: Tensor | None) -> Context:
        """Return the context of the day that comes `ahead` days after the next one."""
        t = torch.full((1,), len(self._data) + ahead, device=self._model.device)
        complete = bool(ahead) or not previous.isnan().any()
        return Context(t, previous, None if known is None else known[ahead], None, complete)

    def _series(self, market: Market) -> dict[str, Any]:
        return {"covariates": market.covariates} | {name: getattr(market, name) for name in self._takes}


def _predictive_covariance(means: Tensor, covariances: Covariance, keeps_form: bool) -> Tensor | FactorForm:
    """Return the covariance of a mixture of draws: the matrix itself, or the form of its `RiskModel`."""
    if keeps_form and isinstance(covariances, FactorForm):
        forms = [on_cpu(covariances)]
        return Mixture(forms, [means.double().cpu()]).factor_form(forms)
    return (covariances.mean_dense() + torch.atleast_2d(means.T.cov())).double().cpu()
